"""Messages between meters, agents and the operator."""

from typing import Literal

from pydantic import AwareDatetime, BaseModel, ConfigDict, Field

Mode = Literal["rule", "local", "fallback"]
GuardSide = Literal["high", "low", "both"]
CurveKind = Literal["tuned", "default"]

# An agent names the newest rule format that it can run. Without this header it gets format 1.
RULE_FORMAT_HEADER = "Kernelvar-Rule-Format"
# The description of a feeder that a lab has made starts with this.
SIMULATED_MARK = "Simulated by kernelvar-lab."
# A tick's reason ends with this if it has no setpoint by choice, and not for a fault.
OWN_VOLT_VAR = "the inverter runs its own volt-var"
TUNED_CURVE = "running the tuned curve"  # ends the reason of a fallback on the rule's curve


class _Message(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class SiteReading(_Message):
    """A site's power at `time`, or its mean over `interval_s` seconds from `time`."""

    time: AwareDatetime
    site: str
    load_kw: float | None = None
    load_kvar: float | None = None
    pv_kw: float | None = None
    net_kw: float | None = Field(default=None, description="A net meter's import.")
    net_kvar: float | None = Field(default=None, description="A net meter's import.")
    q_kvar: float | None = Field(default=None, description="What the inverter injected.")
    interval_s: int | None = Field(default=None, ge=0)
    voltage_pu: float | None = Field(default=None, description="The mean of the site's phases.")


class FlowReading(_Message):
    """A line's active power, positive away from the source."""

    time: AwareDatetime
    line: str
    flow_kw: float
    interval_s: int | None = Field(default=None, ge=0)


class VoltageReading(_Message):
    """The voltage at a bus of the feeder's `voltage_meters`, as the mean of its phases."""

    time: AwareDatetime
    bus: str
    voltage_pu: float
    interval_s: int | None = Field(default=None, ge=0)


class ReadingBatch(_Message):
    readings: list[SiteReading] = []
    flows: list[FlowReading] = []
    voltages: list[VoltageReading] = []


class Signal(_Message):
    value: float
    time: AwareDatetime


class Signals(_Message):
    """An agent's remote inputs by name. An input that has no value is left out."""

    time: AwareDatetime = Field(description="The operator's clock, to judge ages by.")
    stopped: bool = Field(default=False, description="True: go to fallback.")
    rule_version: int | None = Field(default=None, description="Of the rule now on offer.")
    signals: dict[str, Signal] = {}
    expired: bool = Field(
        default=False, description="True: the last rule has run out, and was not withdrawn."
    )


class Telemetry(_Message):
    """One tick of an agent. A value that it could not measure or set is null."""

    time: AwareDatetime
    mode: Mode
    reason: str | None = Field(default=None, max_length=300, description="Why not `rule`.")
    rule_version: int | None = None
    setpoint_kvar: float | None = Field(default=None, description="In force after this tick.")
    q_kvar: float | None = Field(default=None, description="Measured before this tick's write.")
    q_min_kvar: float | None = None
    q_max_kvar: float | None = None
    pv_kw: float | None = None
    load_kw: float | None = None
    load_kvar: float | None = None
    voltage_pu: float | None = None
    shadow: bool = Field(default=False, description="True: the setpoint was not written.")
    rule_format: int = Field(default=1, ge=1, le=1000, description="The newest that it can run.")
    feedback_share: float | None = Field(
        default=None,
        ge=0,
        le=1,
        description="Of the rule's gain. Under 1: the agent has lowered it to calm an oscillation.",
    )
    highest_phase_pu: float | None = None
    lowest_phase_pu: float | None = None
    guard: GuardSide | None = Field(
        default=None, description="The voltage for which the guard changed this setpoint."
    )
    following: bool | None = Field(
        default=None, description="False: the output has not been following the setpoints."
    )
    curve: CurveKind | None = Field(
        default=None, description="The volt-var curve that the agent ran in fallback."
    )


class TelemetryBatch(_Message):
    telemetry: list[Telemetry]
