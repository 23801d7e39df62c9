"""Which size to try next. A trial can take minutes, so the search is by secant steps."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from kernelvar._hosting.trial import Trial

_STEPS = 100  # sizes are whole hundredths, so that the printed one is the tested one
_MOST_GROWTH = 2.0
_TRIALS_WITHOUT_HOLDING = 6
_NEW_CREST = 0.05  # a size nearer than this share to a tested one tells nothing new


@dataclass(frozen=True)
class Capacity:
    """One controller's trials, in the order in which they were made."""

    trials: tuple[Trial, ...]

    @property
    def by_size(self) -> list[Trial]:
        return sorted(self.trials, key=lambda trial: trial.factor)

    @property
    def exceeded(self) -> Trial | None:
        """The smallest size that fails although a smaller one holds."""
        if self.today.cause == "design-refused":
            return None
        least = min((trial.factor for trial in self.trials if trial.holds), default=math.inf)
        return next((t for t in self.by_size if t.factor > least and not t.holds), None)

    @property
    def held(self) -> Trial | None:
        """The capacity: the largest size that holds, short of `exceeded`."""
        if self.today.cause == "design-refused":  # which says nothing of any size
            return None
        limit = self.exceeded.factor if self.exceeded else math.inf
        return next((t for t in reversed(self.by_size) if t.holds and t.factor < limit), None)

    @property
    def today(self) -> Trial:
        return next(trial for trial in self.trials if trial.factor == 1)


def search(
    run: Callable[[float], Trial],
    without_pv: Trial,
    hint: float | None,
    largest: float,
    tolerance: float,
) -> Capacity:
    """Try today's size, then `hint`, then others until `held` and `exceeded` are within `tolerance`
    (a share of `held`) of each other, or `largest` holds, or nothing seems to.
    """
    found = Capacity((without_pv, run(1.0)))
    most = math.floor(largest * _STEPS + 1e-9)
    while (size := _next_size(found, hint, most, tolerance)) is not None:
        found = Capacity((*found.trials, run(size / _STEPS)))
    return found


def _next_size(found: Capacity, hint: float | None, most: int, tolerance: float) -> int | None:
    if (held := found.held) is None:
        return _size_that_may_hold(found, most)
    exceeded, low = found.exceeded, _size(held)
    high = _size(exceeded) if exceeded else most + 1
    # A step this far from one end closes the bracket, if it falls on the other side.
    least = max(math.floor(low * (1 + tolerance) + 1e-9), low + 1)
    if low >= most or (exceeded and high <= least):
        return _size_on_a_crest(found, low)
    if hint is not None and low < round(hint * _STEPS) < high:
        return round(hint * _STEPS)
    (first, second), sizes = found.trials[-2:], [_size(trial) for trial in found.trials[-2:]]
    over = _zero_crossing(sizes, first.over_pu, second.over_pu)
    under = _zero_crossing(sizes, first.under_pu, second.under_pu)
    if exceeded is None:
        guess = min(each for each in (over, under, low * _MOST_GROWTH) if each > low)
        return min(max(round(guess), least), most)
    guess = over if exceeded.cause == "overvoltage" else under
    if not low <= guess <= high or exceeded.over_pu is None or _is_slow(found.trials, high - low):
        guess = (low + high) / 2
    return min(max(round(guess), least), math.ceil(high / (1 + tolerance)), high - 1)


def _zero_crossing(sizes: Sequence[int], first: float | None, second: float | None) -> float:
    """The size at which the line through two margins rises through zero, or NaN."""
    if first is None or second is None:
        return math.nan
    slope = (second - first) / (sizes[1] - sizes[0])
    return sizes[1] - second / slope if slope > 0 else math.nan


def _size_on_a_crest(found: Capacity, low: int) -> int | None:
    """A size under `low` that may fail although those tried on both sides of it hold.

    The highest voltage rises with the PV and then falls again, as the lines' reactance takes up
    vars, so a step can pass over its crest. Long steps are halved, and then a parabola through
    three margins shows where.
    """
    holding = [_size(t) for t in found.by_size if t.holds and _STEPS <= _size(t) <= low]
    for smaller, larger in pairwise(holding):
        if larger > _MOST_GROWTH * smaller + 1:
            return round(math.sqrt(smaller * larger))
    points = [(_size(t), t.over_pu) for t in found.by_size if t.over_pu is not None]
    for first in range(len(points) - 2):
        sizes, margins = np.array(points[first : first + 3]).T
        parabola = np.polyfit(sizes, margins, 2)
        if parabola[0] >= 0 or margins[:2].max() > 0:
            continue
        crest = -parabola[1] / (2 * parabola[0])
        nearest = margins[margins <= 0].max()
        is_new = all(abs(crest - _size(t)) > max(_NEW_CREST * crest, 1) for t in found.trials)
        in_reach = sizes[0] < crest < min(sizes[2], low)
        if in_reach and is_new and np.polyval(parabola, crest) > nearest / 2:
            return round(float(crest))
    return None


def _is_slow(trials: Sequence[Trial], width: int) -> bool:
    """Whether the last two trials failed to halve the bracket."""
    if len(trials) < 5:
        return False
    before = Capacity(tuple(trials[:-2]))
    if before.held is None or before.exceeded is None:
        return False
    return 2 * width > _size(before.exceeded) - _size(before.held)


def _size_that_may_hold(found: Capacity, most: int) -> int | None:
    """More PV, and larger inverters, may mend a low voltage. Anything else asks for less."""
    if len(found.trials) >= _TRIALS_WITHOUT_HOLDING or found.today.cause == "design-refused":
        return None
    low = 0
    for trial in found.by_size[1:]:
        if trial.cause != "undervoltage":
            return (low + _size(trial)) // 2 if _size(trial) > low + 1 else None
        low = _size(trial)
    return min(round(low * _MOST_GROWTH), most) if low < most else None


def _size(trial: Trial) -> int:
    return round(trial.factor * _STEPS)
