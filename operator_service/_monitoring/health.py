"""Each feeder's state with its alerts."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, timedelta

from kernelvar._feeder import Feeder
from operator_service._errors import DatabaseAwayError, FeederDeletedError
from operator_service._logs import log
from operator_service._monitoring import agents
from operator_service._monitoring.alerts import RANK, Finding, as_alerts
from operator_service._monitoring.designs import design_findings
from operator_service._monitoring.inspections import Inspection, load_inspections, save_inspection
from operator_service._monitoring.measurements import voltage_ranges
from operator_service._monitoring.readings import reading_findings
from operator_service._records import Alert, FeederStatus
from operator_service._service import Operator
from operator_service._store import FeederState
from shared._messages import SIMULATED_MARK

INSPECT_EVERY = timedelta(minutes=1)
_OVERDUE = timedelta(minutes=15)


@dataclass(frozen=True)
class FeederHealth:
    status: FeederStatus
    model: Feeder
    voltage_pu: tuple[float, float] | None  # the lowest and highest phase that agents measure now
    now: datetime
    alerts: list[Alert]  # worst first
    of_state: list[Finding]

    @property
    def simulated(self) -> bool:
        return is_simulated(self.model)

    @property
    def band(self) -> tuple[float, float]:
        return self.model.objective.voltage_band_pu

    @property
    def excess_pu(self) -> float:
        """How far the worst voltage is outside the band. Negative while there is room."""
        if self.voltage_pu is None:
            return -1.0
        return max(self.band[0] - self.voltage_pu[0], self.voltage_pu[1] - self.band[1])

    @property
    def rules_age(self) -> timedelta | None:
        """Since the end of the readings that they were made from, even after a rollback."""
        design = self.status.current_design
        return None if design is None else self.now - design.at

    @property
    def coverage(self) -> float | None:
        """The share of the current design's data that was measured."""
        design = self.status.current_design
        return design.coverage.get("measured_share") if design else None


def is_simulated(model: Feeder) -> bool:
    return model.description.startswith(SIMULATED_MARK)


def heard_since(operator: Operator, now: datetime) -> datetime:
    """A measurement from before this time no longer says how things are."""
    return now - timedelta(seconds=operator.settings.offline_after_s)


def feeder_health(operator: Operator, feeder: FeederState) -> FeederHealth:
    """With the newest readings looked at."""
    with suppress(DatabaseAwayError):  # a database that can only be read still tells much
        inspect(operator, feeder, if_changed=True)
    return _one(operator, feeder)


def feeders_worst_first(operator: Operator) -> list[FeederHealth]:
    """A few queries in all. The readings are as their last inspection found them."""

    def badness(health: FeederHealth) -> tuple[float, list[int], float]:
        ranks = [-RANK[alert.kind] for alert in health.alerts]
        return max(health.excess_pu, 0), ranks, health.excess_pu

    statuses = {status.feeder: status for status in operator.status.feeders()}
    feeders = [(one, statuses[one.name]) for one in operator.feeders.all() if one.name in statuses]
    return sorted(_healths(operator, feeders), key=badness, reverse=True)


def inspect(operator: Operator, feeder: FeederState, *, if_changed: bool) -> None:
    """Look at its readings, if that is due or, with `if_changed`, any have come since."""
    now, last = (
        operator.clock.now(),
        load_inspections(operator.database, [feeder.id]).get(feeder.id),
    )
    if last and abs(now - last.at) < INSPECT_EVERY:
        has_changed = (last.revision, last.batch) != (feeder.revision, feeder.batch)
        if not (if_changed and has_changed):
            return
    try:
        found = reading_findings(operator, feeder, now)
    except (DatabaseAwayError, FeederDeletedError):
        raise
    except Exception:  # neither this feeder's page nor the other feeders' turns may suffer
        log(logging.ERROR, "cannot inspect a feeder", feeder=feeder.name, exc_info=True)
        found = [Finding("unchecked", "feeder", feeder.name, now, "the check failed")]
    found = _dated(found, last.of_readings if last else [])
    inspection = Inspection(
        now, feeder.revision, feeder.batch, found, _one(operator, feeder).of_state
    )
    save_inspection(operator.database, feeder.id, inspection)


def _one(operator: Operator, feeder: FeederState) -> FeederHealth:
    return next(_healths(operator, [(feeder, operator.status.feeder(feeder))]))


def _healths(
    operator: Operator, feeders: Sequence[tuple[FeederState, FeederStatus]]
) -> Iterator[FeederHealth]:
    database, now = operator.database, operator.clock.now()
    since, ids = heard_since(operator, now), [feeder.id for feeder, _ in feeders]
    whole = [feeder.id for feeder, status in feeders if agents.needs_every_tick(status)]
    ticks = agents.ticks_of_note(database, since, ids, whole)
    voltages, inspections = voltage_ranges(database, ids, since), load_inspections(database, ids)
    for feeder, status in feeders:
        model, own = operator.feeders.model(feeder), ticks.get(feeder.id, [])
        found = agents.episode_findings(own, model.objective.voltage_band_pu, since, now)
        not_following = {finding.name for finding in found if finding.kind == "not-following"}
        of_state = [*design_findings(status, model, now)]
        of_state += agents.fleet_findings(status, model, own, not_following, now)
        last = inspections.get(feeder.id)
        if last:
            of_state = _dated(of_state, last.of_state)
            found += last.of_readings
        if last is None or abs(now - last.at) > _OVERDUE:
            found.append(Finding("unchecked", "feeder", feeder.name, last.at if last else now))
        alerts = as_alerts(feeder.name, is_simulated(model), found + of_state)
        yield FeederHealth(status, model, voltages.get(feeder.id), now, alerts, of_state)


def _dated(findings: Iterable[Finding], earlier: Iterable[Finding]) -> list[Finding]:
    """One that was there at the last inspection began no later than it did then."""
    began = {one[:3]: one.since for one in earlier}
    return [one._replace(since=min(one.since, began.get(one[:3], one.since))) for one in findings]
