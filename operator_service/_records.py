"""What the operator tells about itself, over HTTP, on the command line and on the dashboard."""

from typing import Any, Literal

from pydantic import AwareDatetime, BaseModel, ConfigDict, Field

from shared._messages import Telemetry

Role = Literal["admin", "viewer", "meter", "agent"]
Trigger = Literal["schedule", "request", "feeder-change", "rollback"]
DesignStatus = Literal["queued", "running", "published", "refused", "failed"]
Severity = Literal["critical", "warning", "note"]
PlaceKind = Literal["feeder", "site", "line", "bus"]
UNFINISHED = ("queued", "running")
OLD_AGENT = "its agent runs only rules of format 1: upgrade it"
ON_TRIAL = "not following its setpoints: it is asked for a small test output until it does"


class _Record(BaseModel):
    model_config = ConfigDict(frozen=True)


class TokenRecord(_Record):
    id: int
    role: Role
    name: str
    feeder: str | None
    site: str | None
    created_at: AwareDatetime
    revoked_at: AwareDatetime | None

    @property
    def actor(self) -> str:
        """How the audit log names whoever holds this token."""
        return f"token {self.id} ({self.name})" if self.name else f"token {self.id}"


class IssuedToken(TokenRecord):
    token: str = Field(repr=False, description="Shown only here: the operator keeps its hash.")


class AuditEntry(_Record):
    id: int
    time: AwareDatetime
    actor: str
    action: str
    feeder: str | None
    detail: dict[str, Any]


class DesignRecord(_Record):
    """One design and its outcome."""

    id: int
    feeder: str
    trigger: Trigger
    status: DesignStatus
    cause: str | None = Field(description="Why it was refused or failed.")
    at: AwareDatetime = Field(description="It uses only readings from before this time.")
    created_at: AwareDatetime
    finished_at: AwareDatetime | None
    duration_s: float | None
    feeder_revision: int | None
    version: int | None = Field(description="Of the rules that it published.")
    valid_from: AwareDatetime | None
    valid_until: AwareDatetime | None
    restores: int | None = Field(description="The design whose rules it published again.")
    left_out: dict[str, str] = Field(description="The reason, by site.")
    shadow: list[str] = Field(description="Sites that got a rule which no other relies on.")
    without_load_meter: list[str]
    without_voltage: dict[str, str] = Field(
        default={}, description="Why an agent could not be given feedback, by site."
    )
    report: dict[str, Any] | None = Field(description="Coverage, held-out check and certificate.")
    calibration: dict[str, Any] | None = Field(
        default=None, description="How well the model explains the voltages, even if refused."
    )
    software: str | None = Field(description="The version of Kernelvar that made it.")

    @property
    def finished(self) -> bool:
        return self.status not in UNFINISHED

    @property
    def coverage(self) -> dict[str, Any]:
        """What it found of its data. Empty without a report."""
        return self.report["coverage"] if self.report else {}

    @property
    def certificate(self) -> dict[str, Any] | None:
        """None if no rule has feedback."""
        return self.report.get("certificate") if self.report else None


class SiteTelemetry(Telemetry):
    site: str


class InverterStatus(_Record):
    site: str
    state: Literal["rule", "local", "fallback", "offline", "unseen", "no-agent"] = Field(
        description="The agent's mode, unless it has gone silent, has never reported, or is none."
    )
    last_seen: AwareDatetime | None
    left_out: str | None = Field(description="Why the current design has no rule for it.")
    without_feedback: str | None = Field(
        default=None, description="Why the rule that it is served does not take its voltage."
    )
    telemetry: Telemetry | None = Field(description="Its newest.")


class Place(_Record):
    kind: PlaceKind
    name: str
    since: AwareDatetime
    until: AwareDatetime | None = Field(description="When it was last seen, if it is over.")
    detail: str


class Alert(_Record):
    """A feeder has at most one of each kind, and none while it is controlled and in the band."""

    feeder: str
    simulated: bool = Field(description="A lab made the feeder, so nothing in it is real.")
    kind: str = Field(description="Stays the same across versions. More may be added.")
    severity: Severity
    title: str
    since: AwareDatetime
    where: list[Place]
    advice: str = Field(description="What to check or do.")


class FeederStatus(_Record):
    feeder: str
    revision: int = Field(description="Grows when the feeder file changes.")
    sites: int
    inverters: int
    stopped: bool
    held: bool = Field(description="After a rollback: the schedule only renews those rules.")
    newest_reading: AwareDatetime | None
    current_design: DesignRecord | None = Field(description="The last that was published.")
    last_design: DesignRecord | None = Field(description="The last that finished in any way.")
    agents: dict[str, int] = Field(
        description="The number of inverters in each state. `shadow` stands for any mode."
    )
    outcomes: dict[str, int] = Field(description="Designs ever published, refused and failed.")
    feedback_withheld: bool = Field(
        default=False, description="The rules were certified for a grid that has since changed."
    )
    agents_at_lower_gain: int = Field(default=0, description="They are calming an oscillation.")
    agents_on_format_1: int = Field(default=0, description="They need an upgrade for feedback.")

    @property
    def calibration(self) -> dict[str, Any] | None:
        """The newest, although its design may have been refused."""
        designs = (self.last_design, self.current_design)
        return next((one.calibration for one in designs if one and one.calibration), None)

    @property
    def certificate(self) -> dict[str, Any] | None:
        """That of the rules on offer. None if they have no feedback."""
        design = self.current_design
        return None if design is None or self.feedback_withheld else design.certificate
