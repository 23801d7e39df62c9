"""Training through the clip: L-BFGS on the cost of what the agents will really output."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy import optimize

from kernelvar._design.objective.cost import Scenarios
from kernelvar._design.objective.objective import Objective
from shared._types import Floats, Indices

# Training streams its features from memory, so single precision is twice as fast.
Singles = NDArray[np.float32]
_Cost = Callable[[Floats], tuple[float, Floats]]

_CORRECTIONS = 20
_NODES_PER_ROUND = 48
_WATCH_WITHIN_PU = 0.003


def outputs(features: Singles, weights: Floats) -> Singles:
    """Unclipped outputs (N, T) from features (N, F, T) and weights (N, F)."""
    return np.asarray((weights.astype(np.float32)[:, None] @ features)[:, 0])


class StepCost:
    """J and the band penalty at the `watched` nodes, for steps (N, T) from the outputs `origin`.

    Measuring from there keeps the small differences that matter from drowning in single precision.
    Each scenario's outputs may stand several times over, as (N, repeats x T).
    """

    def __init__(
        self, objective: Objective, scenarios: Scenarios, origin: Singles, watched: Indices
    ) -> None:
        repeats = origin.shape[1] // len(scenarios)
        self._g = objective.g.astype(np.float32)
        self._slope = (objective.g @ origin + np.tile(scenarios.h, repeats)).astype(np.float32)
        low, high = objective.band
        root = np.sqrt(objective.band_weight)
        voltage = np.tile(scenarios.guarded[watched], repeats) + objective.x[watched] @ origin
        self._x = (root * objective.x[watched]).astype(np.float32)
        self._voltage = (root * (voltage - (low + high) / 2)).astype(np.float32)
        self._half_band = np.float32(root * (high - low) / 2)

    def __call__(self, step: Singles, shares: Singles | None = None) -> tuple[float, Singles]:
        """The sum over the scenarios, each times its share (T,), and half its slope (N, T)."""
        slope = self._g @ step
        slope += self._slope
        weighted = step if shares is None else step * shares
        value = _inner(weighted, slope) + _inner(weighted, self._slope)
        if len(self._x):
            value += self._add_band_penalty(step, slope, shares)
        if shares is not None:
            slope *= shares
        return value, slope

    def _add_band_penalty(self, step: Singles, slope: Singles, shares: Singles | None) -> float:
        """Return the penalty, and add half its gradient to `slope`."""
        voltage = self._x @ step
        voltage += self._voltage
        value = 0.0
        for sign, extreme in ((1, voltage.max(axis=0)), (-1, -voltage.min(axis=0))):
            outside = np.flatnonzero(extreme > self._half_band)
            excess = extreme[outside] - self._half_band
            nodes = (sign * voltage[:, outside]).argmax(axis=0)
            slope[:, outside] += self._x[nodes].T * (sign * excess)
            value += _inner(excess, excess if shares is None else excess * shares[outside])
        return value


class _ClippedCost:
    """Mean cost of the clipped outputs, plus sum of curvature[n] ridge[f] weights[n, f]^2."""

    def __init__(
        self,
        objective: Objective,
        scenarios: Scenarios,
        features: Singles,
        ridge: Floats,
        start: Floats,
        watched: Indices,
    ) -> None:
        self._features = features
        self._ridge = objective.curvatures[:, None] * ridge
        self._lower = scenarios.lower.astype(np.float32)
        self._upper = scenarios.upper.astype(np.float32)
        self._origin = np.clip(outputs(features, start), self._lower, self._upper)
        self._cost = StepCost(objective, scenarios, self._origin, watched)

    def __call__(self, weights: Floats) -> tuple[float, Floats]:
        wanted = outputs(self._features, weights)
        step = np.minimum(np.maximum(wanted, self._lower), self._upper)
        unclipped = step == wanted
        step -= self._origin
        value, slope = self._cost(step)
        slope *= unclipped
        count = wanted.shape[1]
        pull = self._ridge * weights
        gradient = (self._features @ slope[:, :, None])[:, :, 0] / np.float64(count) + pull
        return value / count + float(np.vdot(pull, weights)), 2 * gradient


def _inner(left: Singles, right: Singles) -> float:
    return float(np.vecdot(left, right).sum(dtype=np.float64))


def descend(
    objective: Objective,
    scenarios: Scenarios,
    features: Singles,
    ridge: Floats,
    start: Floats,
    iterations: int,
    band_rounds: int,
) -> Floats:
    """Weights (N, F) that lower the clipped cost, for features (N, F, T) and a ridge (F,)."""
    # In single precision, inputs that repeat each other could leave `gram` indefinite.
    doubles = (own.astype(np.float64) for own in features)
    gram = np.array([own @ own.T for own in doubles]) / len(scenarios)
    axes = whitening(gram, ridge + 1e-5) / np.sqrt(objective.curvatures)[:, None, None]

    def clipped(weights: Floats) -> Floats:
        return scenarios.clip(outputs(features, weights).astype(np.float64))

    weights = start
    watched = nodes_to_watch(objective, scenarios, clipped(weights))
    for rounds_left in reversed(range(band_rounds)):
        cost = _ClippedCost(objective, scenarios, features, ridge, weights, watched)
        weights = _minimise_along(axes, cost, weights, iterations)
        if not rounds_left:
            break
        outside = nodes_to_watch(objective, scenarios, clipped(weights), 0.0)
        if np.isin(outside, watched).all():
            break
        watched, iterations = np.union1d(watched, outside), max(iterations // 2, 1)
    return weights


def nodes_to_watch(
    objective: Objective, scenarios: Scenarios, q: Floats, within: float = _WATCH_WITHIN_PU
) -> Indices:
    """The nodes that outputs (N, T) most often make the extreme one, `within` the band's edge."""
    voltage = scenarios.guarded + objective.x @ q
    highest = voltage[:, voltage.max(axis=0) > objective.band[1] - within].argmax(axis=0)
    lowest = voltage[:, voltage.min(axis=0) < objective.band[0] + within].argmin(axis=0)
    nodes, counts = np.unique(np.concatenate([highest, lowest]), return_counts=True)
    return nodes[np.argsort(-counts, kind="stable")[:_NODES_PER_ROUND]]


def whitening(gram: Floats, ridge: Floats) -> Floats:
    """W (N, F, F) with W' (gram + diag(ridge)) W = I, for the features' `gram` (N, F, F)."""
    return np.linalg.inv(np.linalg.cholesky(gram + np.diag(ridge))).mT


def minimise(
    cost: _Cost, start: Floats, iterations: int, bounds: optimize.Bounds | None = None
) -> Floats:
    """L-BFGS-B on a cost that gives its value and gradient, and moves by about 1 in a step of 1."""
    options = {"maxiter": iterations, "maxcor": _CORRECTIONS, "ftol": 0.0, "gtol": 1e-9}
    best = optimize.minimize(
        cost, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )
    return np.asarray(best.x)


def _minimise_along(axes: Floats, cost: _Cost, start: Floats, iterations: int) -> Floats:
    """Minimise over z in weights = start + axes z, for weights (N, F) and axes (N, F, F)."""
    slope = float(np.linalg.norm(axes.mT @ cost(start)[1][:, :, None]))
    if not slope > 0:
        return start
    # The first step has length 1. Each inverter takes 1 / N of Newton's, since all move together.
    step = slope / len(start)
    axes, unit = axes * step, slope * step

    def weights(z: Floats) -> Floats:
        return np.asarray(start + (axes @ z.reshape(*start.shape, 1))[:, :, 0])

    def scaled(z: Floats) -> tuple[float, Floats]:
        value, gradient = cost(weights(z))
        return value / unit, (axes.mT @ gradient[:, :, None]).ravel() / unit

    return weights(minimise(scaled, np.zeros(start.size), iterations))
