"""How long each value was counted, where only the spacing of the times shows it."""

from collections.abc import Sequence

import numpy as np

from kernelvar._readings.errors import option
from kernelvar._readings.source import Source
from kernelvar._readings.table import Seconds
from kernelvar._readings.values.series import Series
from shared._types import Indices
from shared._wording import listed

# This many equal steps without a shorter one show an interval, and not gaps. At the ends fewer do.
_RUN, _OUTER_RUN = 12, 3
_MOST_INTERVALS = 6


def spacings(
    series: Series, beside: Sequence[Series], stamp: str | None, source: Source
) -> Seconds:
    """Each row's interval.

    A register that takes turns with some `beside` it, or counts only now and then, has their times.
    """
    keys = _keys(series)
    every = keys[series.order]
    steps = np.diff(every)
    is_sparse = len(steps) < _OUTER_RUN or np.mean(steps == np.median(steps)) < 0.8
    for other in (other for other in beside if not np.array_equal(other.rows, series.rows)):
        theirs = _keys(other)[other.order]
        shared, count = np.isin(theirs, keys).sum(), len(series.order)
        if 4 * shared <= min(len(theirs), count) or (is_sparse and shared == count):
            every = np.union1d(every, theirs)
    found = np.zeros(len(every), dtype=np.int64)
    remedy = f"give it, as in {option('interval', '15min')}, or add a column interval_s"
    for rows in series.meters():
        if series.interval[rows].all():
            continue
        own = slice(*np.searchsorted(every, (int(series.code[rows[0]]) + np.arange(2)) << 40))
        steps = _steps(every[own])
        if not len(steps):
            fault, row = "one time does not show the interval", rows[0]
        elif (lengths := _intervals(steps[:: -1 if stamp == "end" else 1])) is not None:
            found[own] = lengths[:: -1 if stamp == "end" else 1]
            continue
        else:
            lengths, counts = np.unique(steps, return_counts=True)
            seen = listed(map(_duration, lengths[np.argsort(-counts)]), 3)
            fault = f"times are {seen} apart, which shows no one interval"
            row = rows[min(1 + int(np.argmax(steps != steps[0])), len(rows) - 1)]
        source.log.stop_at(series.problem(row, f"{fault}: {remedy}"))
    seen = listed(map(_duration, np.unique(found[found > 0])))
    source.notes.append(f"The interval was taken from the spacing of the times: {seen}.")
    return np.where(series.kept, found[np.searchsorted(every, keys).clip(max=len(every) - 1)], 0)


def refuse_overlaps(series: Series, source: Source) -> None:
    """Energies cannot have been counted for longer than their times are apart."""
    for rows in series.meters():
        steps = np.diff(series.time[rows])
        close = np.flatnonzero(4 * steps < 3 * series.interval[rows[:-1]])
        if (np.diff(close) == 1).any():
            message = (
                f"times are {_duration(steps[close[0]])} apart here, so that intervals of "
                f"{_duration(series.interval[rows[close[0]]])} would overlap: leave out "
                f"{option('interval', str(source.options.interval))}, or add a column interval_s"
            )
            source.log.stop_at(series.problem(rows[close[0]], message))


def _keys(series: Series) -> Seconds:
    """Numbers that sort by meter and time. A time that they cannot hold is refused later."""
    time = series.time.clip(-(2**38), 2**38) + 2**38
    return np.asarray((series.code.astype(np.int64) << 40) + time)


def _steps(time: Seconds) -> Seconds:
    """Without the seconds by which a logger is early or late."""
    steps = np.diff(time)
    if len(steps) and steps.min() >= 50:
        return np.where(np.abs((steps + 30) % 60 - 30) <= 10, (steps + 30) // 60 * 60, steps)
    return steps


def _intervals(steps: Seconds) -> Seconds | None:
    """The interval that starts at each time, if the meter keeps one for a while, gaps apart."""
    lengths, counts = np.unique(steps, return_counts=True)
    shown = np.zeros_like(steps)
    for length in lengths[np.argsort(-counts)[:_MOST_INTERVALS]]:
        stretch = np.cumsum(steps % length != 0)  # in which gaps would explain each longer step
        own = steps == length
        own &= np.append(own[1:], False) | np.append(False, own[:-1])
        at_an_end = (stretch == 0) | (stretch == stretch[-1])
        count = np.bincount(stretch, own)[stretch]
        shown[own & (count >= np.where(at_an_end, _OUTER_RUN, _RUN))] = length
    is_regular = not (lengths % lengths[0]).any() and counts[0] == counts.max()
    if is_regular and shown.max() <= lengths[0]:
        return np.full(len(steps) + 1, lengths[0])
    if len(np.unique(shown[shown > 0])) < 2:
        return None
    before, after = _carried(shown), _carried(shown[::-1])[::-1]
    # Between two intervals, a gap belongs to the one that was last seen.
    result = _carried(np.where((steps == before) | (steps == after), steps, 0))
    result = np.where(before != after, np.minimum(result, steps), result)
    if ((steps % result != 0) & (before == after)).any():
        return None
    return np.append(result, result[-1])


def _carried(values: Seconds) -> Seconds:
    """Each zero replaced by the value before it, or at the start by the first."""
    held: Indices = np.flatnonzero(values)
    return values[np.maximum.accumulate(np.where(values > 0, np.arange(len(values)), held[0]))]


def _duration(seconds: int) -> str:
    return f"{seconds} s" if seconds % 60 else f"{seconds // 60} min"
