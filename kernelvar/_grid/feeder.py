"""The feeder file's schema."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, field_validator, model_validator

from kernelvar._design_settings import DesignSettings
from kernelvar._grid.network import Connection, Network, Source
from kernelvar._grid.part import Name, NonNegative, Number, Part, Positive
from shared._curve import Curve, default_curve
from shared._inverter import InverterLimits
from shared._types import Floats

__all__ = ["Feeder", "Inverter", "Line", "Objective", "Site", "Source"]

FORMAT_VERSION = 1
MIN_POWER_FACTOR = 0.01


class InconsistentFeederError(ValueError):
    """Carries the faults of a feeder as a whole through pydantic's own error."""

    def __init__(self, problems: Sequence[str]) -> None:
        super().__init__("; ".join(problems))
        self.problems = tuple(problems)


class Line(Part):
    id: Name
    from_bus: Name = Field(alias="from")
    to_bus: Name = Field(alias="to")
    r_ohm: Number
    x_ohm: Number


class Inverter(InverterLimits):
    """Without an `agent` it runs its `curve` or its `power_factor`, or else gives no vars."""

    model_config = Part.model_config

    inputs: tuple[str, ...] | None = None
    agent: bool = True
    curve: Curve | Literal["default"] | None = None
    power_factor: float | None = Field(default=None, ge=MIN_POWER_FACTOR, le=1)
    excitation: Literal["absorb", "inject"] | None = None

    @model_validator(mode="after")
    def _one_behaviour(self) -> Self:
        given = [name for name in ("curve", "power_factor") if getattr(self, name) is not None]
        if len(given) > 1:
            raise ValueError("an inverter runs a curve or a power_factor, not both")
        if given and self.agent:
            raise ValueError(f"only an inverter with agent: false runs a {given[0]} of its own")
        if self.power_factor not in (None, 1) and self.excitation is None:
            raise ValueError("a power_factor needs an excitation: absorb or inject")
        if self.power_factor is None and self.excitation is not None:
            raise ValueError("an excitation needs a power_factor")
        return self

    @property
    def own_curve(self) -> Curve | None:
        return default_curve(self.kva) if self.curve == "default" else self.curve

    def own_kvar(self, voltage_pu: ArrayLike, pv_kw: ArrayLike) -> Floats:
        """What it gives by itself once it has settled, within its limits."""
        if (curve := self.own_curve) is not None:
            return self.clip_kvar(curve.kvar(voltage_pu), pv_kw)
        per_kw = np.tan(np.arccos(self.power_factor or 1.0))
        sign = -1.0 if self.excitation == "absorb" else 1.0
        return self.clip_kvar(sign * per_kw * np.maximum(pv_kw, 0.0), pv_kw)


class Site(Part):
    """One metered connection."""

    id: Name
    bus: Name
    connection: Connection = Connection()
    inverter: Inverter | None = None
    meter_ids: tuple[Name, ...] = ()
    nominal_load_kw: NonNegative | None = None
    power_factor: float = Field(default=0.95, ge=-1, le=1)  # negative if leading

    @field_validator("power_factor")
    @classmethod
    def _not_zero(cls, power_factor: float) -> float:
        if abs(power_factor) < MIN_POWER_FACTOR:
            raise ValueError(f"its size must be at least {MIN_POWER_FACTOR}")
        return power_factor


class Objective(Part):
    voltage_weight: float = Field(default=0.5, ge=0, le=1)
    voltage_band_pu: tuple[float, float] = (0.95, 1.05)


class Feeder(Part):
    """A feeder with its sites, meters and objective.

    A hand-written feeder is a single-phase tree of `lines`. An imported one has a `network`.
    """

    format_version: int = Field(default=FORMAT_VERSION, ge=1, le=FORMAT_VERSION)
    name: Name
    description: str = Field(default="", max_length=10_000)
    timezone: Name = "UTC"
    base_kv: Positive
    base_kva: Positive
    source: Source
    lines: tuple[Line, ...] = ()
    sites: tuple[Site, ...]
    flow_meters: tuple[Name, ...] = ()
    voltage_meters: tuple[Name, ...] = ()
    objective: Objective = Objective()
    design: DesignSettings = DesignSettings()
    network: Network | None = None
    coordinates: dict[Name, tuple[Number, Number]] = Field(default_factory=dict)

    @property
    def inverters(self) -> dict[str, Inverter]:
        """Inverters by site id, in the order of `sites`."""
        return {site.id: site.inverter for site in self.sites if site.inverter is not None}

    @property
    def agents(self) -> dict[str, Inverter]:
        """Those of `inverters` that have an agent, and so get a rule."""
        return {site: inverter for site, inverter in self.inverters.items() if inverter.agent}

    @model_validator(mode="after")
    def _hold_together(self) -> Self:
        from kernelvar._grid.validation import feeder_problems  # which imports this module

        if problems := feeder_problems(self):
            raise InconsistentFeederError(problems)
        return self

    def model_copy(self, *, update: Mapping[str, Any] | None = None, deep: bool = False) -> Self:
        """As pydantic's, except that the changes are validated."""
        design = update.get("design") if update and len(update) == 1 else None
        if isinstance(design, DesignSettings) and design.inputs == self.design.inputs:
            return super().model_copy(update=update, deep=deep)  # nothing else depends on it
        copy = super().model_copy(deep=deep)
        return self.model_validate({**dict(copy), **update}) if update else copy

    def __hash__(self) -> int:
        return hash((self.name, self.source, len(self.sites)))
