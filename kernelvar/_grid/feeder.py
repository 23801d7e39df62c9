"""The feeder file's schema."""

from typing import Literal

from pydantic import BaseModel, ConfigDict, Field

from kernelvar._design_settings import DesignSettings
from shared._inverter import InverterLimits


class _Part(BaseModel):
    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        allow_inf_nan=False,
        coerce_numbers_to_str=True,
        validate_by_name=True,
        serialize_by_alias=True,
    )


class Source(_Part):
    bus: str
    voltage_pu: float = Field(default=1.0, gt=0)


class Line(_Part):
    id: str
    from_bus: str = Field(alias="from")
    to_bus: str = Field(alias="to")
    r_ohm: float
    x_ohm: float


class Inverter(InverterLimits):
    model_config = _Part.model_config

    inputs: tuple[str, ...] | None = None


class Site(_Part):
    """One metered connection."""

    id: str
    bus: str
    inverter: Inverter | None = None
    meter_ids: tuple[str, ...] = ()
    nominal_load_kw: float | None = Field(default=None, ge=0)
    power_factor: float = Field(default=0.95, gt=0, le=1)


class Objective(_Part):
    voltage_weight: float = Field(default=0.5, ge=0, le=1)
    voltage_band_pu: tuple[float, float] = (0.95, 1.05)


class Feeder(_Part):
    """A feeder with its sites, meters and objective."""

    format_version: Literal[1] = 1
    name: str
    timezone: str = "UTC"
    base_kv: float = Field(gt=0)
    base_kva: float = Field(gt=0)
    source: Source
    lines: tuple[Line, ...]
    sites: tuple[Site, ...]
    flow_meters: tuple[str, ...] = ()
    objective: Objective = Objective()
    design: DesignSettings = DesignSettings()

    @property
    def inverters(self) -> dict[str, Inverter]:
        """Inverters by site id, in the order of `sites`."""
        return {site.id: site.inverter for site in self.sites if site.inverter is not None}
