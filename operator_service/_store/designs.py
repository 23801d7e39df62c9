"""Design records, from queued to finished, and the publication of their rules."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from typing import Any, Literal

import sqlalchemy as sa

from operator_service._errors import AbandonedError, ConflictError, NotFoundError
from operator_service._records import UNFINISHED, DesignRecord, Trigger
from operator_service._settings import Settings
from operator_service._store.audit import record_action
from operator_service._store.database import Database
from operator_service._store.feeders import FeederState, lock_feeder, update_feeder
from operator_service._store.meters import save_ranges
from operator_service._store.rules import StoredRule
from operator_service._store.schema import designs, feeders, rules
from shared._clock import Clock
from shared._lockstep import EPOCH

_RECORDS = sa.select(
    feeders.c.name.label("feeder"),
    *(designs.c[name] for name in DesignRecord.model_fields if name != "feeder"),
).join_from(designs, feeders, feeders.c.id == designs.c.feeder_id)
_DESCRIBE_RULES = (
    *("at", "feeder_revision", "software", "report", "calibration"),
    *("left_out", "shadow", "without_load_meter", "without_voltage"),
)
_DESCRIBE_OUTCOME = ("status", "cause", "report", "calibration")


@dataclass(frozen=True)
class Outcome:
    status: Literal["published", "refused", "failed", "held"]  # held: renew a rollback's rules
    cause: str | None = None
    rules: Mapping[str, StoredRule] = field(default_factory=dict)
    report: dict[str, Any] | None = None
    calibration: dict[str, Any] | None = None  # a refused design may have one too
    ranges: str | None = None  # the meters' plausible ranges, packed


def period_start(time: datetime, period_s: int) -> datetime:
    return time - (time - EPOCH) % timedelta(seconds=period_s)


def design_row(connection: sa.Connection, design_id: int) -> sa.Row[Any] | None:
    return connection.execute(designs.select().filter_by(id=design_id)).first()


class DesignStore:
    def __init__(self, database: Database, clock: Clock, settings: Settings) -> None:
        self._database = database
        self._clock = clock
        self._settings = settings

    def get(self, feeder: FeederState, design_id: int) -> DesignRecord:
        found = self._records(_RECORDS.where(designs.c.id == design_id, feeders.c.id == feeder.id))
        if not found:
            raise NotFoundError(f"feeder {feeder.name!r} has no design {design_id}")
        return found[0]

    def by_ids(self, ids: Collection[int]) -> dict[int, DesignRecord]:
        return {found.id: found for found in self._records(_RECORDS.where(designs.c.id.in_(ids)))}

    def history(
        self, feeder: FeederState, *, before: int | None = None, limit: int = 100
    ) -> list[DesignRecord]:
        """Newest first."""
        query = _RECORDS.where(designs.c.feeder_id == feeder.id)
        if before is not None:
            query = query.where(designs.c.id < before)
        return self._records(query.order_by(designs.c.id.desc()).limit(limit))

    def row(self, design_id: int) -> sa.Row[Any] | None:
        with self._database.read() as connection:
            return design_row(connection, design_id)

    def unfinished(self, connection: sa.Connection, feeder_id: int | None = None) -> list[Any]:
        """The id, feeder_id and status of each, oldest first."""
        query = sa.select(designs.c.id, designs.c.feeder_id, designs.c.status).order_by("id")
        if feeder_id is not None:
            query = query.where(designs.c.feeder_id == feeder_id)
        return list(connection.execute(query.where(designs.c.status.in_(UNFINISHED))))

    def add(self, connection: sa.Connection, feeder_id: int, trigger: Trigger, at: datetime) -> int:
        row = {"feeder_id": feeder_id, "trigger": trigger, "status": "queued", "at": at}
        insert = designs.insert().values(created_at=self._clock.now(), **row)
        return int(connection.execute(insert.returning(designs.c.id)).scalar_one())

    def claim(self, design_id: int) -> sa.Row[Any] | None:
        """Begin the next attempt, which voids any that is still running. None if it is finished."""
        update = designs.update().where(designs.c.id == design_id, designs.c.status.in_(UNFINISHED))
        update = update.values(status="running", attempt=designs.c.attempt + 1)
        with self._database.write() as connection:
            return connection.execute(update.returning(designs)).first()

    def update(self, claim: sa.Row[Any], **values: Any) -> None:
        with self._database.write() as connection:
            connection.execute(_update_claimed(claim).values(**values))

    def finish(self, claim: sa.Row[Any], outcome: Outcome, duration_s: float) -> Outcome | None:
        """Record the outcome and publish its rules, all or nothing. None if the claim is void."""
        now = self._clock.now()
        with self._database.write() as connection:
            feeder = lock_feeder(connection, claim.feeder_id)
            finish = _update_claimed(claim).values(finished_at=now, duration_s=duration_s)
            design = connection.execute(finish.returning(designs)).first()
            if design is None:
                return None
            if outcome.status == "held" and feeder.held_by is not None:
                source = connection.execute(designs.select().filter_by(id=feeder.rules_id)).one()
                self._publish_again(connection, feeder, design.id, source, feeder.held_by)
                return Outcome("published")
            if outcome.status == "held":
                raise AbandonedError  # the rollback has just ended, so there is a design to make
            if outcome.status == "published" and (cause := _overtaken(design, feeder)):
                outcome = replace(outcome, status="refused", cause=cause, rules={})
            result = {name: getattr(outcome, name) for name in _DESCRIBE_OUTCOME}
            connection.execute(designs.update().filter_by(id=design.id).values(**result))
            update_feeder(connection, feeder.id, **{outcome.status: feeders.c[outcome.status] + 1})
            if outcome.status == "published":
                stored = [
                    {"design_id": design.id, "site": site, **rule._asdict()}
                    for site, rule in outcome.rules.items()
                ]
                connection.execute(rules.insert(), stored)
                if outcome.ranges:
                    save_ranges(connection, feeder.id, design.feeder_revision, outcome.ranges)
                # Rules asked for by hand run from now on, however old the time that they are for.
                since = design.at if design.trigger == "schedule" else max(design.at, now)
                self._publish(connection, feeder, design.id, design.id, design.at, since, None)
                if design.trigger != "schedule":
                    self._count_for_period(connection, feeder.id, design.created_at)
        return outcome

    def roll_back(self, feeder: FeederState, design_id: int, actor: str) -> int:
        """Publish an earlier design's rules again, and hold them against the schedule."""
        with self._database.write() as connection:
            feeder = lock_feeder(connection, feeder.id)
            source = design_row(connection, design_id)
            if source is not None and source.restores is not None:
                source = design_row(connection, source.restores)
            if source is None or source.feeder_id != feeder.id:
                raise NotFoundError(f"feeder {feeder.name!r} has no design {design_id}")
            if source.status != "published":
                raise ConflictError(f"design {design_id} has no rules: it is {source.status}")
            new_id = self.add(connection, feeder.id, "rollback", source.at)
            self._publish_again(connection, feeder, new_id, source, held_by=new_id)
            now = self._clock.now()
            record_action(connection, now, actor, "rollback", feeder.name, design=source.id)
        return new_id

    def _publish_again(
        self,
        connection: sa.Connection,
        feeder: FeederState,
        design_id: int,
        source: sa.Row[Any],
        held_by: int,
    ) -> None:
        now = self._clock.now()
        connection.execute(
            designs.update()
            .filter_by(id=design_id)
            .values(status="published", finished_at=now, restores=source.id)
            .values({name: getattr(source, name) for name in _DESCRIBE_RULES})
        )
        self._publish(connection, feeder, design_id, source.id, now, now, held_by)

    def _publish(
        self,
        connection: sa.Connection,
        feeder: FeederState,
        design_id: int,
        rules_id: int,
        valid_from: datetime,
        running_from: datetime,
        held_by: int | None,
    ) -> None:
        stamp = {
            "version": next_version(feeder.version, self._clock.now()),
            "valid_from": valid_from,
            "valid_until": running_from + self._settings.rule_validity,
        }
        connection.execute(designs.update().filter_by(id=design_id).values(**stamp))
        update_feeder(
            connection, feeder.id, design_id=design_id, rules_id=rules_id, held_by=held_by, **stamp
        )

    def _count_for_period(self, connection: sa.Connection, feeder_id: int, time: datetime) -> None:
        """The schedule would replace these rules with rules from older readings."""
        period = period_start(time, self._settings.design_period_s)
        due = feeders.c.scheduled_for.is_(None) | (feeders.c.scheduled_for < period)
        update = feeders.update().where(feeders.c.id == feeder_id, due)
        connection.execute(update.values(scheduled_for=period))

    def _records(self, query: sa.Select[Any]) -> list[DesignRecord]:
        with self._database.read() as connection:
            return [DesignRecord(**row) for row in connection.execute(query).mappings()]


def next_version(previous: int | None, now: datetime) -> int:
    """Tied to the clock, so that it also exceeds the versions that a restored backup has lost."""
    return max((previous or 0) + 1, int(now.timestamp()))


def _update_claimed(claim: sa.Row[Any]) -> sa.Update:
    return designs.update().filter_by(id=claim.id, attempt=claim.attempt, status="running")


def _overtaken(design: sa.Row[Any], feeder: FeederState) -> str | None:
    if design.feeder_revision != feeder.revision:
        return "the feeder file changed while it was being designed"
    if feeder.held_by is not None and (feeder.held_by > design.id or design.trigger == "schedule"):
        return "the feeder was rolled back while it was being designed"
    return None
