"""The times that are judged where the user names none: the sunny hours of a sunny day."""

from datetime import UTC, datetime

import numpy as np
import pandas as pd

from kernelvar._backtest import Hours
from kernelvar._feeder import Feeder
from kernelvar._snapshots import Snapshots

_SUNNY = 0.05  # of the highest output
_SLOTS = 48  # of a day; rules are designed for each


def sunny_hours(feeder: Feeder, truth: Snapshots) -> Hours:
    """All of the day but its longest run of half hours that never have sun."""
    local, pv_kw = _local_times(feeder, truth), truth.pv_kw.sum(axis=1)
    starts = np.asarray(local.hour * 60 + local.minute)[pv_kw >= _SUNNY * pv_kw.max()]
    minutes = np.add.outer(starts, np.arange(truth.step_s // 60))
    sunny = np.unique(minutes // 30 % _SLOTS)
    if len(sunny) == _SLOTS:
        return 0, 24
    last = int(np.diff(sunny, append=sunny[0] + _SLOTS).argmax())
    return int(sunny[(last + 1) % len(sunny)]) / 2, int(sunny[last] + 1) / 2


def sunniest_day(feeder: Feeder, truth: Snapshots) -> tuple[datetime, datetime]:
    """The start and end of the day with the most PV energy in the later half of the days.

    The earlier half is left to train on. Where the sun shines at the feeder's midnight, days
    begin at sunrise.
    """
    first, last = sunny_hours(feeder, truth)
    shift = pd.Timedelta(hours=first if last < first else 0)
    days = (_local_times(feeder, truth).tz_localize(None) - shift).normalize()
    energy = pd.Series(truth.pv_kw.sum(axis=1)).groupby(days).sum()
    energy = energy[energy > 0]
    day = pd.Timestamp(energy.iloc[len(energy) // 2 :].idxmax()) + shift
    start, end = (
        time.tz_localize(feeder.timezone, ambiguous=True, nonexistent="shift_forward")
        for time in (day, day + pd.Timedelta(days=1))
    )
    return start.to_pydatetime().astimezone(UTC), end.to_pydatetime().astimezone(UTC)


def _local_times(feeder: Feeder, truth: Snapshots) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(truth.times, tz=UTC).tz_convert(feeder.timezone)
