"""What agents have measured, summed up."""

from collections.abc import Callable, Collection
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import sqlalchemy as sa

from kernelvar._readings import LARGEST_KW
from operator_service._store import TICK, Database, Ticks, by_hour
from operator_service._store.schema import latest_telemetry

_MINUTE_US = 60_000_000
_MEANS = ("setpoint_kvar", "q_kvar", "pv_kw", "load_kw", "load_kvar", "voltage_pu")
# The first that an agent gave counts. Older agents report only the phases' mean.
_LOWEST = ("lowest_phase_pu", "voltage_pu", "highest_phase_pu")
_HIGHEST = _LOWEST[::-1]


def voltage_ranges(
    database: Database, feeder_ids: Collection[int], since: datetime
) -> dict[int, tuple[float, float]]:
    """By feeder id, the lowest and highest of its agents' newest voltages, if not too old."""
    latest = latest_telemetry.c
    lowest, highest = sa.func.coalesce(*latest[_LOWEST]), sa.func.coalesce(*latest[_HIGHEST])
    query = (
        sa.select(latest.feeder_id, sa.func.min(lowest), sa.func.max(highest))
        .where(latest.feeder_id.in_(feeder_ids), latest.received_at >= since, latest.time >= since)
        .group_by(latest.feeder_id)
    )
    with database.read() as connection:
        found = connection.execute(query)
        return {feeder_id: (low, high) for feeder_id, low, high in found if low is not None}


def voltage_envelope(
    database: Database, feeder_id: int, start: datetime, end: datetime
) -> pd.DataFrame:
    """Columns `time` (epoch seconds), `lowest` and `highest`: each minute's extremes."""

    def extremes(ticks: Ticks) -> pd.DataFrame:
        phases = {"lowest": ticks[_LOWEST[0]], "highest": ticks[_HIGHEST[0]]}
        for side, names in (("lowest", _LOWEST), ("highest", _HIGHEST)):
            for name in names[1:]:
                phases[side] = np.where(np.isnan(phases[side]), ticks[name], phases[side])
        table = pd.DataFrame({"time": ticks["time"] // _MINUTE_US * 60, **phases})
        return table.groupby("time", as_index=False).agg({"lowest": "min", "highest": "max"})

    return _summed_up(extremes, database, feeder_id, start, end).dropna()


def site_minutes(
    database: Database, feeder_id: int, start: datetime, end: datetime, every: int
) -> pd.DataFrame:
    """Each site's mean values in one minute out of `every`, by `time` (epoch seconds) and `site`.

    Left out are absurd values, and a shadow agent's setpoints, which were never written.
    """

    def means(ticks: Ticks) -> pd.DataFrame:
        ticks = ticks[ticks["time"] // _MINUTE_US % every == 0]
        counts = {name: np.abs(ticks[name]) <= LARGEST_KW for name in _MEANS}
        counts["setpoint_kvar"] &= ~ticks["shadow"].astype(bool)
        counts["voltage_pu"] &= ticks["voltage_pu"] > 0
        keys = {"time": ticks["time"] // _MINUTE_US * 60, "site": ticks["site"]}
        values = {name: np.where(counts[name], ticks[name], np.nan) for name in _MEANS}
        return pd.DataFrame(keys | values).groupby(list(keys), as_index=False).mean()

    return _summed_up(means, database, feeder_id, start, end)


def _summed_up(
    summary: Callable[[Ticks], pd.DataFrame],
    database: Database,
    feeder_id: int,
    start: datetime,
    end: datetime,
) -> pd.DataFrame:
    """An hour at a time, since a large feeder's week does not fit in memory. `end` is included."""
    hours = by_hour(database, feeder_id, start, end + timedelta(microseconds=1))
    parts = [summary(ticks) for ticks in hours] or [summary(np.zeros(0, dtype=TICK))]
    return pd.concat(parts, ignore_index=True)
