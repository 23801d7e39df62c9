"""The entries of a register map that are written."""

import math
from collections.abc import Sequence
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from inverter_agent._drivers.maps.locations import (
    AnyCase,
    Location,
    ScaledLocation,
    Whole,
    from_hex,
)
from inverter_agent._drivers.modbus import codec

Number = Annotated[int | float, BeforeValidator(from_hex)]


class Setpoint(ScaledLocation):
    """Its `base` is the rating in kVA for a share of it, and the output in kW for a power factor.

    A power factor is cos φ = P / √(P² + Q²), with the sign of Q. Without vars it is +1.
    """

    table: Annotated[Literal["holding"], AnyCase] = "holding"
    type: Annotated[Literal["int16", "int32", "int64", "float32", "float64"], AnyCase]
    quantity: Annotated[Literal["kvar", "share-of-rating", "power-factor"], AnyCase] = "kvar"
    lowest_power_factor: float = Field(default=0.8, gt=0, lt=1)
    refresh_s: float | None = Field(default=None, gt=0)
    flash_interval_s: float | None = Field(default=None, gt=0)

    @model_validator(mode="after")
    def _check_writes(self) -> Self:
        if self.refresh_s and self.flash_interval_s:
            raise ValueError("refresh_s would wear the flash that flash_interval_s spares")
        if (
            self.is_power_factor
            and self.scale_factor is None
            and self._is_whole
            and self.scale > 0.01
        ):
            raise ValueError("a power factor in whole counts needs a scale of 0.01 or less")
        return self

    @property
    def is_power_factor(self) -> bool:
        return self.quantity == "power-factor"

    @property
    def _is_whole(self) -> bool:
        return not self.type.startswith("float")

    def reach_kvar(self, pv_kw: float) -> float:
        """P tan(arccos(lowest_power_factor)): the most that a power factor gives at this output."""
        return max(pv_kw, 0.0) * math.tan(math.acos(self.lowest_power_factor))

    def words(self, q_kvar: float, count: float, base: float) -> list[int]:
        """As much of the setpoint as the register holds, and never more."""
        if self.is_power_factor:
            cosine = base / math.hypot(base, q_kvar) if base > 0 else 1.0
            raw = max(cosine, self.lowest_power_factor) / abs(count)
            raw = math.ceil(round(raw, 6)) if self._is_whole else raw
            is_unity = round(raw * abs(count), 7) >= 1
            return self.encode(raw if is_unity else math.copysign(raw, q_kvar * count))
        raw = q_kvar / (count * base) + 0.0
        most = 2 ** (16 * self.size - 1) - 1
        return self.encode(
            max(-most, min(most, codec.whole_counts(raw))) if self._is_whole else raw
        )

    def kvar(self, words: Sequence[int], count: float, base: float) -> float:
        value = self.decode(words) * count
        if not self.is_power_factor:
            return value * base
        if not 0 < abs(value) < 1:
            return 0.0
        return max(base, 0.0) * math.sqrt(1 - value**2) / value


class Switch(Location):
    table: Annotated[Literal["holding", "coil"], AnyCase] = "holding"

    def _fitting(self, value: float) -> list[int]:
        if not self.type.startswith("float") and value != round(value):
            raise ValueError(f"{value} does not fit {self.type}")
        try:
            return self.encode(value)
        except OverflowError as error:
            raise ValueError(str(error)) from None


class Enable(Switch):
    on: Whole = 1
    off: Whole = 0

    @model_validator(mode="after")
    def _check_values(self) -> Self:
        if self._fitting(self.on) == self._fitting(self.off):
            raise ValueError("on and off must differ")
        return self


class HandBackWrite(Switch):
    value: Number | None = Field(default=None, description="Default: what was found there.")

    @model_validator(mode="after")
    def _check_value(self) -> Self:
        self._fitting(self.value or 0)
        return self


class SetUpWrite(HandBackWrite):
    value: Number


class Commit(SetUpWrite):
    after: Annotated[Literal["any", "set-up"], AnyCase] = "any"


class Heartbeat(Location):
    table: Annotated[Literal["holding"], AnyCase] = "holding"
