"""The table of measurements: one block for each batch and hour, until `merge` joins them.

Storing a batch is then one insert, and a week of readings is 168 rows however many sites
there are.
"""

from collections.abc import Iterable, Sequence
from datetime import datetime, timedelta
from typing import Any, NamedTuple

import sqlalchemy as sa

from operator_service._errors import FeederDeletedError
from operator_service._store.database import Database
from operator_service._store.rows import HOUR_S, Kind, Rows, concatenate, decode, encode
from operator_service._store.schema import blocks, feeders

_IDS_AT_ONCE = 5000
_OF_KIND = sa.and_(
    blocks.c.feeder_id == sa.bindparam("feeder_id"), blocks.c.kind == sa.bindparam("kind")
)
_IN_HOURS = blocks.c.hour.between(sa.bindparam("first"), sa.bindparam("last"))
_LOAD = sa.select(blocks.c.data, blocks.c.batch, blocks.c.received_at).where(
    _OF_KIND, _IN_HOURS, blocks.c.batch > sa.bindparam("after")
)
_NEWEST_HOUR = sa.select(sa.func.max(blocks.c.hour)).where(
    _OF_KIND, blocks.c.hour <= sa.bindparam("last")
)
_NEWEST = sa.bindparam("newest", type_=feeders.c.newest_reading.type)
_LATEST = sa.bindparam("latest", type_=feeders.c.newest_reading.type)
_CLOCKS_DIFFER = timedelta(minutes=2)  # a reading beyond that was stored under a wrong clock
_NEXT_BATCH = (
    feeders.update()
    .where(feeders.c.id == sa.bindparam("feeder_id"))
    .values(
        batch=feeders.c.batch + 1,
        newest_reading=sa.case(
            (feeders.c.newest_reading.between(_NEWEST, _LATEST), feeders.c.newest_reading),
            else_=sa.func.coalesce(_NEWEST, feeders.c.newest_reading),
        ),
    )
    .returning(feeders.c.batch)
)
_INSERT = blocks.insert().inline()


class Block(NamedTuple):
    kind: Kind
    hour: int
    data: bytes


def hour_of(time: datetime) -> int:
    return int(time.timestamp() // HOUR_S)


def pack(*tables: Rows, tightly: bool = False) -> list[Block]:
    return [
        Block(rows.kind, hour, encode(part, tightly=tightly))
        for rows in tables
        for hour, part in rows.by_hour()
    ]


def append(
    connection: sa.Connection,
    feeder_id: int,
    packed: Iterable[Block],
    now: datetime,
    newest_reading: datetime | None = None,
) -> None:
    """Store one batch. Counting it locks the feeder, so batches commit in their numbers' order."""
    times = {"newest": newest_reading, "latest": now + _CLOCKS_DIFFER}
    batch = connection.scalar(_NEXT_BATCH, {"feeder_id": feeder_id, **times})
    if batch is None:
        raise FeederDeletedError
    common = {"feeder_id": feeder_id, "batch": batch, "received_at": now}
    connection.execute(_INSERT, [common | block._asdict() for block in packed])


def load(connection: sa.Connection, feeder_id: int, kind: Kind, first: int, last: int) -> Rows:
    """Every row of these hours."""
    found = arrivals(connection, feeder_id, kind, first, last)
    return concatenate(kind, [rows for rows, _ in found])


def arrivals(
    connection: sa.Connection, feeder_id: int, kind: Kind, first: int, last: int, *, after: int = 0
) -> list[tuple[Rows, datetime]]:
    """These hours' blocks that hold a batch later than `after`, and when each one's last came."""
    span = {"feeder_id": feeder_id, "kind": kind, "first": first, "last": last, "after": after}
    found = connection.execute(_LOAD, span).all()
    return [(decode(kind, data, batch), received_at) for data, batch, received_at in found]


def hours_from(
    connection: sa.Connection, feeder_id: int, kind: Kind, first: int, last: int, limit: int
) -> Sequence[int]:
    """The first hours of this span that hold anything."""
    query = sa.select(blocks.c.hour).where(_OF_KIND, _IN_HOURS).distinct().order_by("hour")
    span = {"feeder_id": feeder_id, "kind": kind, "first": first, "last": last}
    return connection.scalars(query.limit(limit), span).all()


def newest_hour(connection: sa.Connection, feeder_id: int, kind: Kind, last: int) -> int | None:
    hour: int | None = connection.scalar(
        _NEWEST_HOUR, {"feeder_id": feeder_id, "kind": kind, "last": last}
    )
    return hour


def merge(database: Database, feeder_id: int) -> None:
    """Leave one block for each hour, without what was merely sent again."""
    scattered = (
        sa.select(blocks.c.kind, blocks.c.hour)
        .filter_by(feeder_id=feeder_id)
        .group_by(blocks.c.kind, blocks.c.hour)
        .having(sa.func.count() > 1)
    )
    with database.read() as connection:
        hours = connection.execute(scattered).all()
    for kind, hour in hours:
        _merge_hour(database, {"feeder_id": feeder_id, "kind": kind, "hour": hour})


def _merge_hour(database: Database, key: dict[str, Any]) -> None:
    with database.read() as connection:
        found = connection.execute(blocks.select().filter_by(**key)).all()
    if len(found) < 2:
        return
    parts = [decode(block.kind, block.data, block.batch) for block in found]
    merged = key | {
        "batch": max(block.batch for block in found),
        "received_at": max(block.received_at for block in found),
        "data": encode(concatenate(key["kind"], parts).without_repeats(), tightly=True),
    }
    # If two merges meet, both results stay. They agree, and the next merge joins them.
    with database.write() as connection:
        delete(connection, blocks, [block.id for block in found])
        connection.execute(_INSERT, merged)


def delete(connection: sa.Connection, table: sa.Table, ids: Sequence[int]) -> None:
    for start in range(0, len(ids), _IDS_AT_ONCE):
        connection.execute(table.delete().where(table.c.id.in_(ids[start : start + _IDS_AT_ONCE])))
