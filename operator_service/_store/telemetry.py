"""What agents report: every tick for a while, and each inverter's latest for good."""

from collections.abc import Sequence
from datetime import datetime
from functools import lru_cache
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import sqlalchemy as sa

from operator_service._records import SiteTelemetry
from operator_service._store import tick_blocks
from operator_service._store.database import Database
from operator_service._store.episodes import Episodes, advance, as_episodes
from operator_service._store.feeders import CACHED_FILES, FeederState, FeederStore
from operator_service._store.lookups import Lookup
from operator_service._store.rows import FIELDS, Rows
from operator_service._store.schema import latest_telemetry, microseconds
from operator_service._store.ticks import TICK, documents, measurements
from shared._clock import Clock
from shared._messages import Telemetry

_TICK_FIELDS = [name for name in Telemetry.model_fields if name in latest_telemetry.c]


class Report(NamedTuple):
    """One request's ticks."""

    feeder_id: int
    revision: int  # of the feeder file, whose band and ratings they are judged by
    site: str
    ticks: Sequence[Telemetry]


_MEASURED = np.dtype([(name, TICK[name]) for name in ("time", "site", *FIELDS["telemetry"])])
_LATEST_MEASUREMENTS = sa.select(
    sa.type_coerce(latest_telemetry.c.time, sa.BigInteger),
    *latest_telemetry.c["site", *FIELDS["telemetry"]],
).where(latest_telemetry.c.feeder_id == sa.bindparam("feeder_id"))


class _Before(NamedTuple):
    feeder_id: int
    site: str
    time: datetime
    received_at: datetime
    setpoint_kvar: float | None
    spells: dict[str, list[float]] | None


_BEFORE = Lookup(sa.select(*latest_telemetry.c[_Before._fields]), *latest_telemetry.primary_key)


def latest_measurements(connection: sa.Connection, feeder_id: int) -> Rows:
    found = connection.execute(_LATEST_MEASUREMENTS, {"feeder_id": feeder_id})
    return measurements(np.array([tuple(row) for row in found], dtype=_MEASURED))


def as_tick(row: sa.Row[Any]) -> Telemetry:
    return Telemetry(**{name: getattr(row, name) for name in _TICK_FIELDS})


class TelemetryStore:
    def __init__(self, database: Database, clock: Clock, feeder_store: FeederStore) -> None:
        self._database = database
        self._feeders = feeder_store
        self._clock = clock
        self._ratings_kva = lru_cache(CACHED_FILES)(self._read_ratings_kva)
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
        sent: dict[tuple[int, str], Report] = {}
        for report in reports:
            if report.ticks:
                key = report.feeder_id, report.site
                ticks = [*(sent[key].ticks if key in sent else ()), *report.ticks]
                sent[key] = report._replace(ticks=sorted(ticks, key=lambda tick: tick.time))
        if not sent:
            return
        blocks, newest, episodes = [], [], self._episodes_after(sent, now)
        # Every process takes its row locks in this order, so none can deadlock.
        for key, (feeder_id, _, site, own) in sorted(sent.items()):
            blocks += tick_blocks.arrival(feeder_id, site, own, now)
            newest.append(
                {name: getattr(own[-1], name) for name in _TICK_FIELDS}
                | {
                    "feeder_id": feeder_id,
                    "site": site,
                    "received_at": now,
                    "spells": episodes[key],
                }
            )
        with self._database.write() as connection:
            connection.execute(tick_blocks.INSERT, blocks)
            connection.execute(self._set_latest, newest)

    def _episodes_after(
        self, sent: dict[tuple[int, str], Report], now: datetime
    ) -> dict[tuple[int, str], Episodes | None]:
        with self._database.read() as connection:
            found = _BEFORE.rows(connection, list(sent))
        before = {(row.feeder_id, row.site): row for row in map(_Before._make, found)}
        after = {}
        for key, (feeder_id, revision, site, ticks) in sent.items():
            last, model = before.get(key), self._feeders.model_at(feeder_id, revision)
            episodes, setpoint = (
                (as_episodes(last.spells), last.setpoint_kvar) if last else ({}, None)
            )
            kva, band = (
                self._ratings_kva(feeder_id, revision)[site],
                model.objective.voltage_band_pu,
            )
            for tick in ticks:
                if last is None or tick.time > min(last.time, last.received_at):
                    episodes = advance(episodes, tick, min(tick.time, now), setpoint, kva, band)
                    setpoint = tick.setpoint_kvar
            after[key] = episodes or None
        return after

    def _read_ratings_kva(self, feeder_id: int, revision: int) -> dict[str, float]:
        inverters = self._feeders.model_at(feeder_id, revision).inverters
        return {site: inverter.kva for site, inverter in inverters.items()}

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
        if after is not None:
            start = max(start or after[0], after[0])
        found: list[SiteTelemetry] = []
        for ticks in tick_blocks.by_hour(self._database, feeder.id, start, end):
            wanted = np.ones(len(ticks), dtype=bool) if site is None else ticks["site"] == site
            if after is not None:
                wanted &= (ticks["time"] > microseconds(after[0])) | (ticks["site"] > after[1])
            room = None if limit is None else limit - len(found)
            found += (SiteTelemetry(**tick) for tick in documents(ticks[wanted][:room]))
            if len(found) == limit:
                break
        return found

    def latest(self, feeder_id: int) -> dict[str, sa.Row[Any]]:
        """Each inverter's newest tick, with its `received_at`."""
        query = latest_telemetry.select().filter_by(feeder_id=feeder_id)
        with self._database.read() as connection:
            return {row.site: row for row in connection.execute(query)}

    def received_since(self, feeder_id: int, since: datetime) -> list[SimpleNamespace]:
        """Ticks by time, with their `site` and `received_at`."""
        hours = tick_blocks.received_since(self._database, feeder_id, since)
        return [SimpleNamespace(**tick) for ticks in hours for tick in documents(ticks)]

    def pack(self, feeder_id: int) -> None:
        """Pack the ticks that have come since, and let designs see their measurements."""
        tick_blocks.pack(self._database, feeder_id, self._clock.now())
