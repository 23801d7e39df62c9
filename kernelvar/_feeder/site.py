"""The feeder file's sites, with their loads and inverters."""

from collections.abc import Sequence
from math import acos, copysign, tan
from typing import Annotated, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import AfterValidator, Field, field_validator, model_validator

from kernelvar._feeder.network import Connection
from kernelvar._feeder.part import Name, NonNegative, Part
from shared._curve import Curve, default_curve
from shared._inverter import InverterLimits
from shared._types import Floats

MIN_POWER_FACTOR = 0.01
_MOST_LOADS = 100
_CURVE_ROUNDING = 1.001


def _not_zero(power_factor: float) -> float:
    if abs(power_factor) < MIN_POWER_FACTOR:
        raise ValueError(f"its size must be at least {MIN_POWER_FACTOR}")
    return power_factor


PowerFactor = Annotated[float, Field(ge=-1, le=1), AfterValidator(_not_zero)]  # < 0 if leading


class Inverter(InverterLimits):
    """Without an `agent` it runs its `curve` or its `power_factor`, or else gives no vars."""

    model_config = Part.model_config

    inputs: tuple[str, ...] | None = None
    agent: bool = True
    curve: Curve | Literal["default"] | None = None
    power_factor: float | None = Field(default=None, ge=MIN_POWER_FACTOR, le=1)
    excitation: Literal["absorb", "inject"] | None = None

    @field_validator("curve", mode="before")
    @classmethod
    def _one_kind_of_curve(cls, curve: object) -> object:
        """The union would report each fault once for each of its members."""
        if isinstance(curve, dict | Curve):
            return Curve.model_validate(curve)
        if curve not in (None, "default"):
            raise ValueError("give 'default', or a mapping with voltage_pu and q_kvar")
        return curve

    @model_validator(mode="after")
    def _one_behaviour(self) -> Self:
        given = [name for name in ("curve", "power_factor") if getattr(self, name) is not None]
        if len(given) > 1:
            raise ValueError("an inverter runs a curve or a power_factor, not both")
        if given and self.agent:
            raise ValueError(f"only an inverter with agent: false runs a {given[0]} of its own")
        if self.inputs is not None and not self.agent:
            raise ValueError("an inverter with agent: false gets no rule, so it has no inputs")
        if self.power_factor not in (None, 1) and self.excitation is None:
            raise ValueError("a power_factor needs an excitation: absorb or inject")
        if self.power_factor is None and self.excitation is not None:
            raise ValueError("an excitation needs a power_factor")
        if (curve := self.own_curve) and max(map(abs, curve.q_kvar)) > _CURVE_ROUNDING * self.kva:
            raise ValueError(f"its curve goes beyond its {self.kva:g} kVA; q_kvar is in kvar")
        return self

    @property
    def own_curve(self) -> Curve | None:
        return default_curve(self.kva) if self.curve == "default" else self.curve

    def own_kvar(self, voltage_pu: ArrayLike, pv_kw: ArrayLike) -> Floats:
        """Its settled kvar, within its limits: curve(voltage_pu), or +-pv_kw tan(acos(pf))."""
        if (curve := self.own_curve) is not None:
            return self.clip_kvar(curve.kvar(voltage_pu), pv_kw)
        per_kw = np.tan(np.arccos(self.power_factor or 1.0))
        sign = -1.0 if self.excitation == "absorb" else 1.0
        return self.clip_kvar(sign * per_kw * np.maximum(pv_kw, 0.0), pv_kw)


class Load(Part):
    """One of several behind a site's meter. They share the site's load by their nominal loads."""

    id: Name
    connection: Connection = Connection()
    nominal_load_kw: NonNegative
    power_factor: PowerFactor = 0.95

    @property
    def kva(self) -> complex:
        return self.nominal_load_kw * complex(1, tan(acos(self.power_factor)))


def total_load(loads: Sequence[Load]) -> dict[str, float]:
    """The `nominal_load_kw` and `power_factor` of these loads together."""
    kva = sum(load.kva for load in loads)
    factor = copysign(kva.real / abs(kva), kva.imag) if kva else loads[0].power_factor
    return {"nominal_load_kw": round(kva.real, 10), "power_factor": round(factor, 10)}


class Site(Part):
    """One metered connection."""

    id: Name
    bus: Name
    connection: Connection = Connection()
    inverter: Inverter | None = None
    meter_ids: tuple[Name, ...] = ()
    nominal_load_kw: NonNegative | None = None
    power_factor: PowerFactor = 0.95
    loads: tuple[Load, ...] = Field(default=(), max_length=_MOST_LOADS)

    @property
    def parts(self) -> tuple["Site | Load", ...]:
        """Itself and its `loads`, which each have an id and a connection."""
        return (self, *self.loads)

    @property
    def load_shares(self) -> list[complex]:
        """The kW + j kvar that each of `loads` draws for each kW of the site's load."""
        total_kw = sum(load.nominal_load_kw for load in self.loads)
        return [load.kva / total_kw if total_kw else 1 / len(self.loads) for load in self.loads]

    def separate_loads(self) -> list["Site"]:
        """Its `loads` as sites of their own, which add up to its nominal load and power factor."""
        changes: dict[str, object] = {"bus": self.bus}
        if self.loads and self.power_factor != total_load(self.loads)["power_factor"]:
            changes["power_factor"] = self.power_factor
        sites = []
        for load, share in zip(self.loads, self.load_shares, strict=True):
            if self.nominal_load_kw is not None:
                changes["nominal_load_kw"] = round(share.real * self.nominal_load_kw, 10)
            sites.append(Site.model_validate(dict(load) | changes))
        return sites
