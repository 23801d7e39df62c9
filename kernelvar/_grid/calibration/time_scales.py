"""A series as the sum of its changes on a few time scales.

The supply wanders, noise does not, an offset stands still and a slow meter knows nothing of
minutes. So each scale has errors of its own size, and they are nearly independent.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from shared._types import Flags, Floats, Indices

_USUAL_INTERVAL_S, _HOUR_S = 900, 3600


@dataclass(frozen=True, eq=False)
class _Level:
    parent: Indices  # (rows,) the block of the next level that holds each of this one's
    sums: sparse.csr_array  # (parents, rows) of weights


class TimeScales:
    """Scale j holds the means over blocks of `lengths_s[j]`, less those of the next larger blocks.

    The last scale is the mean of all. Snapshots count in the means by their `weights` (T,).
    """

    def __init__(
        self, seconds: NDArray[np.int64], step_s: int, slow_s: int, weights: Floats
    ) -> None:
        lengths = _lengths(step_s, slow_s or _USUAL_INTERVAL_S)
        self._levels = []
        for larger in [*lengths[1:], 2**62]:
            _, first, parent = np.unique(seconds // larger, return_index=True, return_inverse=True)
            sums = sparse.csr_array((weights, (parent, np.arange(len(parent)))))
            self._levels.append(_Level(parent, sums))
            seconds, weights = seconds[first], sums.sum(axis=1)
        self.lengths_s = [*map(float, lengths), np.inf]
        # The share of a scale's rows that are free, since those of one block sum to zero.
        self.freedom = [1 - each.sums.shape[0] / len(each.parent) for each in self._levels] + [1.0]

    def means(self, series: Floats) -> list[Floats]:
        """The means (blocks, n) of a series (T, n) on every scale, over what is not NaN."""
        means = [series]
        for level in self._levels:
            known = ~np.isnan(means[-1])
            if known.all():
                means.append(level.sums @ means[-1] / level.sums.sum(axis=1)[:, None])
            else:
                with np.errstate(invalid="ignore"):
                    total = level.sums @ np.where(known, means[-1], 0.0)
                    means.append(total / (level.sums @ known.astype(np.float64)))
        return means

    def split(self, series: Floats) -> list[Floats]:
        means = self.means(series)
        steps = zip(means, means[1:], self._levels, strict=False)
        return [own - larger[level.parent] for own, larger, level in steps] + [means[-1]]

    def blocks(self, scale: int) -> Indices:
        """(T,): the scale's row for each snapshot."""
        rows = np.arange(len(self._levels[0].parent))
        for level in self._levels[:scale]:
            rows = level.parent[rows]
        return rows

    def accompanied(self, scale: int, known: Flags) -> Flags:
        """Those of the `known` (rows, n) that are not alone in their larger block."""
        if scale == len(self._levels):
            return known
        level = self._levels[scale]
        counts = level.sums.sign() @ known.astype(np.float64)
        return np.asarray(known & (counts[level.parent] > 1))

    def join(self, parts: list[Floats]) -> Floats:
        """The inverse of `split`."""
        series = parts[-1]
        for own, level in zip(parts[-2::-1], self._levels[::-1], strict=True):
            series = series[level.parent] + own
        return series


def _lengths(step_s: int, slow_s: int) -> list[int]:
    """From the snapshots' step through the slow meters' interval to an hour, in small multiples."""
    lengths = [step_s]
    for goal in (min(slow_s, _HOUR_S), _HOUR_S):
        while goal > (last := lengths[-1]) and goal % last == 0:
            multiples = range(3 * last, goal, last)
            lengths.append(next((length for length in multiples if goal % length == 0), goal))
    return lengths
