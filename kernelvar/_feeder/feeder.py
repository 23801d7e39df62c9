"""The feeder file's schema."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

from pydantic import Field, model_validator

from kernelvar._feeder.design_settings import DesignSettings
from kernelvar._feeder.format_version import needed_version
from kernelvar._feeder.network import Network, Source
from kernelvar._feeder.part import Name, Number, Part, Positive
from kernelvar._feeder.site import MIN_POWER_FACTOR, Inverter, Site

__all__ = ["MIN_POWER_FACTOR", "Feeder", "Inverter", "Line", "Objective", "Site", "Source"]

FORMAT_VERSION = 2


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


class Objective(Part):
    voltage_weight: float = Field(default=0.5, ge=0, le=1)
    voltage_band_pu: tuple[float, float] = (0.95, 1.05)


class Feeder(Part):
    """A feeder with its sites, meters and objective.

    A hand-written feeder is a single-phase tree of `lines`. An imported one has a `network`.
    """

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

    @model_validator(mode="after")
    def _hold_together(self) -> Self:
        from kernelvar._feeder.validation import feeder_problems  # which imports this module

        if problems := feeder_problems(self):
            raise InconsistentFeederError(problems)
        return self._with_version()

    def _with_version(self) -> Self:
        """The version follows from the content, so feeders that say the same are equal."""
        if (version := needed_version(self)) != self.format_version:
            vars(self)["format_version"] = version
            self.model_fields_set.add("format_version")
        return self

    def model_copy(self, *, update: Mapping[str, Any] | None = None, deep: bool = False) -> Self:
        """As pydantic's, except that the changes are validated."""
        design = update.get("design") if update and len(update) == 1 else None
        if isinstance(design, DesignSettings) and design.inputs == self.design.inputs:
            # Nothing else depends on it.
            return super().model_copy(update=update, deep=deep)._with_version()
        copy = super().model_copy(deep=deep)
        return self.model_validate({**dict(copy), **update}) if update else copy

    def __hash__(self) -> int:
        return hash((self.name, self.source, len(self.sites)))
