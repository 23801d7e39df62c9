"""Which snapshots a backtest needs, and which of them it scores."""

from datetime import datetime, timedelta

import numpy as np

from kernelvar._backtest.cycle import period_starts
from kernelvar._backtest.window import Hours, resolve_time, within_hours
from kernelvar._design import history_start
from kernelvar._feeder import Feeder
from kernelvar._readings import Readings
from kernelvar._snapshots import Snapshots, align
from shared._errors import InputError
from shared._rule import DESIGN_PERIOD_S
from shared._types import Indices


def scored_rows(
    feeder: Feeder,
    readings: Readings,
    start: datetime | str | None,
    end: datetime | str | None,
    hours: Hours | str | None,
    *,
    with_history: bool,
) -> tuple[Snapshots, Indices]:
    """The backtest's snapshots, from a day or all the history before it, and the rows to score."""
    first = None if start is None else resolve_time(start, feeder)
    last = None if end is None else resolve_time(end, feeder)
    if first is not None and last is not None and last <= first:
        raise InputError(f"the backtest's end ({end}) must be after its start ({start})")
    since = first and first - timedelta(days=1)
    if first and since and with_history:
        since = min(since, history_start(feeder, first - timedelta(seconds=DESIGN_PERIOD_S)))
    snapshots = align(feeder, readings, since, last)
    if first is None:
        seconds = snapshots.times.astype("datetime64[s]").astype(np.intp)
        wanted = period_starts(snapshots) >= seconds[:1] + DESIGN_PERIOD_S
    else:
        wanted = snapshots.times >= np.datetime64(first.replace(tzinfo=None))
    if hours is not None:
        wanted &= within_hours(snapshots.times, hours, feeder)
    if not wanted.any():
        times = readings.sites["time"].dt.tz_convert(feeder.timezone)
        span = f"run from {times.min()} to {times.max()}" if len(times) else "are empty"
        hint = "; the first 30 minutes are kept as history" if first is None else ""
        raise InputError(
            f"there is nothing to score in the chosen times: the readings {span}{hint}"
        )
    return snapshots, np.flatnonzero(wanted)
