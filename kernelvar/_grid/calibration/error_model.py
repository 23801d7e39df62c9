"""What causes the residuals on one time scale. All is per unit."""

from dataclasses import dataclass

import numpy as np

from kernelvar._grid.calibration.gaussian import Gaussian, pooled, resolution
from shared._types import Flags, Floats, Indices

FIXED = -1
_OUTLYING = 3.0  # times the expected squared error, beyond which a row counts for less
_ROWS_TO_LEARN = 2000


@dataclass(frozen=True, eq=False)
class Prior:
    """The N sensors' noises and then C other causes: what is assumed of each."""

    variance: Floats  # (N + C,)
    start: Floats  # (N + C,) the variance from which the learning starts
    least: Floats  # (N + C,)
    group: Indices  # (N + C,) whose members' variances are learnt together, or FIXED
    extra: Floats  # (N + C,) the variance that is added in the rows where it is inflated
    inflated: Flags  # (rows, N + C) missing sensors, and loads that their meter missed


class ErrorModel:
    """The residuals of one time scale, as sensor noise plus causes whose variances are learnt.

    Call `observe` with each new set of residuals, before anything else.
    """

    def __init__(self, prior: Prior, sensors: int) -> None:
        self._prior = prior
        present = ~prior.inflated[:, :sensors]
        self.rows, self.sensors = (np.flatnonzero(present.any(axis=axis)) for axis in (1, 0))
        self.present = present[np.ix_(self.rows, self.sensors)]
        self._count = sensors
        matters = (prior.variance > 0) | prior.inflated[self.rows].any(axis=0)
        self._others = np.flatnonzero(matters[sensors:])
        self._used = np.r_[self.sensors, sensors + self._others]
        self._inflated = prior.inflated[np.ix_(self.rows, self._used)]
        self.variance = prior.start.copy()
        self.weights = np.ones(len(self.rows))

    def observe(self, residuals: Floats, patterns: Floats, iterations: int, floor: float) -> None:
        """Take residuals (rows, N) and the causes' patterns (N, C), and improve the variances.

        No sensor is taken to be more precise than `floor`.
        """
        if not len(self.rows):
            return
        self._residuals = np.where(self.present, residuals[np.ix_(self.rows, self.sensors)], 0.0)
        self._patterns = patterns[np.ix_(self.sensors, self._others)]
        for _ in range(iterations):
            self._learn(floor)
        self.gaussian = Gaussian(self._patterns, self.variance[self._used])
        self.weighed = self.weigh(self._residuals, self.weights)[0]
        self.misfit = self._misfit(self.weighed, slice(None))
        self.weights = _OUTLYING / np.maximum(self.misfit, _OUTLYING)

    def weigh(self, rows: Floats, weights: Floats) -> tuple[Floats, Floats]:
        return self.gaussian.weigh(rows, self._inflated, self._prior.extra[self._used], weights)

    def amounts(self, random: np.random.Generator | None = None, causes: int = 0) -> Floats:
        """(rows, C): each cause's expected amount, or with `random` a draw of its likely ones.

        The draw is a0 + P H' W (e - H a0), for a0 from the prior P. `causes` keeps the first few.
        """
        causes = causes or len(self.variance) - self._count
        amounts = np.zeros((len(self._prior.inflated), causes))
        if not len(self.rows):
            return amounts
        others = self._others[self._others < causes]
        patterns, own = self._patterns[:, : len(others)], self._count + others
        inflated = self._inflated[:, len(self.sensors) :][:, : len(others)]
        variance = self.variance[own] + inflated * self._prior.extra[own]
        guess, weighed = np.zeros(1), self.weighed
        if random is not None:
            # Loads rest at night and jump by day, so each row's own errors set the size.
            size = variance * np.minimum(self.misfit, _OUTLYING**2)[:, None]
            guess = np.sqrt(size) * random.standard_normal(variance.shape)
            weighed = weighed - self.weigh(guess @ patterns.T, self.weights)[0]
        amounts[np.ix_(self.rows, others)] = guess + variance * (weighed @ patterns)
        return amounts

    def regress(self, causes: Indices, amounts: Floats) -> Floats:
        """(2, n): the sums a h'We and a^2 h'Wh, for these causes in the `amounts` a (rows, n).

        Their ratio is the multiple of each amount that the residuals still hold.
        """
        if not len(self.rows):
            return np.zeros((2, len(causes)))
        patterns = self._patterns[:, np.searchsorted(self._others, causes)]
        amounts, total = amounts[self.rows], self.weigh(self.weighed, self.weights)[1]
        pull = self.weights @ (amounts * (self.weighed @ patterns))
        return np.array([pull, np.mean(amounts**2, axis=0) * resolution(total, patterns)])

    def _misfit(self, weighed: Floats, rows: slice) -> Floats:
        """e' W e for each sensor that is present, which is 1 on average."""
        squares = (weighed * self._residuals[rows]).sum(axis=1).clip(min=0)
        return np.asarray(squares / self.present[rows].sum(axis=1))

    def _learn(self, floor: float) -> None:
        """One step of MacKay's iteration for the variances of greatest likelihood."""
        prior, used, patterns = self._prior, self._used, self._patterns
        rows = slice(None, None, 2 * (len(self.rows) // (2 * _ROWS_TO_LEARN)) + 1)
        variance, weights = self.variance[used], self.weights[rows]
        weighed, total = Gaussian(patterns, variance).weigh(
            self._residuals[rows], self._inflated[rows], prior.extra[used], weights
        )
        squares = variance**2 * np.r_[weights @ weighed**2, weights @ (weighed @ patterns) ** 2]
        counts = variance * np.r_[np.diag(total), resolution(total, patterns)]
        groups = prior.group[used]
        for group in set(groups.tolist()) - {FIXED}:
            own = groups == group
            variance[own] = pooled(squares[own], counts[own], prior.variance[used][own])
        variance[: len(self.sensors)] = variance[: len(self.sensors)].clip(min=floor**2)
        self.variance[used] = np.maximum(variance, prior.least[used])
        self.weights[rows] = _OUTLYING / np.maximum(self._misfit(weighed, rows), _OUTLYING)
