"""What an inverter is rated for, from models 702, 121 and 120."""

from collections.abc import Mapping
from dataclasses import dataclass

from inverter_agent._drivers.sunspec.discovery import Chain
from inverter_agent._drivers.sunspec.model import read_if_served
from shared._inverter import InverterLimits

# Settings come before ratings: they are what a percentage refers to.
_WATTS = ((702, "WMax"), (121, "WMax"), (702, "WMaxRtg"), (120, "WRtg"))
_VOLT_AMPS = ((702, "VAMax"), (121, "VAMax"), (702, "VAMaxRtg"), (120, "VARtg"))
_VOLTS = ((702, "VNom"), (121, "VRef"), (702, "VNomRtg"))
_VARS_INJECT_ABSORB = (
    (702, "VarMaxInj", "VarMaxAbs"),
    (121, "VArMaxQ1", "VArMaxQ4"),
    (121, "VArMaxQ2", "VArMaxQ3"),
    (702, "VarMaxInjRtg", "VarMaxAbsRtg"),
    (120, "VArRtgQ1", "VArRtgQ4"),
    (120, "VArRtgQ2", "VArRtgQ3"),
)


@dataclass(frozen=True)
class Ratings:
    watts: float | None = None
    volt_amps: float | None = None
    inject_vars: float | None = None
    absorb_vars: float | None = None
    volts: float | None = None

    def max_vars(self, *, injecting: bool) -> float | None:
        """A limit given for one direction only is taken for both."""
        pair = (self.inject_vars, self.absorb_vars)
        wanted, other = pair if injecting else pair[::-1]
        return other if wanted is None else wanted

    def limits(self) -> InverterLimits | None:
        rating = self.volt_amps or self.watts
        if rating is None:
            return None
        return InverterLimits(
            kva=rating / 1000,
            max_inject_kvar=kilo(self.max_vars(injecting=True)),
            max_absorb_kvar=kilo(self.max_vars(injecting=False)),
        )


def kilo(value: float | None) -> float | None:
    return None if value is None else value / 1000


def read_rated_points(chain: Chain) -> dict[tuple[int, str], float]:
    """The size of each point that has a value: makers disagree on a rating's sign."""
    blocks = {model_id: read_if_served(chain.find(model_id)) for model_id in (702, 121, 120)}
    return {
        (model_id, name): abs(value)
        for model_id, block in blocks.items()
        for name in block.points
        # Some makers blank a signed rating with 0xFFFF.
        if block.raw(name) != -1 and (value := block.value(name)) is not None
    }


def ratings_from(points: Mapping[tuple[int, str], float]) -> Ratings:
    def size(model_id: int, name: str) -> float | None:
        return points.get((model_id, name))

    def first(sources: tuple[tuple[int, str], ...]) -> float | None:
        return next(filter(None, (size(*source) for source in sources)), None)

    pairs = ((size(id_, inject), size(id_, absorb)) for id_, inject, absorb in _VARS_INJECT_ABSORB)
    inject_vars, absorb_vars = next(filter(any, pairs), (None, None))
    return Ratings(first(_WATTS), first(_VOLT_AMPS), inject_vars, absorb_vars, first(_VOLTS))
