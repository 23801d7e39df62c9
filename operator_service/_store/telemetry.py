"""What agents report: every tick for a while, and each inverter's latest for good."""

from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import Any, NamedTuple

import numpy as np
import sqlalchemy as sa

from operator_service._records import SiteTelemetry
from operator_service._store import blocks
from operator_service._store.database import Database
from operator_service._store.feeders import FeederState, FeederStore, update_feeder
from operator_service._store.rows import FIELDS, Rows
from operator_service._store.schema import EPOCH, feeders, latest_telemetry, telemetry
from operator_service._store.spells import Spells, advance, as_spells
from shared._clock import Clock
from shared._wire import Telemetry

# Covers a write that was under way during the last copy, and clocks that differ between hosts.
_COPY_OVERLAP = timedelta(minutes=2)
_TICKS_AT_ONCE = 100_000  # bounds the memory of a copy that has days to catch up on
_TICK_FIELDS = [name for name in Telemetry.model_fields if name in telemetry.c]


class Report(NamedTuple):
    """One request's ticks."""

    feeder_id: int
    revision: int  # of the feeder file, whose band and ratings they are judged by
    site: str
    ticks: Sequence[Telemetry]


def _measurements(table: sa.Table) -> sa.Select[Any]:
    microseconds = sa.type_coerce(table.c.time, sa.BigInteger)
    columns = [table.c.site, microseconds, *(table.c[name] for name in FIELDS["telemetry"])]
    return sa.select(*columns).where(table.c.feeder_id == sa.bindparam("feeder_id"))


_LATEST_MEASUREMENTS = _measurements(latest_telemetry)
_MEASUREMENTS_AFTER = _measurements(telemetry).where(
    telemetry.c.received_at > sa.bindparam("after")
)

_BEFORE = sa.select(
    *latest_telemetry.c["feeder_id", "site", "time", "received_at", "setpoint_kvar", "spells"]
).where(
    sa.tuple_(*latest_telemetry.primary_key).in_(sa.bindparam("keys", expanding=True)),
    # Without these two, SQLite would look for the pairs in the whole table.
    latest_telemetry.c.feeder_id.in_(sa.bindparam("feeder_ids", expanding=True)),
    latest_telemetry.c.site.in_(sa.bindparam("sites", expanding=True)),
)


def _as_rows(found: Sequence[Sequence[Any]]) -> Rows:
    names, meter = np.unique(np.array([row[0] for row in found], object), return_inverse=True)
    keys = np.zeros((4, len(found)), dtype=np.int64)
    keys[0], keys[1] = [row[1] // 1_000_000 for row in found], meter
    values = np.array([row[2:] for row in found], dtype=np.float64)
    values = values.reshape(len(found), len(FIELDS["telemetry"])).T
    return Rows("telemetry", tuple(names), keys, values).take(
        np.flatnonzero(~np.isnan(values).all(axis=0))
    )


def latest_measurements(connection: sa.Connection, feeder_id: int) -> Rows:
    return _as_rows(connection.execute(_LATEST_MEASUREMENTS, {"feeder_id": feeder_id}).all())


def as_tick(row: sa.Row[Any]) -> Telemetry:
    return Telemetry(**{name: getattr(row, name) for name in _TICK_FIELDS})


class TelemetryStore:
    def __init__(self, database: Database, clock: Clock, feeder_store: FeederStore) -> None:
        self._database = database
        self._feeders = feeder_store
        self._clock = clock
        self._insert = database.upsert(telemetry).on_conflict_do_nothing()
        latest = database.upsert(latest_telemetry)
        self._set_latest = latest.on_conflict_do_update(
            index_elements=["feeder_id", "site"],
            set_={name: latest.excluded[name] for name in ("received_at", "spells", *_TICK_FIELDS)},
            # A tick that was dated ahead of its arrival must not hide those that follow it.
            where=(latest.excluded.time >= latest_telemetry.c.time)
            | (latest.excluded.time > latest_telemetry.c.received_at),
        )

    def add(self, reports: Sequence[Report]) -> None:
        """Store several agents' reports in one transaction. A tick sent again is ignored."""
        now = self._clock.now()
        rows = [
            {name: getattr(tick, name) for name in _TICK_FIELDS}
            | {"feeder_id": report.feeder_id, "site": report.site, "received_at": now}
            for report in reports
            for tick in report.ticks
        ]
        if not rows:
            return
        # Every process takes its row locks in this order, so none can deadlock.
        rows.sort(key=lambda row: (row["feeder_id"], row["site"], row["time"]))
        newest = {(row["feeder_id"], row["site"]): row for row in rows}
        for key, spells in self._spells_after(reports, now).items():
            newest[key] = newest[key] | {"spells": spells or None}
        with self._database.write() as connection:
            connection.execute(self._insert, rows)
            connection.execute(self._set_latest, list(newest.values()))

    def _spells_after(
        self, reports: Sequence[Report], now: datetime
    ) -> dict[tuple[int, str], Spells]:
        ticks: dict[tuple[int, str], list[Telemetry]] = {}
        files = {}
        for feeder_id, revision, site, own in reports:
            if own:
                ticks.setdefault((feeder_id, site), []).extend(own)
                files[feeder_id, site] = feeder_id, revision
        models = {file: self._feeders.model_at(*file) for file in set(files.values())}
        inverters = {file: model.inverters for file, model in models.items()}
        feeder_ids, sites = (list(set(column)) for column in zip(*ticks, strict=True))
        with self._database.read() as connection:
            asked = {"keys": list(ticks), "feeder_ids": feeder_ids, "sites": sites}
            found = connection.execute(_BEFORE, asked)
            before = {(row.feeder_id, row.site): row for row in found}
        after = {}
        for key, file in files.items():
            last = before.get(key)
            spells, setpoint = (as_spells(last.spells), last.setpoint_kvar) if last else ({}, None)
            kva, band = inverters[file][key[1]].kva, models[file].objective.voltage_band_pu
            for tick in sorted(ticks[key], key=lambda tick: tick.time):
                if last is None or tick.time > min(last.time, last.received_at):
                    spells = advance(spells, tick, min(tick.time, now), setpoint, kva, band)
                    setpoint = tick.setpoint_kvar
            after[key] = spells
        return after

    def between(
        self,
        feeder: FeederState,
        start: datetime | None = None,
        end: datetime | None = None,
        *,
        site: str | None = None,
        after: tuple[datetime, str] | None = None,
        limit: int | None = None,
    ) -> list[SiteTelemetry]:
        """Ticks from `start` up to `end`, in the order of time and site."""
        time = telemetry.c.time
        query = sa.select(telemetry.c.site, *(telemetry.c[name] for name in _TICK_FIELDS))
        query = query.filter_by(feeder_id=feeder.id).order_by(time, telemetry.c.site).limit(limit)
        if start is not None:
            query = query.where(time >= start)
        if end is not None:
            query = query.where(time < end)
        if site is not None:
            query = query.filter_by(site=site)
        if after is not None:
            query = query.where(time >= after[0], (time > after[0]) | (telemetry.c.site > after[1]))
        with self._database.read() as connection:
            return [SiteTelemetry(**row) for row in connection.execute(query).mappings()]

    def latest(self, feeder_id: int) -> dict[str, sa.Row[Any]]:
        """Each inverter's newest tick, with its `received_at`."""
        query = latest_telemetry.select().filter_by(feeder_id=feeder_id)
        with self._database.read() as connection:
            return {row.site: row for row in connection.execute(query)}

    def received_since(self, feeder_id: int, since: datetime) -> Sequence[sa.Row[Any]]:
        """Ticks in the order of their arrival, with their `received_at`."""
        query = telemetry.select().filter_by(feeder_id=feeder_id).order_by("received_at", "time")
        with self._database.read() as connection:
            return connection.execute(query.where(telemetry.c.received_at >= since)).all()

    def copy_to_blocks(self, feeder_id: int) -> None:
        """Put new measurements beside the readings, where designs read them fast and repeatably."""
        now = self._clock.now()
        with self._database.read() as connection:
            copied_at = connection.scalar(
                sa.select(feeders.c.telemetry_copied_at).filter_by(id=feeder_id)
            )
        if copied_at is None or copied_at > now + _COPY_OVERLAP:  # by a clock that was wrong
            copied_at = EPOCH
        after = min(copied_at, now) - _COPY_OVERLAP
        while last := self._copy_some(feeder_id, after, now):
            after = last

    def _copy_some(self, feeder_id: int, after: datetime, now: datetime) -> datetime | None:
        """Copy the first ticks that arrived after `after`. Returns up to when, or None if all."""
        span = {"feeder_id": feeder_id, "after": after}
        arrivals = _MEASUREMENTS_AFTER.with_only_columns(telemetry.c.received_at).order_by(
            telemetry.c.received_at
        )
        query = _MEASUREMENTS_AFTER.order_by(telemetry.c.received_at, telemetry.c.time)
        with self._database.read() as connection:
            last: datetime | None = connection.scalar(
                arrivals.offset(_TICKS_AT_ONCE).limit(1), span
            )
            if last is not None:
                query = query.where(telemetry.c.received_at <= last)
            found = connection.execute(query, span).all()
        if packed := blocks.pack(_as_rows(found).current()):
            with self._database.write() as connection:
                blocks.append(connection, feeder_id, packed, now)
                update_feeder(connection, feeder_id, telemetry_copied_at=last or now)
        return last
