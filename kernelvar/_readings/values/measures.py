"""What a column of numbers measures, and in which unit."""

from dataclasses import dataclass
from typing import Literal

from kernelvar._readings.table import VOLTAGE, VOLTS

Kind = Literal["counter", "interval"]

QUANTITIES = ("load", "pv", "net", "import", "export", "flow", "voltage")
_PREFIXES = {"": 1e-3, "k": 1.0, "m": 1e3}
UNITS = {
    prefix + base: scale
    for prefix, scale in _PREFIXES.items()
    for base in ("w", "wh", "var", "varh")
}
SIGNS = ("signed", "negated")
UNIT_NAMES = "W, kW, MW, Wh, kWh, MWh, var, kvar, Mvar, varh, kvarh or Mvarh"
VOLTAGE_UNITS = {"v": 1.0, "kv": 1e3, "pu": 1.0}


@dataclass(frozen=True)
class Measure:
    quantity: str  # one of QUANTITIES; "" where another column gives it
    unit: str  # one of UNITS; "" where another row or column gives it
    kind: Kind | None = None  # of energy; None where nobody has said
    meter: str | None = None  # the site or line, in a table that has a column for each
    part: str = ""  # tells apart columns that add up, such as phases
    signed: bool = False  # it also runs the other way: as negative values, or a falling counter
    negated: bool = False  # it is written with the opposite sign
    mapped: bool = False  # by an option

    @property
    def is_energy(self) -> bool:
        return self.unit.endswith("h")

    @property
    def key(self) -> str:
        return "line" if self.quantity == "flow" else "site"

    @property
    def field(self) -> str:
        reactive = "var" in self.unit
        if self.quantity == "pv" and reactive:
            return "q_kvar"
        name = "net" if self.quantity in ("import", "export") else self.quantity
        return f"{name}_kvar" if reactive else f"{name}_kw"

    @property
    def scale(self) -> float:
        """To kW or kWh, with export counted as negative import."""
        return UNITS[self.unit] * (-1 if (self.quantity == "export") != self.negated else 1)

    @property
    def channel(self) -> str:
        direction = self.quantity if self.quantity in ("import", "export") else ""
        return f"{direction} {self.part}".strip()

    @property
    def runs_backwards(self) -> bool:
        one_way = self.quantity in ("import", "export") or self.field in ("load_kw", "pv_kw")
        return self.signed or not one_way


@dataclass(frozen=True)
class VoltageMeasure(Measure):
    """An AC voltage, in one of VOLTAGE_UNITS. Its parts are averaged."""

    between: bool = False  # phase to phase
    statistic: str = ""  # "mean", "min" or "max", where the header says
    device: str = ""

    @property
    def field(self) -> str:
        return VOLTAGE if self.unit == "pu" else VOLTS

    @property
    def scale(self) -> float:
        return VOLTAGE_UNITS[self.unit]

    @property
    def channel(self) -> str:
        return self.part and f"voltage {self.part}"


def unit_name(unit: str) -> str:
    """One of UNITS as people write it."""
    return unit.replace("w", "W").replace("m", "M")


def parse_measure(text: str) -> Measure | None:
    """QUANTITY:UNIT and any of its kind and its sign; or a field's own name, such as load_kw."""
    quantity, *rest = (part.strip() for part in text.lower().replace("_", ":").split(":"))
    quantity = {"q": "pv"}.get(quantity, quantity)
    if quantity == "voltage":
        return (
            VoltageMeasure(quantity, rest[0])
            if len(rest) == 1 and rest[0] in VOLTAGE_UNITS
            else None
        )
    if quantity not in QUANTITIES or not rest or rest[0] not in UNITS:
        return None
    unit, *said = rest
    kind: Kind | None = (
        "counter" if "counter" in said else "interval" if "interval" in said else None
    )
    sign = next((word for word in said if word in SIGNS), None)
    measure = Measure(
        quantity, unit, kind, signed=sign == "signed", negated=sign == "negated", mapped=True
    )
    sound = len(said) == bool(kind and measure.is_energy) + bool(sign)
    return measure if sound and measure.field != "flow_kvar" else None
