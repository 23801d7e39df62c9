"""The entries of a register map that are read: where a number is, and what it means."""

import math
from collections.abc import Sequence
from typing import Annotated, Literal

from pydantic import BeforeValidator, Field

from inverter_agent._drivers.maps.schema import Part, Scaled
from inverter_agent._drivers.modbus import codec

_LARGEST_EXPONENT = 10  # as in SunSpec, whose 0x8000 stands for none


def from_hex(value: object) -> object:
    is_hex = isinstance(value, str) and value.lower().startswith("0x")
    return int(str(value), 16) if is_hex else value


AnyCase = BeforeValidator(lambda value: value.lower() if isinstance(value, str) else value)
Whole = Annotated[int, BeforeValidator(from_hex)]
UnitId = Annotated[Whole, Field(ge=0, le=255)]
Order = Annotated[Literal["high-first", "low-first"], AnyCase]


class Location(Part):
    """A number in one or more registers, or a bit. `address` counts as the map says."""

    table: Annotated[Literal["holding", "input", "coil", "discrete"], AnyCase] = "holding"
    address: Whole = Field(ge=0)
    type: Annotated[codec.NumberType, AnyCase] = "uint16"
    word_order: Order = "high-first"
    byte_order: Order = "high-first"
    unit: UnitId | None = None

    @property
    def is_bit(self) -> bool:
        return self.table in ("coil", "discrete")

    @property
    def size(self) -> int:
        return 1 if self.is_bit else codec.word_count(self.type)

    @property
    def extent(self) -> range:
        """The addresses that must come from one request."""
        return range(self.address, self.address + self.size)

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


class ScaledLocation(Location, Scaled):
    scale_factor: Whole | None = Field(
        default=None, ge=0, description="The address of an int16 power of ten, in the same table."
    )

    @property
    def exponent_at(self) -> Location | None:
        if self.scale_factor is None:
            return None
        shared = self.model_dump(include={"table", "byte_order", "unit"})
        return Location(address=self.scale_factor, type="int16", **shared)

    @property
    def extent(self) -> range:
        """A device may rescale a value between two requests."""
        own = super().extent
        if self.scale_factor is None:
            return own
        return range(min(own.start, self.scale_factor), max(own.stop, self.scale_factor + 1))

    def count(self, exponent: float = 0) -> float | None:
        """What one count stands for, while the scale factor holds `exponent`."""
        return self.factor * 10.0**exponent if abs(exponent) <= _LARGEST_EXPONENT else None


class Quantity(ScaledLocation):
    table: Annotated[Literal["holding", "input"], AnyCase] = "holding"
    type: Annotated[codec.NumberType, AnyCase]  # no default: a wrong guess reads as plausible
    invalid: Whole | None = Field(default=None, description="What stands for no value.")

    def value(self, words: Sequence[int], exponent: float = 0) -> float | None:
        raw, count = self.decode(words), self.count(exponent)
        pattern = int.from_bytes(codec.to_bytes(self._reordered(words)))
        if count is None or not math.isfinite(raw) or self.invalid in (raw, pattern):
            return None
        return round(raw * count, 10)


class State(Location):
    values: list[Whole] | None = Field(default=None, description="Default: all but zero.")
    span: Whole = Field(default=1, ge=1, le=125, description="Registers that must be read at once.")

    @property
    def extent(self) -> range:
        return range(self.address, self.address + max(self.size, 1 if self.is_bit else self.span))

    def holds(self, words: Sequence[int]) -> bool:
        state = self.decode(words)
        return state != 0 if self.values is None else state in self.values


class Requirement(State):
    meaning: str = Field(description="What the user is told that the inverter must be.")
