"""The rule that an agent downloads, and its one evaluation."""

from collections.abc import Mapping
from typing import Annotated, Literal, NamedTuple, Self

import numpy as np
from pydantic import AwareDatetime, BaseModel, ConfigDict, Field, model_validator

from shared._curve import Curve
from shared._inverter import InverterLimits
from shared._kernel import Kernel
from shared._types import Floats

DESIGN_PERIOD_S = 30 * 60  # from one design to the next

POWER_INPUTS = ("pv_kw", "q_max_kvar", "load_kw", "load_kvar")
# The inputs that the inverters' own vars move. `q_kvar` is the output now in force.
FEEDBACK_INPUTS = ("voltage_pu", "q_kvar")
LOCAL_INPUTS = (*POWER_INPUTS, *FEEDBACK_INPUTS)  # those that need no link
SITE_FIELDS = ("pv_kw", "load_kw", "load_kvar")


def flow_input(line: str) -> str:
    """The input name of a line's active flow in kW, positive away from the source."""
    return f"flow:{line}"


def site_input(site: str, field: str) -> str:
    """The input name of another site's reading; `field` is one of `SITE_FIELDS`."""
    return f"site:{site}:{field}"


def voltage_input(bus: str) -> str:
    """The input name of a voltage meter's reading in per unit, the mean of its phases."""
    return f"voltage:{bus}"


def parse_remote_input(name: str) -> tuple[str, str]:
    """(line, "flow_kw"), (bus, "voltage_pu") or (site, field): the inverse of the three above."""
    kind, _, rest = name.partition(":")
    if kind == "flow" and rest:
        return rest, "flow_kw"
    if kind == "voltage" and rest:
        return rest, "voltage_pu"
    site, _, field = rest.rpartition(":")
    if kind == "site" and site and field in SITE_FIELDS:
        return site, field
    raise ValueError(f"unknown input {name!r}")


def needs_voltage(name: str) -> bool:
    """Whether this input is a voltage, or is of use only beside one. Format 1 has none of them."""
    return name in FEEDBACK_INPUTS or name.startswith("voltage:")


class Feedback(NamedTuple):
    """A rule's slopes: q_next = ... - gain_kvar_per_pu voltage_pu + memory q_kvar."""

    gain_kvar_per_pu: float
    memory: float


class Expansion(BaseModel):
    """q_kvar = sum_t a[t] K((z - offset) / scale, scenarios[t]) + b, before clipping.

    K is `kernel` on the other inputs plus the linear kernel on `FEEDBACK_INPUTS`, so the loop's
    gain is the same everywhere and can be certified.
    """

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
    """One inverter's rule, with its companions.

    `local` is for when remote inputs are stale, and `open_loop` for when there is no voltage. A
    rule that takes a voltage has format 2.
    """

    format_version: Literal[1, 2] = 1
    feeder: str
    site: str
    version: int = Field(ge=0, description="Grows with every publication, rollbacks included.")
    valid_from: AwareDatetime
    valid_until: AwareDatetime
    limits: InverterLimits
    local: Expansion | None = None
    open_loop: Expansion | None = None
    voltage_band_pu: tuple[float, float] | None = Field(
        default=None, description="The feeder's. The agent's guard starts at its edges."
    )
    curve: Curve | None = Field(
        default=None, description="The fallback once the rule has expired, or if its inputs fail."
    )

    @model_validator(mode="after")
    def _check_consistency(self) -> Self:
        if self.valid_until <= self.valid_from:
            raise ValueError("valid_until must be after valid_from")
        if self.local is not None and self.local.remote_inputs:
            raise ValueError("the local rule must not use remote inputs")
        if self.open_loop is not None and not set(self.open_loop.inputs) <= set(POWER_INPUTS):
            raise ValueError(f"the open-loop rule may use only {', '.join(POWER_INPUTS)}")
        return self


def expansions_of(rule: Rule) -> list[Expansion]:
    """The rule and its companions, in the order in which they are tried."""
    return [each for each in (rule, rule.local, rule.open_loop) if each is not None]


def without_voltage(rule: Rule) -> Rule | None:
    """The rule in format 1: itself if it takes no voltage, else its companion that takes none."""
    usable = [each for each in expansions_of(rule) if not any(map(needs_voltage, each.inputs))]
    if not usable:
        return None
    first, last = usable[0], usable[-1]
    fields = {name: getattr(first, name) for name in Expansion.model_fields}
    local = last if first.remote_inputs and last is not first else None
    return rule.model_copy(
        update={**fields, "format_version": 1, "local": local, "open_loop": None}
    )


class Evaluator:
    """An expansion held as arrays, ready to evaluate many times."""

    def __init__(self, expansion: Expansion) -> None:
        self.inputs = tuple(expansion.inputs)
        self._kernel = expansion.kernel
        self._offset = np.array(expansion.offset)
        self._scale = np.array(expansion.scale)
        shape = (len(expansion.a), len(self.inputs))
        scenarios = np.array(expansion.scenarios).reshape(shape)
        self._a = np.array(expansion.a)
        self._b = expansion.b
        self._fed_back = np.array([name in FEEDBACK_INPUTS for name in self.inputs], dtype=bool)
        self._scenarios = scenarios[:, ~self._fed_back]
        with np.errstate(over="ignore", invalid="ignore"):
            self._slopes = self._a @ scenarios[:, self._fed_back]
            slopes = self._slopes / self._scale[self._fed_back]
        names = np.array(self.inputs, dtype=str)[self._fed_back]
        by_voltage, by_output = (float(slopes[names == name].sum()) for name in FEEDBACK_INPUTS)
        self.feedback = Feedback(0.0 - by_voltage, by_output)

    def series_kvar(self, inputs: Floats) -> Floats:
        """Unclipped output (T,) for inputs (T, d). Absurd inputs can make it non-finite."""
        with np.errstate(over="ignore", invalid="ignore"):
            standardised = (inputs - self._offset) / self._scale
            kernel = self._kernel.matrix(standardised[:, ~self._fed_back], self._scenarios)
            fed_back = standardised[:, self._fed_back] @ self._slopes
            return np.asarray(kernel @ self._a + fed_back + self._b)

    def kvar(self, values: Mapping[str, float]) -> float:
        """Unclipped output for one moment's inputs, by name."""
        return float(self.series_kvar(np.array([[values[name] for name in self.inputs]]))[0])
