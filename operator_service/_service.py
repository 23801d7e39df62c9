"""The operator's stores and the admin's actions. Routes, commands and pages all come here."""

import logging
import threading
from datetime import datetime
from typing import Literal

import sqlalchemy as sa

from kernelvar._feeder import parse_feeder
from operator_service._errors import ConflictError
from operator_service._logs import log
from operator_service._records import DesignRecord, FeederStatus, Trigger
from operator_service._settings import Settings
from operator_service._stops import Stops
from operator_service._store import (
    AuditLog,
    Database,
    DesignStore,
    FeederStore,
    ReadingStore,
    RuleStore,
    SignalCache,
    StatusReader,
    TelemetryStore,
    TokenStore,
    erase,
    lock_feeder,
    record_action,
)
from shared._clock import Clock
from shared._errors import InputError
from shared._lockstep import EPOCH
from shared._times import parse_time

MAX_WAITING_DESIGNS = 10


class Operator:
    """Every method blocks on the database. `actor` is who the audit log will name."""

    def __init__(self, settings: Settings, clock: Clock) -> None:
        self.settings = settings
        self.clock = clock
        self.database = database = Database(settings.database_url)
        self.feeders = FeederStore(database, clock)
        self.stops = Stops(self.feeders)
        self.tokens = TokenStore(database, clock, self.feeders)
        self.readings = ReadingStore(database, clock)
        self.telemetry = TelemetryStore(database, clock, self.feeders)
        self.designs = DesignStore(database, clock, settings)
        self.rules = RuleStore(database, self.feeders)
        self.signals = SignalCache(database, self.feeders, may_lag=not settings.clock)
        self.audit = AuditLog(database)
        self.status = StatusReader(
            database, clock, settings, self.feeders, self.designs, self.telemetry
        )
        self.queue_changed = threading.Event()  # wakes this process's worker on SQLite

    def put_feeder(
        self, name: str, document: object, *, actor: str
    ) -> Literal["created", "changed", "unchanged"]:
        """Store a feeder file. A change ends any rollback and is designed for at once."""
        model = parse_feeder(document)
        with self.database.write() as connection:
            feeder, changed = self.feeders.save(connection, name, model, actor)
            if changed and feeder.batch:
                waiting = self.designs.unfinished(connection, feeder.id)
                if not any(design.status == "queued" for design in waiting):
                    self.queue_design(connection, feeder.id, "feeder-change", self.clock.now())
        if not changed:
            return "unchanged"
        self._announce("feeder stored", name, actor)
        return "created" if feeder.revision == 1 else "changed"

    def delete_feeder(self, name: str, *, actor: str) -> None:
        """Its tokens are revoked, so that none reaches a later feeder of the same name."""
        feeder = self.feeders.get(name)
        with self.database.write() as connection:
            if not lock_feeder(connection, feeder.id).stopped:
                raise ConflictError(
                    f"stop feeder {name!r} first, and let its agents fall back: "
                    "once it is deleted they can be told nothing"
                )
            self.tokens.revoke_for_feeder(connection, name, actor)
            self.database.allow_long_work(connection)
            erase(connection, feeder.id)
            record_action(connection, self.clock.now(), actor, "delete-feeder", name)
        self._announce("feeder deleted", name, actor)

    def design_now(self, name: str, when: str | None = None, *, actor: str) -> DesignRecord:
        """Queue a design from the readings before `when`: a time, "latest", or None for now.

        Publishing it ends any rollback.
        """
        feeder, now = self.feeders.get(name), self.clock.now()
        if when == "latest":
            at = self.readings.end(feeder.id, now)
        else:
            at = parse_time(when, self.feeders.model(feeder).timezone, "at") if when else None
        if at is not None and not EPOCH <= at <= now:
            raise InputError(f"at: must be from 1970 up to the present, {now.isoformat()}")
        with self.database.write() as connection:
            lock_feeder(connection, feeder.id)
            if len(self.designs.unfinished(connection, feeder.id)) >= MAX_WAITING_DESIGNS:
                raise ConflictError(
                    f"{MAX_WAITING_DESIGNS} designs of feeder {name!r} are waiting already: "
                    "is a worker running?"
                )
            design_id = self.queue_design(connection, feeder.id, "request", at or now)
            record_action(connection, now, actor, "design", name, design=design_id)
        self._announce("design requested", name, actor)
        return self.designs.get(feeder, design_id)

    def stop(self, name: str, *, actor: str) -> FeederStatus:
        """Send every agent to fallback. Designs go on, so that `resume` finds fresh rules."""
        feeder = self.feeders.get(name)
        self.stops.stop(feeder, actor)
        self._announce("feeder stopped", name, actor)
        return self.status.feeder(feeder)

    def resume(self, name: str, *, actor: str) -> FeederStatus:
        feeder = self.feeders.get(name)
        self.stops.resume(feeder, actor)
        self._announce("feeder resumed", name, actor)
        return self.status.feeder(feeder)

    def roll_back(self, name: str, design_id: int, *, actor: str) -> DesignRecord:
        """Publish an earlier design again. It stays until `design_now` or a changed feeder."""
        feeder = self.feeders.get(name)
        new_id = self.designs.roll_back(feeder, design_id, actor)
        self._announce("feeder rolled back", name, actor)
        return self.designs.get(feeder, new_id)

    def queue_design(
        self, connection: sa.Connection, feeder_id: int, trigger: Trigger, at: datetime
    ) -> int:
        design_id = self.designs.add(connection, feeder_id, trigger, at)
        if self.database.is_postgres:
            from operator_service._store.job_queue import defer

            defer(connection, feeder_id, design_id)
        return design_id

    def close(self) -> None:
        self.database.close()

    def _announce(self, event: str, feeder: str, actor: str) -> None:
        self.queue_changed.set()
        log(logging.INFO, event, feeder=feeder, actor=actor)
