"""The table of ticks: one block for each request and hour, until `pack` joins them."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from datetime import datetime
from typing import Any

import numpy as np
import sqlalchemy as sa

from operator_service._store import blocks, ticks
from operator_service._store.database import Database
from operator_service._store.feeders import lock_feeder
from operator_service._store.schema import microseconds, tick_blocks
from operator_service._store.ticks import HOUR_US, Ticks
from shared._messages import Telemetry

_LAST_HOUR = 2**31 - 1

INSERT = tick_blocks.insert().inline()
_OF_FEEDER = tick_blocks.c.feeder_id == sa.bindparam("feeder_id")
_HOURS = sa.select(tick_blocks.c.hour).where(_OF_FEEDER).distinct().order_by(tick_blocks.c.hour)
# The earliest arrival comes first, and so counts if a tick was sent again.
_OF_HOUR = (
    sa.select(*tick_blocks.c["id", "settled", "received_at", "data"])
    .where(_OF_FEEDER, tick_blocks.c.hour == sa.bindparam("hour"))
    .order_by(tick_blocks.c.settled.desc(), tick_blocks.c.id)
)


def arrival(
    feeder_id: int, site: str, sent: Sequence[Telemetry], now: datetime
) -> list[dict[str, Any]]:
    """The rows to `INSERT`."""
    by_hour, now_us = defaultdict(list), microseconds(now)
    for tick in sent:
        row = ticks.as_row(tick, site, now_us)
        by_hour[row[0] // HOUR_US].append(row)
    common = {"feeder_id": feeder_id, "settled": False, "received_at": now}
    return [
        common | {"hour": hour, "data": ticks.encode_quickly(own)} for hour, own in by_hour.items()
    ]


def by_hour(
    database: Database, feeder_id: int, start: datetime | None, end: datetime | None
) -> Iterator[Ticks]:
    """The ticks from `start` up to `end`, by time and site, an hour at a time."""
    start_us = 0 if start is None else microseconds(start)
    end_us = _LAST_HOUR * HOUR_US if end is None else microseconds(end)
    span = tick_blocks.c.hour.between(start_us // HOUR_US, end_us // HOUR_US)
    for found in _hours(database, feeder_id, span):
        yield found[(found["time"] >= start_us) & (found["time"] < end_us)]


def received_since(database: Database, feeder_id: int, since: datetime) -> Iterator[Ticks]:
    for found in _hours(database, feeder_id, tick_blocks.c.received_at >= since):
        yield found[found["received_at"] >= microseconds(since)]


def pack(database: Database, feeder_id: int, now: datetime) -> None:
    """Leave one block for each hour, and put the new measurements beside the readings.

    There designs read them fast and repeatably. One transaction does both, so each is copied once.
    """
    with database.read() as connection:
        query = _HOURS.where(~tick_blocks.c.settled)
        hours = connection.scalars(query, {"feeder_id": feeder_id}).all()
    for hour in hours:
        _pack_hour(database, feeder_id, hour, now)


def _hours(database: Database, feeder_id: int, which: sa.ColumnElement[bool]) -> Iterator[Ticks]:
    """All the ticks of each hour that has such a block."""
    with database.read() as connection:
        hours = connection.scalars(_HOURS.where(which), {"feeder_id": feeder_id}).all()
    for hour in hours:
        yield ticks.decode(block.data for block in _load(database, feeder_id, hour))


def _load(database: Database, feeder_id: int, hour: int) -> Sequence[sa.Row[Any]]:
    with database.read() as connection:
        return connection.execute(_OF_HOUR, {"feeder_id": feeder_id, "hour": hour}).all()


def _pack_hour(database: Database, feeder_id: int, hour: int, now: datetime) -> None:
    key = {"feeder_id": feeder_id, "hour": hour, "settled": True}
    found = _load(database, feeder_id, hour)
    settled = [block for block in found if block.settled]
    if len(settled) == len(found):
        return
    known = ticks.decode(block.data for block in settled)
    new = ticks.without(ticks.decode(block.data for block in found[len(settled) :]), known)
    copies = blocks.pack(ticks.measurements(new).current(), tightly=True)
    data = ticks.encode(np.concatenate([known, new]))
    with database.write() as connection:
        lock_feeder(connection, feeder_id)
        standing = connection.scalars(sa.select(tick_blocks.c.id).filter_by(**key)).all()
        if standing != [block.id for block in settled]:
            return  # another worker was quicker
        blocks.delete(connection, tick_blocks, [block.id for block in found])
        received_at = max(block.received_at for block in found)
        connection.execute(INSERT, key | {"received_at": received_at, "data": data})
        if copies:
            blocks.append(connection, feeder_id, copies, now)
