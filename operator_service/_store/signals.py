"""Each feeder's remote inputs now, kept up to date from the store."""

import math
import threading
import time
from dataclasses import dataclass, field
from datetime import datetime

import numpy as np
import sqlalchemy as sa

from kernelvar._grid.feeder import Feeder
from kernelvar._readings.signals import VOLTAGE_HISTORY_S, latest_signals
from operator_service._store import blocks
from operator_service._store.database import Database
from operator_service._store.feeders import FeederState, FeederStore
from operator_service._store.readings import MAX_FUTURE, as_readings
from operator_service._store.rows import FIELDS, HOUR_S, Kind, Rows, concatenate
from operator_service._store.telemetry import latest_measurements
from shared._wire import Signal

# Once an inverter's meter has been silent for this long, its agent's telemetry may be newer.
_METER_FRESH_S = 90
_REFRESH_S = 1.0
# A process that would spend more than this share of its time on signals serves them a bit late.
_TIME_SHARE = 0.1
_MAX_LATE_S = 20.0
_KINDS: tuple[Kind, ...] = ("site", "flow", "voltage")


@dataclass(frozen=True)
class _Entry:
    revision: int = 0
    batch: int = 0
    made_at_s: float = -math.inf
    expires_at_s: float = -math.inf
    rows: dict[Kind, Rows] = field(default_factory=dict)
    signals: dict[str, Signal] = field(default_factory=dict)


class SignalCache:
    def __init__(self, database: Database, feeders: FeederStore, *, may_lag: bool) -> None:
        self._database = database
        self._feeders = feeders
        self._may_lag = may_lag
        self._entries: dict[int, _Entry] = {}
        self._locks: dict[int, threading.Lock] = {}
        self._busy_until = 0.0

    def cached(self, feeder: FeederState, now: datetime) -> dict[str, Signal] | None:
        """The signals by input name, if they can be had without the database."""
        entry = self._entries.get(feeder.id)
        if entry is None or entry.revision != feeder.revision:
            return None
        age_s = now.timestamp() - entry.made_at_s
        if abs(age_s) < _MAX_LATE_S and self._may_lag and self._busy_until > time.monotonic() + 5:
            return entry.signals
        fresh = entry.batch >= feeder.batch and now.timestamp() < entry.expires_at_s
        return entry.signals if fresh and age_s > -_REFRESH_S else None

    def get(self, feeder: FeederState, now: datetime) -> dict[str, Signal]:
        with self._locks.setdefault(feeder.id, threading.Lock()):
            signals = self.cached(feeder, now)
            if signals is None:
                started = time.thread_time()
                entry = self._entries[feeder.id] = self._refresh(feeder, now)
                cost_s = (time.thread_time() - started) / _TIME_SHARE
                debt_s = min(max(self._busy_until - time.monotonic(), 0.0), _MAX_LATE_S)
                self._busy_until = time.monotonic() + debt_s + cost_s
                signals = entry.signals
        return signals

    def _refresh(self, feeder: FeederState, now: datetime) -> _Entry:
        model, now_s = self._feeders.model(feeder), now.timestamp()
        known = self._entries.get(feeder.id, _Entry())
        if not -_REFRESH_S < now_s - known.made_at_s < HOUR_S:
            known = _Entry()
        with self._database.read() as connection:
            rows = {kind: _newest(connection, feeder, kind, known, now) for kind in _KINDS}
            expires_at_s = _metered_until_s(model, rows["site"], now_s)
            if expires_at_s > now_s:
                telemetry = concatenate("telemetry", [])
            else:
                telemetry = latest_measurements(connection, feeder.id)
                expires_at_s = now_s + _REFRESH_S
        for table in rows.values():
            expires_at_s = (
                table.time_s[table.time_s > now_s].astype(float).min(initial=expires_at_s)
            )
        readings = as_readings(model, {**rows, "telemetry": telemetry})
        signals = latest_signals(model, readings, now)
        return _Entry(feeder.revision, feeder.batch, now_s, expires_at_s, rows, signals)


def _newest(
    connection: sa.Connection, feeder: FeederState, kind: Kind, known: _Entry, now: datetime
) -> Rows:
    """Each meter's newest value of each field, and the rows that are dated after `now`.

    Voltage meters' recent rows stay too, since only they show a spike or a frozen sensor.
    """
    held = known.rows.get(kind)
    if held is not None and known.batch >= feeder.batch:
        return held
    newest_hour = blocks.newest_hour(connection, feeder.id, kind, blocks.hour_of(now))
    first = (blocks.hour_of(now) if newest_hour is None else newest_hour) - 2
    last = blocks.hour_of(now + MAX_FUTURE)
    rows = blocks.load(connection, feeder.id, kind, first, last, after=known.batch)
    rows = (rows if held is None else concatenate(kind, [held, rows])).current()
    keep = rows.time_s > now.timestamp() - (VOLTAGE_HISTORY_S if kind == "voltage" else 0)
    series = rows.meter * (1 + int(rows.interval_s.max(initial=0))) + rows.interval_s
    for values in rows.values:
        backwards = np.flatnonzero(~np.isnan(values) & (rows.time_s <= now.timestamp()))[::-1]
        keep[backwards[np.unique(series[backwards], return_index=True)[1]]] = True
    return rows.take(keep & (rows.time_s >= first * HOUR_S))


def _metered_until_s(model: Feeder, sites: Rows, now_s: float) -> float:
    """Until when every inverter has a full and fresh meter reading, so telemetry adds nothing."""
    needed = [FIELDS["site"].index(name) for name in ("load_kw", "load_kvar", "pv_kw")]
    full = sites.take(~np.isnan(sites.values[needed]).any(axis=0) & (sites.time_s <= now_s))
    newest = {
        full.names[meter]: time_s
        for meter, time_s in zip(full.meter.tolist(), full.time_s.tolist(), strict=True)
    }
    oldest_s = min((newest.get(site, -math.inf) for site in model.inverters), default=now_s)
    return float(oldest_s + _METER_FRESH_S)
