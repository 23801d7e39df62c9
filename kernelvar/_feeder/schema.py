"""The feeder file's fields."""

import numpy as np
from pydantic import Field

from kernelvar._feeder.design_settings import DesignSettings
from kernelvar._feeder.network import Network, Source
from kernelvar._feeder.part import Name, Number, Part, Positive
from kernelvar._feeder.site import Inverter, Site
from shared._types import Floats

FORMAT_VERSION = 2


class Line(Part):
    id: Name
    from_bus: Name = Field(alias="from")
    to_bus: Name = Field(alias="to")
    r_ohm: Number
    x_ohm: Number


class Objective(Part):
    voltage_weight: float = Field(default=0.5, ge=0, le=1)
    voltage_band_pu: tuple[float, float] = (0.95, 1.05)


class FeederFields(Part):
    """Each field valid by itself. `Feeder` adds that they hold together."""

    format_version: int = Field(default=1, ge=1, le=FORMAT_VERSION)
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


def stated_load(feeder: FeederFields) -> tuple[Floats, Floats]:
    """Nominal kW (S,), zero where none is given, and kvar / kW = tan(acos(power_factor)) (S,)."""
    kw = np.array([site.nominal_load_kw or 0.0 for site in feeder.sites])
    return kw, np.tan(np.arccos([site.power_factor for site in feeder.sites]))
