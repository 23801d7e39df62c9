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
# With this in its feeder's description, an agent is asked to report at every tick.
LIVE_MARK = "The lab follows its agents' telemetry."
# The longest that an agent's telemetry waits. With the minute under way, that makes five.
QUIET_S = 240.0
# Rules may hold a voltage right at the band's limit, where a sensor's own error reads beyond it.
SENSOR_ERROR_PU = 0.002
# The events that end a held request early: the feeder is stopped, or anything else has changed.
STOP_EVENT, CHANGE_EVENT = "stop", "news"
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
    revision: int | None = Field(default=None, description="Of the feeder file.")
    quiet_s: float = Field(
        default=0,
        ge=0,
        description="For how long the agent may hold a `link` and keep its telemetry. "
        "0: ask and report at every tick.",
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
