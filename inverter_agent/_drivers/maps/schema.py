"""What the Modbus map and the HELICS map have in common."""

import math
from collections.abc import Mapping
from statistics import fmean
from typing import Annotated, Any, Generic, Self, TypeVar

from pydantic import BaseModel, ConfigDict, Field, field_validator, model_validator

from inverter_agent._drivers.interface import DriverConfig, Measurement
from shared._inverter import InverterLimits

_PHASES = ("voltage_v", "voltage_l2_v", "voltage_l3_v")


class Part(BaseModel):
    """A misspelt name is refused: ignored, it could leave a scale or a sign at its default."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class Scaled(Part):
    """The agent's value is the rig's, times `scale`, times `sign`."""

    scale: float = Field(default=1.0, gt=0)
    sign: int = 1

    @field_validator("sign")
    @classmethod
    def _one_either_way(cls, sign: int) -> int:
        if abs(sign) != 1:
            raise ValueError("must be 1 or -1")
        return sign

    @property
    def factor(self) -> float:
        return self.scale * self.sign


SourceT = TypeVar("SourceT", bound=Scaled)


class Measurements(Part, Generic[SourceT]):
    """Where each field of a `Measurement` comes from."""

    pv_kw: SourceT
    q_kvar: SourceT | None = None
    voltage_v: SourceT | None = None
    voltage_l2_v: SourceT | None = None
    voltage_l3_v: SourceT | None = None
    voltage_pu: SourceT | None = None
    load_kw: SourceT | None = None
    load_kvar: SourceT | None = None
    net_kw: SourceT | None = None
    net_kvar: SourceT | None = None
    rating_kva: SourceT | None = None
    max_inject_kvar: SourceT | None = None
    max_absorb_kvar: SourceT | None = None

    @model_validator(mode="after")
    def _one_meter(self) -> Self:
        if (self.load_kw or self.load_kvar) and (self.net_kw or self.net_kvar):
            raise ValueError("give the meter as load_* or as net_*, not as both")
        return self

    @model_validator(mode="after")
    def _phases_in_volts(self) -> Self:
        if (self.voltage_l2_v or self.voltage_l3_v) and (self.voltage_pu or not self.voltage_v):
            raise ValueError("with further phases, give the first as voltage_v, and no voltage_pu")
        return self

    def sources(self) -> dict[str, SourceT]:
        return {name: source for name, source in self if source is not None}


class Limits(InverterLimits):
    model_config = ConfigDict(extra="forbid")


class RigMap(Part):
    manufacturer: str | None = None
    model: str | None = None
    limits: Limits | None = None
    nominal_voltage_v: Annotated[float, Field(gt=0)] | None = None
    measurements: Measurements[Any]

    @model_validator(mode="after")
    def _one_rating(self) -> Self:
        measured = self.measurements
        if measured.rating_kva and self.limits:
            raise ValueError("give the rating in limits or in measurements, not in both")
        if (measured.max_inject_kvar or measured.max_absorb_kvar) and not measured.rating_kva:
            raise ValueError("measured var limits need measurements.rating_kva")
        return self

    def measurement(
        self, values: Mapping[str, float | None], config: DriverConfig, idle: str | None = None
    ) -> Measurement:
        mapped = [values.get(name) for name in _PHASES if getattr(self.measurements, name)]
        phases = [volts for volts in mapped if volts is not None]
        # The mean of the other phases would pass for a step in the voltage.
        volts = fmean(phases) if phases and len(phases) == len(mapped) else None
        per_unit = values.get("voltage_pu")
        nominal_v = config.nominal_voltage_v or self.nominal_voltage_v
        if per_unit is None and volts is not None and nominal_v:
            per_unit = volts / nominal_v
        # These outlast the loss of one phase, so that the guard still sees the others.
        phases_pu = [x / nominal_v for x in phases if x > 0] if nominal_v and mapped[1:] else []
        return Measurement(
            pv_kw=values.get("pv_kw"),
            q_kvar=values.get("q_kvar"),
            voltage_v=volts,
            voltage_pu=per_unit,
            highest_voltage_pu=max(phases_pu, default=per_unit),
            lowest_voltage_pu=min(phases_pu, default=per_unit),
            load_kw=values.get("load_kw"),
            load_kvar=values.get("load_kvar"),
            net_kw=values.get("net_kw"),
            net_kvar=values.get("net_kvar"),
            limits=self.limits or _measured_limits(values),
            idle=idle,
        )


def _measured_limits(values: Mapping[str, float | None]) -> InverterLimits | None:
    """Devices differ in the sign that they give a limit on absorbing."""
    if (kva := values.get("rating_kva")) is None or not 0 < kva < math.inf:
        return None
    given = {name: values.get(name) for name in ("max_inject_kvar", "max_absorb_kvar")}
    return InverterLimits(kva=kva, **{name: abs(x) for name, x in given.items() if x is not None})
