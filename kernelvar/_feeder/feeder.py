"""A feeder whose parts hold together."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

from pydantic import model_validator

from kernelvar._feeder.design_settings import DesignSettings
from kernelvar._feeder.format_version import needed_version
from kernelvar._feeder.schema import FeederFields
from kernelvar._feeder.validation import feeder_problems


class InconsistentFeederError(ValueError):
    """Carries the faults of a feeder as a whole through pydantic's own error."""

    def __init__(self, problems: Sequence[str]) -> None:
        super().__init__("; ".join(problems))
        self.problems = tuple(problems)


class Feeder(FeederFields):
    """A feeder with its sites, meters and objective.

    A hand-written feeder is a single-phase tree of `lines`. An imported one has a `network`.
    """

    @model_validator(mode="after")
    def _hold_together(self) -> Self:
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
