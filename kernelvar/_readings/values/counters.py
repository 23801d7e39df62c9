"""Mean power from a cumulative register."""

from dataclasses import dataclass

import numpy as np

from kernelvar._readings.limits import LONGEST_INTERVAL_S
from kernelvar._readings.table import Seconds
from shared._types import Flags, Floats, Indices

_RETURN_OVER_PEAK = 5.0  # a step back from zero or a fall is a jump from this many usual peaks
_JUMP_OVER_PEAK, _JUMP_KW = 100.0, 100.0  # any other step is one from both of these
# No larger load takes the very same energy in each of a few intervals, or of a hundred.
_STEADY_KW, _LONG_STEADY_KW = 25.0, 5.0


@dataclass(frozen=True, eq=False)
class Steps:
    """Intervals between a counter's readings."""

    start: Indices  # into the readings
    interval_s: Seconds
    power_kw: Floats
    dropped: Indices  # readings that a step passes over
    faulty: Indices  # readings whose step was left out
    faulty_kwh: float  # of those steps


def counter_steps(time: Seconds, energy_kwh: Floats, *, runs_backwards: bool) -> Steps:
    """P_i = 3600 (E_i+1 - E_i) / (t_i+1 - t_i) kW, for (N,) ascending t in s, but for faults."""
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
    start, dropped = kept[:-1], np.delete(np.arange(len(time)), kept)
    lost_kwh = np.diff(value)[~sound].sum()
    return Steps(start[sound], interval_s[sound], power[sound], dropped, start[~sound], lost_kwh)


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


def looks_cumulative(
    time: Seconds, energy_kwh: Floats, *, mapped: bool, beside_counter: bool
) -> bool:
    """Whether values in time order rise, or stand still, as only a counter does.

    A column that was `mapped` as energy is believed unless that is plainly wrong.
    """
    level = energy_kwh[energy_kwh != 0]
    steps = np.diff(level)
    rises, falls = int((steps > 0).sum()), int((steps < 0).sum())
    if not len(steps) or (falls and rises <= 10 * falls):
        return False
    if rises >= (500 if mapped else 12) or (beside_counter and not mapped and len(level) > 2):
        return True
    if level.max() <= 50 * np.abs(steps).max():
        return False
    power_kw = level.max() * 3600 / np.median(np.diff(time))
    is_long = len(level) >= 100
    is_large = len(level) > 2 and power_kw > (_LONG_STEADY_KW if is_long else _STEADY_KW)
    return bool(rises >= (1 if is_long else 2) or beside_counter or is_large)


def looks_like_intervals(energy: Floats) -> bool:
    """Whether values in time order fall too often for a counter."""
    steps = np.diff(energy[energy != 0])
    falls = int((steps < 0).sum())
    return falls >= 5 and falls > 0.5 * int((steps > 0).sum())
