"""One time scale of the residuals, and what causes them."""

from dataclasses import dataclass

import numpy as np

from kernelvar._grid.calibration.gaussian import Gaussian, pooled
from shared._types import Flags, Floats, Indices

FIXED = -1
_OUTLYING = 3.0  # times the expected squared error, beyond which a row counts for less
_ROWS_TO_LEARN = 2000


@dataclass(frozen=True, eq=False)
class Causes:
    """The N sensors' noises and then C other causes: what is assumed of each."""

    variance: Floats  # (N + C,)
    least: Floats  # (N + C,)
    group: Indices  # (N + C,) whose members' variances are learnt together, or FIXED
    extra: Floats  # (N + C,) the variance that is added in the rows where it is opened
    opened: Flags  # (rows, N + C) missing sensors, and loads that their meter missed


class Band:
    """Call `observe` with each new set of residuals, before anything else."""

    def __init__(self, causes: Causes, sensors: int) -> None:
        self._causes = causes
        present = ~causes.opened[:, :sensors]
        self.rows, self.sensors = (np.flatnonzero(present.any(axis=axis)) for axis in (1, 0))
        self.present = present[np.ix_(self.rows, self.sensors)]
        self._count = sensors
        matters = (causes.variance > 0) | causes.opened[self.rows].any(axis=0)
        self._others = np.flatnonzero(matters[sensors:])
        self._used = np.r_[self.sensors, sensors + self._others]
        self._opened = causes.opened[np.ix_(self.rows, self._used)]
        self.variance = causes.variance.copy()
        self.weights = np.ones(len(self.rows))

    def observe(self, residuals: Floats, patterns: Floats, lessons: int) -> None:
        """Take residuals (rows, N) and the causes' patterns (N, C), and improve the variances."""
        if not len(self.rows):
            return
        self._residuals = np.where(self.present, residuals[np.ix_(self.rows, self.sensors)], 0.0)
        self._patterns = patterns[np.ix_(self.sensors, self._others)]
        for _ in range(lessons):
            self._learn()
        self.gaussian = Gaussian(self._patterns, self.variance[self._used])
        self.weighed = self.weigh(self._residuals, self.weights)[0]
        self.misfit = self._misfit(self.weighed, slice(None))
        self.weights = _OUTLYING / np.maximum(self.misfit, _OUTLYING)

    def weigh(self, rows: Floats, weights: Floats) -> tuple[Floats, Floats]:
        return self.gaussian.weigh(rows, self._opened, self._causes.extra[self._used], weights)

    def amounts(self, random: np.random.Generator | None = None) -> Floats:
        """(rows, C): each cause's expected amount, or with `random` a draw of its likely ones.

        The draw is a0 + P H' W (e - H a0), for a0 from the prior P.
        """
        causes, count = self._causes, len(self.sensors)
        amounts = np.zeros((len(causes.opened), len(self.variance) - self._count))
        if not len(self.rows):
            return amounts
        others = self._used[count:]
        variance = self.variance[others] + self._opened[:, count:] * causes.extra[others]
        guess, weighed = np.zeros(variance.shape), self.weighed
        if random is not None:
            # Loads rest at night and jump by day, so each row's own errors set the size.
            size = variance * np.minimum(self.misfit, _OUTLYING**2)[:, None]
            guess = np.sqrt(size) * random.standard_normal(variance.shape)
            weighed = weighed - self.weigh(guess @ self._patterns.T, self.weights)[0]
        amounts[np.ix_(self.rows, self._others)] = guess + variance * (weighed @ self._patterns)
        return amounts

    def _misfit(self, weighed: Floats, rows: slice) -> Floats:
        """e' W e for each sensor that is present, which is 1 on average."""
        squares = (weighed * self._residuals[rows]).sum(axis=1).clip(min=0)
        return np.asarray(squares / self.present[rows].sum(axis=1))

    def _learn(self) -> None:
        """One step of MacKay's iteration for the variances of greatest likelihood."""
        causes, used, patterns = self._causes, self._used, self._patterns
        rows = slice(None, None, 2 * (len(self.rows) // (2 * _ROWS_TO_LEARN)) + 1)
        variance, weights = self.variance[used], self.weights[rows]
        weighed, total = Gaussian(patterns, variance).weigh(
            self._residuals[rows], self._opened[rows], causes.extra[used], weights
        )
        squares = variance**2 * np.r_[weights @ weighed**2, weights @ (weighed @ patterns) ** 2]
        counts = variance * np.r_[np.diag(total), (patterns * (total @ patterns)).sum(axis=0)]
        groups = causes.group[used]
        for group in set(groups.tolist()) - {FIXED}:
            own = groups == group
            variance[own] = pooled(squares[own], counts[own], causes.variance[used][own])
        self.variance[used] = np.maximum(variance, causes.least[used])
        self.weights[rows] = _OUTLYING / np.maximum(self._misfit(weighed, rows), _OUTLYING)
