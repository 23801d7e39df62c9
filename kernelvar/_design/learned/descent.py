"""Training through the clip: L-BFGS on the cost of what the agents will really output."""

from collections import deque
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from kernelvar._design.objective.cost import Scenarios, curvatures
from kernelvar._design.objective.objective import Objective
from shared._types import Floats, Indices

# Training streams its features from memory, so single precision is twice as fast.
Singles = NDArray[np.float32]

_MEMORY = 12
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
        self._ridge = curvatures(objective.g)[:, None] * ridge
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
    gram = (features @ features.transpose(0, 2, 1)).astype(np.float64) / len(scenarios)
    curvature = curvatures(objective.g)[:, None, None]
    preconditioner = np.linalg.inv(curvature * (gram + np.diag(ridge + 1e-5))).astype(np.float64)

    def clipped(weights: Floats) -> Floats:
        return scenarios.clip(outputs(features, weights).astype(np.float64))

    weights = start
    watched = nodes_to_watch(objective, scenarios, clipped(weights))
    for rounds_left in reversed(range(band_rounds)):
        cost = _ClippedCost(objective, scenarios, features, ridge, weights, watched)
        weights = _minimise(cost, weights, preconditioner, iterations)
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


def _minimise(
    cost: Callable[[Floats], tuple[float, Floats]],
    start: Floats,
    preconditioner: Floats,
    iterations: int,
) -> Floats:
    """L-BFGS with a block for each inverter as its first guess, which SciPy's cannot take."""

    def precondition(gradient: Floats) -> Floats:
        return np.asarray((preconditioner @ gradient[:, :, None])[:, :, 0])

    weights = start
    value, gradient = cost(weights)
    history: deque[tuple[Floats, Floats, float]] = deque(maxlen=_MEMORY)
    scale = 1 / len(start)
    for _ in range(iterations):
        direction = -gradient
        shares = []
        for step, change, curvature in reversed(history):
            shares.append(np.vdot(step, direction) / curvature)
            direction -= shares[-1] * change
        direction = scale * precondition(direction)
        for (step, change, curvature), share in zip(history, reversed(shares), strict=True):
            direction += (share - np.vdot(change, direction) / curvature) * step

        slope = float(np.vdot(gradient, direction))
        if not slope < 0:
            break
        length = 1.0
        for _ in range(12):
            next_value, next_gradient = cost(weights + length * direction)
            if next_value <= value + 1e-4 * length * slope:
                break
            parabola = -slope * length / (2 * (next_value - value - length * slope))
            length *= min(0.5, max(0.1, parabola))
        else:
            break
        step, change = length * direction, next_gradient - gradient
        curvature = float(np.vdot(step, change))
        if curvature > -1e-3 * length * slope:
            history.append((step, change, curvature))
            scale = curvature / float(np.vdot(change, precondition(change)))
        weights, value, gradient = weights + step, next_value, next_gradient
    return weights
