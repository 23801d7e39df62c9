"""The rule that an agent downloads, and its one evaluation."""

from collections.abc import Mapping
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import AwareDatetime, BaseModel, ConfigDict, Field, model_validator

from shared._inverter import InverterLimits
from shared._kernel import Kernel
from shared._types import Floats

LOCAL_INPUTS = ("pv_kw", "q_max_kvar", "load_kw", "load_kvar")
SITE_FIELDS = ("pv_kw", "load_kw", "load_kvar")


def flow_input(line: str) -> str:
    """The input name of a line's active flow in kW, positive away from the source."""
    return f"flow:{line}"


def site_input(site: str, field: str) -> str:
    """The input name of another site's reading; `field` is one of `SITE_FIELDS`."""
    return f"site:{site}:{field}"


def parse_remote_input(name: str) -> tuple[str, str]:
    """(line, "flow_kw") or (site, field): the inverse of `flow_input` and `site_input`."""
    kind, _, rest = name.partition(":")
    if kind == "flow" and rest:
        return rest, "flow_kw"
    site, _, field = rest.rpartition(":")
    if kind == "site" and site and field in SITE_FIELDS:
        return site, field
    raise ValueError(f"unknown input {name!r}")


class Expansion(BaseModel):
    """q_kvar = sum_t a[t] K((z - offset) / scale, scenarios[t]) + b, before clipping."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    kernel: Kernel
    inputs: list[str]
    offset: list[float]
    scale: list[Annotated[float, Field(gt=0)]]
    scenarios: list[list[float]] = Field(description="Already standardised.")
    a: list[float]
    b: float

    @property
    def remote_inputs(self) -> list[str]:
        return [name for name in self.inputs if name not in LOCAL_INPUTS]

    @model_validator(mode="after")
    def _check_shapes(self) -> Self:
        width = len(self.inputs)
        if any(len(row) != width for row in (self.offset, self.scale, *self.scenarios)):
            raise ValueError("offset, scale and every scenario need one value for each input")
        if len(self.a) != len(self.scenarios):
            raise ValueError("a needs one value for each scenario")
        for name in self.remote_inputs:
            parse_remote_input(name)
        return self


class Rule(Expansion):
    """One inverter's rule. `local` is its companion for when remote inputs are stale."""

    format_version: Literal[1] = 1
    feeder: str
    site: str
    version: int = Field(ge=0, description="Grows with every publication, rollbacks included.")
    valid_from: AwareDatetime
    valid_until: AwareDatetime
    limits: InverterLimits
    local: Expansion | None = None

    @model_validator(mode="after")
    def _check_consistency(self) -> Self:
        if self.valid_until <= self.valid_from:
            raise ValueError("valid_until must be after valid_from")
        if self.local is not None and self.local.remote_inputs:
            raise ValueError("the local rule must not use remote inputs")
        return self


class Evaluator:
    """An expansion held as arrays, ready to evaluate many times."""

    def __init__(self, expansion: Expansion) -> None:
        self.inputs = tuple(expansion.inputs)
        self._kernel = expansion.kernel
        self._offset = np.array(expansion.offset)
        self._scale = np.array(expansion.scale)
        shape = (len(expansion.a), len(self.inputs))
        self._scenarios = np.array(expansion.scenarios).reshape(shape)
        self._a = np.array(expansion.a)
        self._b = expansion.b

    def series_kvar(self, inputs: Floats) -> Floats:
        """Unclipped output (T,) for inputs (T, d). Absurd inputs can make it non-finite."""
        with np.errstate(over="ignore", invalid="ignore"):
            standardised = (inputs - self._offset) / self._scale
            return np.asarray(
                self._kernel.matrix(standardised, self._scenarios) @ self._a + self._b
            )

    def kvar(self, values: Mapping[str, float]) -> float:
        """Unclipped output for one moment's inputs, by name."""
        return float(self.series_kvar(np.array([[values[name] for name in self.inputs]]))[0])
