"""Deleting what is old, so that the database levels off.

Age counts from arrival, so history that was sent today is kept as long as today's readings.
It counts only the hours in which designs ran, so a clock that jumps ahead ages nothing.
"""

import math
from datetime import datetime, timedelta

import sqlalchemy as sa

from operator_service._records import UNFINISHED
from operator_service._settings import Settings
from operator_service._store.blocks import hour_of
from operator_service._store.database import Database
from operator_service._store.designs import period_start
from operator_service._store.feeders import lock_feeder
from operator_service._store.rows import HOUR_S
from operator_service._store.schema import (
    blocks,
    designs,
    feeder_files,
    feeders,
    metadata,
    rules,
    running_times,
    tick_blocks,
)
from shared._lockstep import EPOCH

_BLOCKS_AT_ONCE = 100  # keeps the write lock short when much is due


def prune(
    database: Database, settings: Settings, feeder_id: int, now: datetime, needed_from: datetime
) -> None:
    """Readings from `needed_from` on stay, as do those that a stored design has read."""
    step_s = max(HOUR_S, settings.design_period_s)
    with database.write() as connection:
        note = database.upsert(running_times).values(start=period_start(now, step_s))
        connection.execute(note.on_conflict_do_nothing())

    def ago(days: float) -> datetime:
        start, steps = running_times.c.start, math.ceil(days * 24 * HOUR_S / step_s)
        query = sa.select(start).where(start <= now).order_by(start.desc()).offset(steps).limit(1)
        with database.read() as connection:
            return min(connection.scalar(query) or EPOCH, now - timedelta(days=days))

    _prune_designs(database, feeder_id, ago(settings.keep_designs_days))
    _prune_telemetry(database, feeder_id, ago(settings.keep_telemetry_days))
    cutoff = ago(settings.keep_readings_days)
    was_read = sa.exists().where(
        designs.c.feeder_id == feeder_id,
        blocks.c.hour.between(designs.c.first_hour, designs.c.last_hour),
    )
    with database.write() as connection:
        connection.execute(
            blocks.delete().where(
                blocks.c.feeder_id == feeder_id,
                blocks.c.hour < hour_of(min(cutoff, needed_from)),
                blocks.c.received_at < cutoff,
                ~was_read,
            )
        )


def erase(connection: sa.Connection, feeder_id: int) -> None:
    """Delete a feeder with all that is stored about it. Its id is never used again."""
    its_designs = sa.select(designs.c.id).filter_by(feeder_id=feeder_id)
    connection.execute(rules.delete().where(rules.c.design_id.in_(its_designs)))
    for table in metadata.sorted_tables:
        if "feeder_id" in table.c:
            connection.execute(table.delete().filter_by(feeder_id=feeder_id))
    connection.execute(feeders.delete().filter_by(id=feeder_id))


def _prune_designs(database: Database, feeder_id: int, cutoff: datetime) -> None:
    with database.write() as connection:
        feeder = lock_feeder(connection, feeder_id)
        mine = designs.c.feeder_id == feeder_id
        old = (designs.c.created_at < cutoff) & designs.c.status.not_in(UNFINISHED)
        old &= designs.c.id.not_in([feeder.design_id or 0, feeder.rules_id or 0])
        restored = sa.select(designs.c.restores).where(mine, ~old, designs.c.restores.is_not(None))
        due = sa.select(designs.c.id).where(
            mine, old, designs.c.id.not_in(restored.correlate(None))
        )
        connection.execute(rules.delete().where(rules.c.design_id.in_(due)))
        connection.execute(designs.delete().where(designs.c.id.in_(due.correlate(None))))
        in_use = sa.exists().where(mine, designs.c.feeder_revision == feeder_files.c.revision)
        connection.execute(
            feeder_files.delete().where(
                feeder_files.c.feeder_id == feeder_id,
                feeder_files.c.revision < feeder.revision - 1,
                feeder_files.c.created_at < cutoff,
                ~in_use,
            )
        )


def _prune_telemetry(database: Database, feeder_id: int, cutoff: datetime) -> None:
    old = sa.select(tick_blocks.c.id).filter_by(feeder_id=feeder_id, settled=True)
    due = old.where(tick_blocks.c.received_at < cutoff).limit(_BLOCKS_AT_ONCE)
    while True:
        with database.read() as connection:
            ids = connection.scalars(due).all()
        if not ids:
            return
        with database.write() as connection:
            connection.execute(tick_blocks.delete().where(tick_blocks.c.id.in_(ids)))
