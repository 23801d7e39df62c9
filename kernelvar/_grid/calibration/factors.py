"""The factors on the lines' impedances, by Newton steps on the instruments' moments."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg, sparse

from kernelvar._grid.calibration.error_model import ErrorModel
from kernelvar._grid.calibration.gaussian import inverse, pooled
from kernelvar._grid.calibration.instruments import Instruments
from kernelvar._grid.calibration.sensitivity import Sensitivity
from shared._types import Floats

# Of the logarithm of a factor: for each section by itself, and for all r and all x together.
_OWN_SPREAD, _LEAST_SPREAD = 0.2, 0.02
_COMMON = 0.25**2 * np.array([[1.0, 0.5], [0.5, 1.0]])
_LARGEST_STEP, _LARGEST_FACTOR = 0.7, 10.0


class Factors:
    """Logarithms: one common to all r, one to all x, and each of G sections' own for r and x."""

    def __init__(self, terms: Sensitivity) -> None:
        self._terms, count = terms, len(terms.sections)
        self._sums = sparse.hstack(
            [sparse.csr_array(np.eye(2).repeat(count, axis=0)), sparse.eye_array(2 * count)]
        ).tocsr()
        self._logs = np.zeros(2 + 2 * count)
        self._variance = np.full(2 * count, _OWN_SPREAD**2)
        self._information = np.zeros((2 * count, 2 * count))

    @property
    def values(self) -> Floats:
        """(2G,) on the sections' r, then on their x."""
        return np.asarray(
            np.exp(self._sums @ self._logs).clip(1 / _LARGEST_FACTOR, _LARGEST_FACTOR)
        )

    @property
    def common(self) -> Floats:
        """(2,) on the r and x of the lines that no sensor sees."""
        return np.asarray(np.exp(self._logs[:2]))

    def improve(self, evidence: Sequence[tuple[ErrorModel, Instruments, Floats, float]]) -> None:
        """One Newton step towards Z'W e = 0, for the instruments Z and the residuals e.

        With each time scale come the patterns (N, n) that must not count, and its share of rows
        that are free.
        """
        terms, values = self._terms, self.values
        if not values.size:
            return
        count = len(terms.factor)
        quarters = (2, count // 2, 2, count // 2)  # r and x show in the same patterns
        gram, cross, moments = np.zeros(quarters), np.zeros(quarters), np.zeros(count)
        for scale, own, ignored, freedom in evidence:
            spread = np.zeros((len(ignored), count // 2))  # flows do not answer the impedances
            spread[: len(terms.spread)] = terms.spread[:, : count // 2]
            spread, ignored = spread[scale.sensors], ignored[scale.sensors]
            weight = scale.weigh(scale.weighed, scale.weights * own.shares)[1]
            reach = ignored.T @ weight
            spread -= ignored @ np.linalg.lstsq(reach @ ignored, reach @ spread, rcond=1e-9)[0]
            overlap = (freedom * spread.T @ weight @ spread)[:, None]
            gram += overlap * own.gram.reshape(quarters)
            cross += overlap * own.cross.reshape(quarters)
            pull = np.tile((scale.weighed * scale.weights[:, None]) @ spread, 2)
            moments += freedom * np.einsum("tk,tk->k", pull, own.values)
        to_logs = sparse.csr_array((values[terms.factor], (terms.factor, np.arange(count))))
        gram, cross = (
            to_logs @ (to_logs @ each.reshape(count, count).T).T for each in (gram, cross)
        )
        lower = linalg.cholesky(gram + np.diag(1e-9 * np.diag(gram) + 1e-2), lower=True)
        white = linalg.solve_triangular(lower, np.c_[cross, to_logs @ moments], lower=True)
        self._information = white[:, :-1].T @ white[:, :-1]
        self._step(self._sums.T @ (white[:, :-1].T @ white[:, -1]))

    def _step(self, score: Floats) -> None:
        """logs += (information + P^-1)^-1 (score - P^-1 logs) (2 + 2G,); P is learnt too."""
        information = self._sums.T @ (self._sums.T @ self._information).T
        for _ in range(3 if len(score) < 500 else 1):
            prior = linalg.block_diag(np.linalg.inv(_COMMON), np.diag(1 / self._variance))
            covariance = inverse(information + prior)
            step = covariance @ (score - prior @ self._logs)
            counts = 1 - np.diag(covariance)[2:] / self._variance
            assumed = np.full(len(counts), _OWN_SPREAD**2)
            learnt = pooled((self._logs + step)[2:] ** 2, counts, assumed)
            self._variance = learnt.clip(_LEAST_SPREAD**2, 1.0)
        self._logs += step / max(1.0, np.abs(self._sums @ step).max() / _LARGEST_STEP)

    def alone(self) -> tuple[Floats, Floats]:
        """The logarithms (2G,) and their standard errors if any line might be far off.

        Lines that the sensors cannot tell apart keep large errors, whatever their sum shows.
        """
        covariance = inverse(self._information + np.eye(len(self._information)))
        logs = np.log(self.values)
        return logs - covariance @ logs, np.sqrt(np.diag(covariance))
