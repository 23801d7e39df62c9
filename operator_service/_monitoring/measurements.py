"""What agents have measured, summed up by the database."""

from collections.abc import Collection
from datetime import datetime

import numpy as np
import pandas as pd
import sqlalchemy as sa

from kernelvar._readings.checks import LARGEST_KW
from operator_service._store.database import Database
from operator_service._store.schema import latest_telemetry, telemetry

_MINUTE_US = 60_000_000
_MEANS = ("setpoint_kvar", "q_kvar", "pv_kw", "load_kw", "load_kvar", "voltage_pu")
# Written into the SQL, since PostgreSQL does not see that two parameters make the same group.
_MINUTE = sa.type_coerce(telemetry.c.time, sa.BigInteger) // sa.literal_column(
    str(_MINUTE_US), sa.Integer
)


def _phases(table: sa.Table) -> tuple[sa.Label[float], sa.Label[float]]:
    """The lowest and the highest of the rows. Older agents report only the phases' mean."""
    mean, lowest, highest = table.c["voltage_pu", "lowest_phase_pu", "highest_phase_pu"]
    return (
        sa.func.min(sa.func.coalesce(lowest, mean, highest)).label("lowest"),
        sa.func.max(sa.func.coalesce(highest, mean, lowest)).label("highest"),
    )


def voltage_ranges(
    database: Database, feeder_ids: Collection[int], since: datetime
) -> dict[int, tuple[float, float]]:
    """By feeder id, the lowest and highest of its agents' newest voltages, if not too old."""
    latest = latest_telemetry.c
    query = (
        sa.select(latest.feeder_id, *_phases(latest_telemetry))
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
    query = sa.select(_MINUTE.label("time"), *_phases(telemetry))
    query = query.where(_within(feeder_id, start, end))
    return _frame(database, query.group_by(_MINUTE).order_by(_MINUTE)).dropna()


def site_minutes(
    database: Database, feeder_id: int, start: datetime, end: datetime, every: int
) -> pd.DataFrame:
    """Each site's mean values in one minute out of `every`, by `time` (epoch seconds) and `site`.

    Left out are absurd values, and a shadow agent's setpoints, which were never written.
    """
    counts = {name: sa.func.abs(telemetry.c[name]) <= LARGEST_KW for name in _MEANS}
    counts["setpoint_kvar"] &= ~telemetry.c.shadow
    counts["voltage_pu"] &= telemetry.c.voltage_pu > 0
    means = [sa.func.avg(telemetry.c[name]).filter(counts[name]).label(name) for name in _MEANS]
    query = sa.select(_MINUTE.label("time"), telemetry.c.site, *means).where(
        _within(feeder_id, start, end), _MINUTE % every == 0
    )
    table = _frame(database, query.group_by(_MINUTE, telemetry.c.site).order_by(_MINUTE))
    return table.astype(dict.fromkeys(_MEANS, np.float64))


def _within(feeder_id: int, start: datetime, end: datetime) -> sa.ColumnElement[bool]:
    return sa.and_(telemetry.c.feeder_id == feeder_id, telemetry.c.time.between(start, end))


def _frame(database: Database, query: sa.Executable) -> pd.DataFrame:
    with database.read() as connection:
        result = connection.execute(query)
        table = pd.DataFrame(result.all(), columns=list(result.keys()))
    return table.assign(time=table["time"].astype(np.int64) * 60)
