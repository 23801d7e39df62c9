"""A finished design: the rule file's schema."""

from typing import Literal

from pydantic import AwareDatetime, BaseModel, ConfigDict, Field

from kernelvar._feeder import Method
from kernelvar._grid import CalibrationReport
from kernelvar._snapshots import Coverage
from shared._kernel import Kernel
from shared._rule import Rule


class _Record(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class HoldoutCheck(_Record):
    """Mean cost (J and the band penalty, per unit) on snapshots kept out of training."""

    snapshots: int
    cost_rules: float
    cost_none: float


class Certificate(_Record):
    """The loop through the inverters' voltages settles, whichever companion each one runs."""

    contraction: float = Field(description="The loop's norm at a tick, which is under 1.")
    reactance_factor: float = Field(description="It holds from 0 to this times the model's.")
    inverters: int = Field(description="How many feed their voltage back.")


class DesignReport(_Record):
    """What a design was made from, and what it chose."""

    method: Method
    scenarios: int
    coverage: Coverage
    kernel: Kernel
    mu: float
    check: HoldoutCheck
    buses_outside_band: tuple[str, ...] = Field(
        default=(), description="Where the rules cannot hold the band in the training scenarios."
    )
    excluded: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    calibration: CalibrationReport | None = Field(default=None, description="None: no voltages.")
    certificate: Certificate | None = Field(default=None, description="None: no feedback.")
    without_feedback: tuple[str, ...] = Field(
        default=(), description="Inverters whose rule does not take their voltage."
    )


class Design(_Record):
    """The rules of one feeder, by site."""

    format_version: Literal[1, 2] = 1
    feeder: str
    time: AwareDatetime
    report: DesignReport
    rules: dict[str, Rule]
