"""What is amiss with a feeder's rules, and what its designs found."""

from collections.abc import Iterator
from datetime import datetime, timedelta

from kernelvar._feeder import Feeder
from kernelvar._report import fixed
from operator_service._monitoring.alerts import Finding
from operator_service._records import FeederStatus

_LOW_COVERAGE = 0.8


def design_findings(status: FeederStatus, model: Feeder, now: datetime) -> Iterator[Finding]:
    """What has no time of its own is dated `now`. An inspection then keeps that time."""

    def whole(kind: str, since: datetime | None = None, detail: str | None = None) -> Finding:
        return Finding(kind, "feeder", status.feeder, since or now, detail or "")

    design, last, newest = status.current_design, status.last_design, status.newest_reading
    if status.stopped:
        yield whole("stopped")
    if status.feedback_withheld:
        yield whole("feedback-withheld")
    if newest is None or now - newest > timedelta(minutes=model.design.max_data_age_minutes):
        yield whole("no-readings", newest)
    if model.inverters and not model.agents:  # nobody waits for rules
        return
    if last and last.status != "published":
        yield whole(f"design-{last.status}", last.finished_at, last.cause)
    yield from _fit_findings(status, now)
    if design is None or design.valid_until is None:
        yield whole("no-rules")
        return
    since, coverage = design.finished_at or now, design.coverage
    if design.valid_until <= now:
        yield whole("rules-expired", design.valid_until)
    if status.held:
        yield whole("rolled-back", since, f"to design {design.restores}")
    if (share := coverage.get("measured_share", 1)) < _LOW_COVERAGE:
        yield whole("low-coverage", since, f"{fixed(100 * share)} % was measured")
    for site, why in design.left_out.items():
        yield Finding("left-out", "site", site, since, why)
    for site in coverage.get("flagged_sites", ()):
        yield Finding("flagged", "site", site, since, "spikes or a flipped sign")


def _fit_findings(status: FeederStatus, now: datetime) -> Iterator[Finding]:
    fit, design, last = status.calibration, status.current_design, status.last_design
    if fit is None:
        return
    made_by = last if last and last.calibration else design
    since = (made_by and made_by.finished_at) or now
    if fit["verdict"] == "unexplained":
        if design and design.calibration == fit:
            rules = "The rules on offer are cautious ones: weakened, and without feedback."
        elif design and design.valid_until and design.valid_until > now:
            rules = (
                "The design was refused, so the earlier rules stay until they expire. They were "
                "made for the feeder as it was: stop the feeder if you doubt them."
            )
        else:
            rules = "The design was refused, and the agents have no rules."
        detail = f"Even the fitted model is {fixed(fit['error_after_pu'], 4)} pu off. {rules}"
        yield Finding("unexplained", "feeder", status.feeder, since, detail)
    for sensor in fit["suspect_sensors"]:
        name, offset = sensor["sensor"], fixed(sensor["offset_pu"], 4)
        bus = name.removeprefix("voltage:")
        detail = f"it reads {offset} pu above the fitted model"
        yield Finding("suspect-sensor", "site" if bus == name else "bus", bus, since, detail)
    for site in fit["suspect_loads"]:
        yield Finding("suspect-meter", "site", site, since)
