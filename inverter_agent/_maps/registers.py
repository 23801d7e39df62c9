"""The register map of the generic Modbus driver."""

import math
from collections.abc import Sequence
from itertools import combinations
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from inverter_agent._maps.schema import Measurements, Part, RigMap, Scaled
from inverter_agent._modbus import codec


def _from_hex(value: object) -> object:
    is_hex = isinstance(value, str) and value.lower().startswith("0x")
    return int(str(value), 16) if is_hex else value


_AnyCase = BeforeValidator(lambda value: value.lower() if isinstance(value, str) else value)
Whole = Annotated[int, BeforeValidator(_from_hex)]
UnitId = Annotated[Whole, Field(ge=0, le=255)]
Order = Annotated[Literal["high-first", "low-first"], _AnyCase]


class Location(Part):
    """A number in one or more registers, or a bit. `address` counts as the map says."""

    table: Annotated[Literal["holding", "input", "coil", "discrete"], _AnyCase] = "holding"
    address: Whole = Field(ge=0)
    type: Annotated[codec.NumberType, _AnyCase] = "uint16"
    word_order: Order = "high-first"
    byte_order: Order = "high-first"
    unit: UnitId | None = None

    @property
    def is_bit(self) -> bool:
        return self.table in ("coil", "discrete")

    @property
    def size(self) -> int:
        return 1 if self.is_bit else codec.word_count(self.type)

    def decode(self, words: Sequence[int]) -> float:
        return words[0] if self.is_bit else codec.decode(self.type, self._reordered(words))

    def encode(self, value: float) -> list[int]:
        if self.is_bit:
            return [int(bool(value))]
        return self._reordered(codec.encode(self.type, value))

    def _reordered(self, words: Sequence[int]) -> list[int]:
        """To or from high word and high byte first: the change is its own inverse."""
        if self.byte_order == "low-first":
            words = [(word & 0xFF) << 8 | word >> 8 for word in words]
        return list(words if self.word_order == "high-first" else reversed(words))


class Quantity(Location, Scaled):
    table: Annotated[Literal["holding", "input"], _AnyCase] = "holding"
    type: Annotated[codec.NumberType, _AnyCase]  # no default: a wrong guess reads as plausible
    invalid: Whole | None = Field(default=None, description="What stands for no value.")

    def value(self, words: Sequence[int]) -> float | None:
        raw = self.decode(words)
        pattern = int.from_bytes(codec.to_bytes(self._reordered(words)))
        if not math.isfinite(raw) or self.invalid in (raw, pattern):
            return None
        return round(raw * self.factor, 10)


class Setpoint(Location, Scaled):
    table: Annotated[Literal["holding"], _AnyCase] = "holding"
    type: Annotated[Literal["int16", "int32", "int64", "float32", "float64"], _AnyCase]

    def words(self, q_kvar: float) -> list[int]:
        """As much of the setpoint as the register holds."""
        raw = q_kvar / self.factor + 0.0
        if self.type.startswith("float"):
            return self.encode(raw)
        most = 2 ** (16 * self.size - 1) - 1
        return self.encode(max(-most, min(most, codec.whole_counts(raw))))


class Enable(Location):
    table: Annotated[Literal["holding", "coil"], _AnyCase] = "holding"
    on: Whole = 1
    off: Whole = 0

    @model_validator(mode="after")
    def _check_values(self) -> Self:
        try:
            if self.encode(self.on) == self.encode(self.off):
                raise ValueError("on and off must differ")
        except OverflowError as error:
            raise ValueError(str(error)) from None
        return self


class Heartbeat(Location):
    table: Annotated[Literal["holding"], _AnyCase] = "holding"


class Running(Location):
    values: list[Whole] | None = Field(default=None, description="Default: all but zero.")

    def is_running(self, words: Sequence[int]) -> bool:
        state = self.decode(words)
        return state != 0 if self.values is None else state in self.values


class RegisterMap(RigMap):
    unit: UnitId = 1
    first_address: Whole = Field(default=0, ge=0, le=1)
    measurements: Measurements[Quantity]
    running: Running | None = None
    setpoint: Setpoint | None = None
    enable: Enable | None = None
    heartbeat: Heartbeat | None = None

    def inputs(self) -> dict[str, Location]:
        return {**self.measurements.sources(), **_present(running=self.running)}

    @model_validator(mode="after")
    def _check_addresses(self) -> Self:
        outputs = _present(setpoint=self.setpoint, enable=self.enable, heartbeat=self.heartbeat)
        places = self.inputs() | outputs
        problems = [
            f"{name}: address {place.address} is outside the table, which starts at "
            f"first_address ({self.first_address}) and has 65536 places"
            for name, place in places.items()
            if not 0 <= place.address - self.first_address <= 0x10000 - place.size
        ]
        for (name, one), (other_name, other) in combinations(places.items(), 2):
            is_alias = (one.address, one.size) == (other.address, other.size)
            # One register may be read twice, and a setpoint may be read back.
            if self._overlap(one, other) and (name in outputs or not is_alias):
                problems.append(f"{name} and {other_name} overlap in the {one.table} table")
        if outputs and self.setpoint is None:
            problems.append("enable and heartbeat need a setpoint")
        if problems:
            raise ValueError("; ".join(problems))
        return self

    def _overlap(self, one: Location, other: Location) -> bool:
        units = {self.unit if place.unit is None else place.unit for place in (one, other)}
        ends = min(one.address + one.size, other.address + other.size)
        return (
            len(units) == 1 and one.table == other.table and max(one.address, other.address) < ends
        )


def _present(**places: Location | None) -> dict[str, Location]:
    return {name: place for name, place in places.items() if place is not None}
