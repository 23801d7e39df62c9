"""Mean power from a cumulative register."""

from dataclasses import dataclass

import numpy as np

from kernelvar._readings.checks import LONGEST_INTERVAL_S
from kernelvar._readings.table import Seconds
from shared._types import Flags, Floats, Indices

_RETURN_OVER_PEAK = 5.0  # a step back from zero or a fall is a jump from this many usual peaks
_JUMP_OVER_PEAK, _JUMP_KW = 100.0, 100.0  # any other step is one from both of these


@dataclass(frozen=True, eq=False)
class Steps:
    """Intervals between a counter's readings."""

    start: Indices  # into the readings
    interval_s: Seconds
    power_kw: Floats
    faults: int  # readings and intervals that were left out


def counter_steps(time: Seconds, energy_kwh: Floats, *, runs_backwards: bool) -> Steps:
    """The steps of a counter whose times ascend. Resets and dropouts give no spike."""
    kept = np.arange(len(time))
    if not runs_backwards:
        kept = kept[~_dropouts(energy_kwh)]
        kept = kept[~_blips(energy_kwh[kept])]
    value, interval_s = energy_kwh[kept], np.diff(time[kept])
    power = np.diff(value) * 3600 / interval_s
    doubtful = (value[:-1] == 0) | (value[1:] == 0)
    sound = interval_s <= LONGEST_INTERVAL_S
    if not runs_backwards:
        highest = np.maximum.accumulate(value)[:-1]
        doubtful |= (value[:-1] < highest) & (value[1:] >= highest)
        sound &= power >= 0
    usual = np.abs(power[sound & ~doubtful & (power != 0)])
    if len(usual):
        peak = np.quantile(usual, 0.99, method="lower")
        limit = np.where(doubtful, _RETURN_OVER_PEAK * peak, max(_JUMP_OVER_PEAK * peak, _JUMP_KW))
        sound &= np.abs(power) <= limit
    else:
        sound &= ~doubtful | (np.abs(power) <= _JUMP_KW)
    faults = len(time) - len(kept) + int((~sound).sum())
    return Steps(kept[:-1][sound], interval_s[sound], power[sound], faults)


def _dropouts(value: Floats) -> Flags:
    """Runs of one low value, after which the counter goes on from where it was."""
    starts = np.flatnonzero(np.diff(value, prepend=np.nan) != 0)
    level = value[starts]
    dropped = np.zeros(len(level), dtype=bool)
    dropped[1:-1] = (level[1:-1] < level[:-2]) & (level[2:] >= level[:-2])
    return np.repeat(dropped, np.diff(starts, append=len(value)))


def _blips(value: Floats) -> Flags:
    """Single high values, after which the counter goes on from where it was."""
    blip = np.zeros(len(value), dtype=bool)
    blip[1:-1] = (value[1:-1] > value[2:]) & (value[2:] >= value[:-2]) & (value[:-2] > 0)
    return blip


def looks_cumulative(energy: Floats) -> bool:
    """Whether values in time order rise as only a counter does."""
    steps = np.diff(energy[energy != 0])
    rises, falls = int((steps > 0).sum()), int((steps < 0).sum())
    if rises >= 12 and rises > 10 * falls:
        return True
    return rises >= 2 and not falls and bool(energy.max() > 50 * steps.max())


def looks_like_intervals(energy: Floats) -> bool:
    """Whether values in time order fall too often for a counter."""
    steps = np.diff(energy[energy != 0])
    falls = int((steps < 0).sum())
    return falls >= 5 and falls > 0.5 * int((steps > 0).sum())
