"""How rules are designed: the feeder file's `design` section."""

from typing import Literal, get_args

from pydantic import BaseModel, ConfigDict, Field

Method = Literal["rules", "rules-local", "paper-linear", "paper-polynomial", "paper-gaussian"]
METHODS: tuple[Method, ...] = get_args(Method)
Solver = Literal["admm", "osqp"]


class DesignSettings(BaseModel):
    """The defaults suit every feeder; an inverter's own `inputs` override those given here."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    method: Method = "rules"
    solver: Solver = "admm"
    inputs: tuple[str, ...] = ("local", "flows", "voltages")
    history_days: float = Field(default=7.0, gt=0, le=60)
    max_data_age_minutes: float = Field(default=24 * 60, gt=0, le=60 * 24 * 60)
    min_coverage: float = Field(default=0.25, ge=0, le=1)
