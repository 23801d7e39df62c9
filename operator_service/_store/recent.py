"""The few readings that live signals rest on, kept up to date and screened."""

from dataclasses import replace
from datetime import datetime
from typing import NamedTuple

import numpy as np
import sqlalchemy as sa

from kernelvar._snapshots import VOLTAGE_HISTORY_S, LiveScreening, MeterFault, clock_fault
from operator_service._store import blocks
from operator_service._store.readings import MAX_AHEAD_S, MAX_FUTURE
from operator_service._store.rows import FIELDS, HOUR_S, METER_KIND, Kind, Rows, concatenate

_CLOCK_FAULT_LASTS_S = 600


class Recent(NamedTuple):
    """Of one kind of meter."""

    rows: Rows  # as sent
    sound: Rows  # those up to now, without their faulty powers
    faults: dict[str, MeterFault]
    early: dict[str, MeterFault]  # each meter's last arrival that was dated ahead

    @classmethod
    def empty(cls, kind: Kind) -> "Recent":
        return cls(concatenate(kind, []), concatenate(kind, []), {}, {})

    def lasting_faults(self, now: datetime) -> dict[str, MeterFault]:
        early = self.early.items()
        return self.faults | {
            name: fault
            for name, fault in early
            if (now - fault.since).total_seconds() < _CLOCK_FAULT_LASTS_S
        }


def with_arrivals(
    connection: sa.Connection, feeder_id: int, held: Recent, after: int, now: datetime
) -> Recent:
    """Add the batches later than `after`, and let go of what is hours behind the other meters.

    A reading that came dated ahead is left out, as it will be old when its time comes.
    """
    kind, early = held.rows.kind, dict(held.early)
    newest_hour = blocks.newest_hour(connection, feeder_id, kind, blocks.hour_of(now))
    first = (blocks.hour_of(now) if newest_hour is None else newest_hour) - 2
    last = blocks.hour_of(now + MAX_FUTURE)
    parts = [held.rows]
    for rows, arrival in blocks.arrivals(connection, feeder_id, kind, first, last, after=after):
        ahead_s, is_new = rows.time_s - arrival.timestamp(), rows.batch > after
        for at in np.flatnonzero(is_new & (ahead_s > MAX_AHEAD_S)).tolist():
            name = rows.names[rows.meter[at]]
            fault = clock_fault(METER_KIND[kind], name, arrival.timestamp(), ahead_s[at])
            early[name] = max(fault, early.get(name, fault))
        parts.append(rows.take(is_new & (ahead_s <= MAX_AHEAD_S)))
    rows = concatenate(kind, parts).current() if len(parts) > 1 else held.rows
    return held._replace(rows=rows.take(rows.time_s >= first * HOUR_S), early=early)


def with_ticks(held: Recent, ticks: Rows, now: datetime) -> Recent:
    rows = concatenate("telemetry", [held.rows, ticks]).current()
    age_s = now.timestamp() - rows.time_s
    return held._replace(rows=rows.take((age_s >= -MAX_AHEAD_S) & (age_s < 2 * HOUR_S)))


def screened(held: Recent, screen: LiveScreening, now: datetime) -> Recent:
    """Judge the rows up to `now`, and keep those that the next ones will be judged by."""
    rows, kind = held.rows, held.rows.kind
    if not len(rows):
        return Recent(rows, rows, {}, held.early)
    keep = rows.time_s > now.timestamp()
    due = np.flatnonzero(~keep)
    past = rows.take(due)
    result = screen.check(METER_KIND[kind], past.named(), lasting=True)
    needed = result.needed
    if kind == "voltage":  # only its recent rows show a spike or a frozen sensor
        needed = needed | (past.time_s > now.timestamp() - VOLTAGE_HISTORY_S)
    keep[due] = needed
    values = [result.sound.get(*pair) for pair in zip(FIELDS[kind], past.values, strict=True)]
    sound = replace(past, values=np.array(values)).take(needed)
    return Recent(rows.take(keep), sound, result.faults, held.early)
