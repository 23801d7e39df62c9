"""Each feeder's remote inputs and faulty meters now, kept up to date from the store."""

import math
import threading
import time
from dataclasses import dataclass, field
from datetime import datetime

import numpy as np

from kernelvar._feeder import Feeder
from kernelvar._readings import known_rows
from kernelvar._snapshots import LiveRows, MeterFault, MeterKind, latest_signals
from operator_service._store.database import Database
from operator_service._store.feeders import FeederState, FeederStore
from operator_service._store.meters import MeterProfiles, load_profiles, silent
from operator_service._store.recent import Recent, screened, with_arrivals, with_ticks
from operator_service._store.rows import FIELDS, HOUR_S, METER_COLUMN, METER_KIND, Kind, Rows
from operator_service._store.telemetry import latest_measurements
from shared._messages import Signal

# Once an inverter's meter has been silent for this long, its agent's telemetry may be newer.
_METER_FRESH_S = 90
_REFRESH_S = 1.0
# A process that would spend more than this share of its time on signals serves them a bit late.
_TIME_SHARE = 0.1
_MAX_LATE_S = 20.0
# A cloud's edge can make meters that are read seconds apart contradict each other.
_DOUBT_S = 180
_KINDS: tuple[Kind, ...] = ("site", "flow", "voltage")

_Meter = tuple[MeterKind, str]


@dataclass(frozen=True)
class _Entry:
    key: tuple[int, int | None] = (0, None)  # the feeder's revision and its rules' design
    batch: int = 0
    made_at_s: float = -math.inf
    expires_at_s: float = -math.inf
    recent: dict[Kind, Recent] = field(default_factory=dict)
    signals: dict[str, Signal] = field(default_factory=dict)
    faults: dict[_Meter, MeterFault] = field(default_factory=dict)
    doubts: dict[_Meter, MeterFault] = field(default_factory=dict)


class SignalCache:
    def __init__(self, database: Database, feeders: FeederStore, *, may_lag: bool) -> None:
        self._database = database
        self._feeders = feeders
        self._may_lag = may_lag
        self._entries: dict[int, _Entry] = {}
        self._profiles: dict[int, tuple[tuple[int, int | None], MeterProfiles]] = {}
        self._locks: dict[int, threading.Lock] = {}
        self._busy_until = 0.0

    def cached(self, feeder: FeederState, now: datetime) -> dict[str, Signal] | None:
        """The signals by input name, if they can be had without the database."""
        entry = self._entries.get(feeder.id)
        if entry is None or entry.key != (feeder.revision, feeder.rules_id):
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

    def profiles(self, feeder: FeederState) -> MeterProfiles:
        key, held = (feeder.revision, feeder.rules_id), self._profiles.get(feeder.id)
        if held is None or held[0] != key:
            model = self._feeders.model(feeder)
            with self._database.read() as connection:
                held = self._profiles[feeder.id] = key, load_profiles(connection, feeder, model)
        return held[1]

    def slow_faults(self, feeder: FeederState) -> list[MeterFault]:
        """Those that no single batch shows, as of the last signals. It needs no database."""
        entry = self._entries.get(feeder.id, _Entry())
        return [
            *(
                f
                for f in entry.doubts.values()
                if entry.made_at_s - f.since.timestamp() >= _DOUBT_S
            ),
            *(f for f in entry.faults.values() if f.fault == "frozen"),
        ]

    def meter_faults(self, feeder: FeederState, now: datetime) -> list[MeterFault]:
        """Each meter that is faulty or silent now, the longest first."""
        self.get(feeder, now)
        entry, heard = self._entries[feeder.id], self.profiles(feeder).heard
        faults = {fault[:2]: fault for fault in self.slow_faults(feeder)} | entry.faults
        for kind in _KINDS:
            key, rows = METER_KIND[kind], entry.recent[kind].rows.named()
            for fault in silent(key, heard.get(key, {}), rows, now.timestamp()):
                if faults.get(fault[:2], fault).fault != "clock":
                    faults[fault[:2]] = fault
        model = self._feeders.model(feeder)
        sites = {site.id for site in model.sites}
        names = {"line": model.flow_meters, "bus": model.voltage_meters}
        present = (fault for fault in faults.values() if fault.name in names.get(fault.kind, sites))
        return sorted(present, key=lambda fault: (fault.since, fault.name))

    def _refresh(self, feeder: FeederState, now: datetime) -> _Entry:
        model, now_s = self._feeders.model(feeder), now.timestamp()
        screen, old = self.profiles(feeder).screen, self._entries.get(feeder.id, _Entry())
        if not -_REFRESH_S < now_s - old.made_at_s < HOUR_S:
            old = _Entry()
        recent = {kind: old.recent.get(kind) or Recent.empty(kind) for kind in FIELDS}
        with self._database.read() as connection:
            for kind in _KINDS:
                if old.batch < feeder.batch:
                    recent[kind] = with_arrivals(
                        connection, feeder.id, recent[kind], old.batch, now
                    )
                recent[kind] = screened(recent[kind], screen, now)
            expires_at_s = _metered_until_s(model, recent["site"].sound, now_s)
            if expires_at_s > now_s:
                recent["telemetry"] = Recent.empty("telemetry")
            else:
                ticks = latest_measurements(connection, feeder.id)
                ticked = with_ticks(recent["telemetry"], ticks, now)
                recent["telemetry"] = screened(ticked, screen, now)
                expires_at_s = now_s + _REFRESH_S
        for times in (recent[kind].rows.time_s for kind in _KINDS):
            expires_at_s = times[times > now_s].astype(float).min(initial=expires_at_s)
        live = {
            k: known_rows(own.sound.named(), METER_COLUMN[k], model) for k, own in recent.items()
        }
        readings = LiveRows(live["site"], live["telemetry"], live["flow"], live["voltage"])
        doubts: list[MeterFault] = []
        signals = latest_signals(model, readings, now, doubts)
        faults = [fault for own in recent.values() for fault in own.lasting_faults(now).values()]
        return _Entry(
            (feeder.revision, feeder.rules_id),
            feeder.batch,
            now_s,
            expires_at_s,
            recent,
            signals,
            _continued(faults, old.faults),
            _continued(doubts, old.doubts),
        )


def _continued(faults: list[MeterFault], old: dict[_Meter, MeterFault]) -> dict[_Meter, MeterFault]:
    """A fault dates from when it was first seen, however few of its readings are still held."""
    return {
        fault[:2]: fault._replace(since=min(fault.since, old.get(fault[:2], fault).since))
        for fault in faults
    }


def _metered_until_s(model: Feeder, sites: Rows, now_s: float) -> float:
    """Until when every inverter has a full and fresh meter reading, so telemetry adds nothing."""
    needed = [FIELDS["site"].index(name) for name in ("load_kw", "load_kvar", "pv_kw")]
    full = sites.take(np.flatnonzero(~np.isnan(sites.values[needed]).any(axis=0)))
    newest = {
        full.names[meter]: time_s
        for meter, time_s in zip(full.meter.tolist(), full.time_s.tolist(), strict=True)
    }
    oldest_s = min((newest.get(site, -math.inf) for site in model.agents), default=now_s)
    return float(oldest_s + _METER_FRESH_S)
