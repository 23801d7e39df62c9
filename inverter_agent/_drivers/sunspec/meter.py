"""A site meter, among those of a SunSpec map."""

from inverter_agent._drivers.interface import DeviceError
from inverter_agent._drivers.modbus.link import Unit
from inverter_agent._drivers.sunspec.discovery import BASE_ADDRESSES, Chain, scan
from inverter_agent._drivers.sunspec.model import Block, Model, read_if_served
from inverter_agent._drivers.sunspec.points import COMMON, METER_MODELS
from inverter_agent._drivers.sunspec.ratings import kilo


class Meter:
    def __init__(self, unit: Unit, number: int | None) -> None:
        self.unit = unit
        self.warning: str | None = None
        self._number = number
        self._bases: tuple[int, ...] = BASE_ADDRESSES
        self._model: Model | None = None

    def read(self) -> tuple[float | None, float | None]:
        """kW and kvar, in the meter's own sign."""
        model, self._model = self._model, None  # after any failure, scan again
        model = model or self._find()
        power = _power(model.read())
        self._model = model
        return power

    def _find(self) -> Model:
        chain = scan(self.unit, self._bases)
        self._bases, meters = (chain.base,), _meters(chain)
        if not meters:
            raise DeviceError(f"{self.unit} has no meter model (201-204 or 211-214)")
        if self._number is None and len(meters) > 1:
            self.warning = (
                f"{self.unit} has {len(meters)} meters, and the first is used: "
                "choose with --meter-number"
            )
        if (number := self._number or 1) > len(meters):
            raise DeviceError(f"{self.unit} has no meter number {number}, only {len(meters)}")
        return meters[number - 1][0]


def describe_meters(chain: Chain) -> list[dict[str, object]]:
    described: list[dict[str, object]] = []
    for number, (model, common) in enumerate(_meters(chain), 1):
        block, label = read_if_served(model), read_if_served(common)
        kw, kvar = _power(block)
        described.append(
            {
                "number": number,
                "model": model.id,
                "name": " ".join(filter(None, map(label.text, ("Mn", "Md", "SN")))) or None,
                "active_kw": kw,
                "reactive_kvar": kvar,
                "voltage_v": block.value("PhV") or block.value("PhVphA"),
            }
        )
    return described


def _meters(chain: Chain) -> list[tuple[Model, Model | None]]:
    """Each with the common model that names it."""
    return [
        (model, device.find(COMMON))
        for device in chain.devices()
        for model in device.models
        if model.id in METER_MODELS
    ]


def _power(block: Block) -> tuple[float | None, float | None]:
    watts, volts = block.value("W"), [block.raw("PhV"), block.raw("PhVphA")]
    if watts == 0 and 0 in volts and not any(volts):
        return None, None
    return kilo(watts), kilo(block.value("VAR"))
