"""Finding the models that a device serves."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from inverter_agent._drivers.interface import DeviceError
from inverter_agent._drivers.modbus.link import Link, RefusedError, Unit, UnreachableError
from inverter_agent._drivers.sunspec.model import Model
from inverter_agent._drivers.sunspec.points import COMMON, INVERTER_MODELS

# 40001 is outside the standard: it is what a gateway that counts from 1 makes of 40000.
BASE_ADDRESSES = (40000, 0, 50000, 40001)
USUAL_UNITS = (1, 126, 2, 3, 71, 100, 247, 255)

_MARKER = [0x5375, 0x6E53]
_END_IDS = (0xFFFF, 0)
_MAX_MODELS = 200


@dataclass(frozen=True)
class Chain:
    """A device's models, in order."""

    unit: Unit
    base: int
    models: tuple[Model, ...]

    def find(self, *model_ids: int) -> Model | None:
        """The first model with the earliest of these ids."""
        return next((model for id_ in model_ids for model in self.models if model.id == id_), None)

    def devices(self) -> list["Chain"]:
        """The chain cut at each further common model, which introduces a meter or an inverter."""
        groups: list[list[Model]] = []
        for model in self.models:
            if model.id == COMMON or not groups:
                groups.append([])
            groups[-1].append(model)
        return [Chain(self.unit, self.base, tuple(group)) for group in groups]

    def inverter(self) -> "Chain":
        """The first inverter's models, up to the next inverter's."""
        devices = self.devices()
        inverters = [at for at, device in enumerate(devices) if device.find(*INVERTER_MODELS)]
        if not inverters:
            return self
        own = devices[inverters[0] : inverters[1] if len(inverters) > 1 else None]
        return replace(self, models=tuple(model for device in own for model in device.models))


def scan(unit: Unit, bases: Iterable[int] = BASE_ADDRESSES) -> Chain:
    """Walk the whole chain, or raise: a part of it could lack the settings that matter."""
    base = _find_base(unit, tuple(bases))
    models: list[Model] = []
    address = base + 2
    while len(models) < _MAX_MODELS:
        model_id, length = _header(unit, address, models[-1]) if models else unit.read(address, 2)
        if model_id in _END_IDS:
            break
        models.append(Model(unit, model_id, address, length))
        address += 2 + length
    return Chain(unit, base, tuple(models))


def scan_usual_units(link: Link) -> Chain:
    """For probing only: on a shared bus, a guess could find somebody else's inverter."""
    failures: list[DeviceError] = []
    for unit_id in USUAL_UNITS:
        # Silence costs a timeout, so a silent device gets the rarer bases on one unit only.
        silent = failures and not isinstance(failures[-1].__cause__, RefusedError | None)
        try:
            return scan(Unit(link, unit_id), BASE_ADDRESSES[:1] if silent else BASE_ADDRESSES)
        except UnreachableError:
            raise
        except DeviceError as error:
            failures.append(error)
    tried = ", ".join(map(str, USUAL_UNITS))
    raise DeviceError(f"{failures[0]}. Unit ids tried: {tried}; give another with --unit")


def _header(unit: Unit, address: int, previous: Model) -> Sequence[int]:
    """Some chains have no end marker. They end where a device that serves the rest fails again."""
    for _ in range(2):
        try:
            return unit.read(address, 2)
        except RefusedError as error:
            if error.is_busy:
                raise
            if error.is_illegal_request:
                break
        except DeviceError:
            pass
        unit.read(previous.address, 2)
    return _END_IDS[0], 0


def _find_base(unit: Unit, bases: Sequence[int]) -> int:
    failures: list[DeviceError] = []
    for base in bases:
        try:
            if unit.read(base, 2) == _MARKER:
                return base
        except UnreachableError:
            raise
        except DeviceError as error:
            failures.append(error)
    cause = failures[0] if failures else None
    detail = f" ({cause})" if cause else ""
    raise DeviceError(f"no SunSpec map found on {unit}{detail}") from cause
