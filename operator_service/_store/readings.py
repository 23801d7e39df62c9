"""Storing readings, and reading them back."""

import math
from collections.abc import Mapping
from datetime import UTC, datetime, timedelta
from typing import Any, NamedTuple

import numpy as np

from kernelvar._feeder import Feeder
from kernelvar._readings import Readings, readings_from_frame
from operator_service._store import blocks
from operator_service._store.database import Database
from operator_service._store.feeders import FeederState
from operator_service._store.rows import (
    FIELDS,
    HOUR_S,
    METER_COLUMN,
    Kind,
    Rows,
    concatenate,
    from_frame,
)
from shared._clock import Clock
from shared._lockstep import EPOCH

MAX_FUTURE = timedelta(hours=1)
MAX_AHEAD_S = 300  # a reading that is dated further ahead of its arrival shows a wrong clock
_END_OF_TIME_S = 2**38


class Position(NamedTuple):
    """A row's place in the order of time, meter and interval."""

    time_s: int
    meter: str
    interval_s: int


def _as_readings(feeder: Feeder, tables: Mapping[Kind, Rows]) -> Readings:
    """Stored rows for the library, less those of the meters that the feeder has lost."""
    frames = {kind: rows.frame() for kind, rows in tables.items() if len(rows)}
    return readings_from_frame(
        frames.get("site"),
        feeder,
        flows=frames.get("flow"),
        telemetry=frames.get("telemetry"),
        voltages=frames.get("voltage"),
        skip_unknown=True,
    )


class ReadingStore:
    def __init__(self, database: Database, clock: Clock) -> None:
        self._database = database
        self._clock = clock

    def add(self, feeder: FeederState, readings: Readings) -> list[Rows]:
        """Store all or nothing. A field that is sent again replaces the earlier value."""
        tables = [
            from_frame("site", readings.sites),
            from_frame("flow", readings.flows),
            from_frame("voltage", readings.voltages),
        ]
        if not (tables := [rows for rows in tables if rows]):
            return []
        packed, now = blocks.pack(*tables), self._clock.now()
        times = np.concatenate([rows.time_s for rows in tables])
        times = times[times <= now.timestamp() + MAX_AHEAD_S]
        newest = min(datetime.fromtimestamp(int(times.max()), UTC), now) if len(times) else None
        with self._database.write() as connection:
            blocks.append(connection, feeder.id, packed, now, newest)
        return tables

    def end(self, feeder_id: int, now: datetime) -> datetime | None:
        """When the newest reading of a site ends, or `now` if that is sooner. None without any."""
        with self._database.read() as connection:
            hour = blocks.newest_hour(connection, feeder_id, "site", blocks.hour_of(now))
            if hour is None:
                return None
            rows = blocks.load(connection, feeder_id, "site", hour, hour)
        end_s = int((rows.time_s + np.maximum(rows.interval_s, 60)).max(initial=hour * HOUR_S))
        return min(datetime.fromtimestamp(end_s, UTC), now)

    def load(
        self, feeder_id: int, model: Feeder, start: datetime, end: datetime, batch: int
    ) -> Readings:
        """Readings and telemetry from `start` up to `end`, as they stood after batch `batch`."""
        tables = {}
        with self._database.read() as connection:
            for kind in FIELDS:
                hours = blocks.hour_of(start), blocks.hour_of(end)
                rows = blocks.load(connection, feeder_id, kind, *hours)
                wanted = (rows.time_s >= start.timestamp()) & (rows.time_s < end.timestamp())
                tables[kind] = rows.take(wanted & (rows.batch <= batch)).current()
        return _as_readings(model, tables)

    def page(
        self,
        feeder: FeederState,
        kind: Kind,
        *,
        start: datetime | None,
        end: datetime | None,
        meter: str | None,
        after: Position | None,
        limit: int,
    ) -> tuple[list[dict[str, Any]], Position | None]:
        """Up to `limit` rows as they are sent, and the last one's position if more follow."""
        start_s = 0 if start is None else math.ceil((start - EPOCH).total_seconds())
        start_s = max(start_s, 0, after.time_s if after else 0)
        end_s = _END_OF_TIME_S if end is None else math.ceil((end - EPOCH).total_seconds())
        first, last = start_s // HOUR_S, end_s // HOUR_S
        parts: list[Rows] = []
        with self._database.read() as connection:
            while sum(map(len, parts)) <= limit and (
                hours := blocks.hours_from(
                    connection, feeder.id, kind, first, last, min(2 ** len(parts), 64)
                )
            ):
                rows = blocks.load(connection, feeder.id, kind, hours[0], hours[-1]).current()
                names = np.array(rows.names, dtype=object)[rows.meter]
                wanted = (rows.time_s >= start_s) & (rows.time_s < end_s)
                if meter is not None:
                    wanted &= names == meter
                if after is not None:
                    longer = (names == after.meter) & (rows.interval_s > after.interval_s)
                    wanted &= (rows.time_s > after.time_s) | (names > after.meter) | longer
                parts.append(rows.take(wanted))
                first = hours[-1] + 1
        found = concatenate(kind, parts)
        if len(found) <= limit:
            return _as_sent(found), None
        time_s, index, interval_s, _ = found.keys[:, limit - 1].tolist()
        return _as_sent(found.take(slice(limit))), Position(time_s, found.names[index], interval_s)


def _as_sent(rows: Rows) -> list[dict[str, Any]]:
    times = np.datetime_as_string(rows.time_s.astype("datetime64[s]"), timezone="UTC").tolist()
    fields, meter_column = FIELDS[rows.kind], METER_COLUMN[rows.kind]
    documents = []
    for time, (_, meter, interval_s, _), values in zip(
        times, rows.keys.T.tolist(), rows.values.T.tolist(), strict=True
    ):
        document = {"time": time, meter_column: rows.names[meter]}
        document.update(pair for pair in zip(fields, values, strict=True) if pair[1] == pair[1])
        if interval_s:
            document["interval_s"] = interval_s
        documents.append(document)
    return documents
