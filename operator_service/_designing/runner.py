"""One design job from start to finish, whichever queue it came through."""

import logging
import threading
import time
from contextlib import suppress
from dataclasses import replace
from datetime import timedelta
from importlib.metadata import version
from typing import Any

import sqlalchemy as sa

from kernelvar._design import history_start
from operator_service._designing.availability import Availability, assess_availability
from operator_service._designing.compute import DesignInputs
from operator_service._designing.processes import DesignProcesses
from operator_service._errors import AbandonedError, DatabaseAwayError, FeederDeletedError
from operator_service._logs import log
from operator_service._service import Operator
from operator_service._store import FeederState, Outcome, blocks, prune

MAX_ATTEMPTS = 3


class DesignRunner:
    def __init__(self, operator: Operator, stop: threading.Event) -> None:
        self._operator = operator
        self._stop = stop
        self._processes = DesignProcesses(operator.settings)

    def run(self, design_id: int) -> None:
        """Finish this design, or raise `AbandonedError` or `DatabaseAwayError` to be run again."""
        if claim := self._operator.designs.claim(design_id):
            with suppress(FeederDeletedError):
                self._run(claim)

    def close(self) -> None:
        self._processes.close()

    def _run(self, claim: sa.Row[Any]) -> None:
        feeder = self._operator.feeders.by_id(claim.feeder_id)
        started = time.monotonic()
        try:
            outcome = self._attempt(claim, feeder)
        except (AbandonedError, DatabaseAwayError, FeederDeletedError):
            raise
        except Exception as error:
            log(logging.ERROR, "design crashed", exc_info=True, feeder=feeder.name)
            outcome = Outcome("failed", f"{type(error).__name__}: {error}")
        duration_s = round(time.monotonic() - started, 3)
        if recorded := self._operator.designs.finish(claim, outcome, duration_s):
            level = logging.INFO if recorded.status == "published" else logging.WARNING
            facts: dict[str, Any] = {
                "design": claim.id,
                "duration_s": duration_s,
                "cause": recorded.cause,
            }
            log(level, f"design {recorded.status}", feeder=feeder.name, **facts)

    def _attempt(self, claim: sa.Row[Any], feeder: FeederState) -> Outcome:
        operator = self._operator
        self._tidy(claim, feeder)
        feeder = operator.feeders.by_id(feeder.id)
        if claim.trigger == "schedule" and feeder.held_by is not None:
            return Outcome("held")
        if claim.attempt > MAX_ATTEMPTS:
            cause = (
                f"it was cut short {MAX_ATTEMPTS} times: is the worker short of memory, "
                "or was the database locked or away?"
            )
            return Outcome("failed", cause)
        availability = self._availability(feeder)
        operator.designs.update(
            claim,
            feeder_revision=feeder.revision,
            batch=feeder.batch,
            first_hour=blocks.hour_of(history_start(operator.feeders.model(feeder), claim.at)),
            last_hour=blocks.hour_of(claim.at),
            software=version("kernelvar"),
            **availability._asdict(),
        )
        inputs = DesignInputs(feeder.id, feeder.revision, feeder.batch, claim.at, availability)
        outcome = self._processes.run(inputs, lambda: self._still_wanted(claim))
        return self._with_hint(claim, feeder, outcome) if outcome.status == "refused" else outcome

    def _tidy(self, claim: sa.Row[Any], feeder: FeederState) -> None:
        """Every feeder has a job each period, and only one at a time, so upkeep is done here."""
        operator = self._operator
        now = operator.clock.now()
        operator.telemetry.pack(feeder.id)
        blocks.merge(operator.database, feeder.id)
        needed_from = history_start(operator.feeders.model(feeder), claim.at)
        prune(operator.database, operator.settings, feeder.id, now, needed_from)

    def _availability(self, feeder: FeederState) -> Availability:
        operator = self._operator
        now, window = operator.clock.now(), timedelta(seconds=operator.settings.offline_after_s)
        current = operator.designs.row(feeder.design_id) if feeder.design_id else None
        return assess_availability(
            operator.feeders.model(feeder).agents,
            operator.telemetry.latest(feeder.id),
            operator.telemetry.received_since(feeder.id, now - window),
            current.left_out if current else {},
            now,
            window,
        )

    def _still_wanted(self, claim: sa.Row[Any]) -> bool:
        if self._stop.is_set():
            return False
        design = self._operator.designs.row(claim.id)
        return design is not None and (design.attempt, design.status) == (claim.attempt, "running")

    def _with_hint(self, claim: sa.Row[Any], feeder: FeederState, refusal: Outcome) -> Outcome:
        """Say what to do when all the readings are history."""
        newest = self._operator.readings.end(feeder.id, self._operator.clock.now())
        if newest is None:
            return replace(refusal, cause=f"{refusal.cause}. No readings have been sent")
        max_age_minutes = self._operator.feeders.model(feeder).design.max_data_age_minutes
        if claim.at - newest <= timedelta(minutes=max_age_minutes):
            return refusal
        cause = (
            f"{refusal.cause}. The readings are too old: they end at {newest.isoformat()}. "
            'To design from them all the same, ask with {"at": "latest"} or --at latest'
        )
        return replace(refusal, cause=cause)
