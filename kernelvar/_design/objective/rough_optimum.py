"""Nearly the best output in each of thousands of scenarios, by ADMM on all of them at once."""

import numpy as np
from numpy.typing import NDArray

from kernelvar._design.objective.cost import Cost, Scenarios
from shared._types import Floats, Indices

_ITERATIONS = 25
_RELAXATION = 1.7
_PROXIMITY = 0.1
_BAND_ROUNDS = 2
_CURVE_ROUNDS = 2
_NODES_PER_ROUND = 30


def rough_optimum(objective: Cost, scenarios: Scenarios, start: Floats) -> Floats:
    """Outputs (N, T) within the limits, for J and the penalty at the nodes most often worst.

    Agents and curves answer each other in turn, so the agents do not foresee what curves will do.
    """
    if not len(objective.on_curves):
        return _with_band(objective, scenarios, start)
    q = objective.settled(scenarios, start)
    for _ in range(_CURVE_ROUNDS):
        held = scenarios.holding(objective.on_curves, q)
        q = objective.settled(scenarios, _with_band(objective, held, q))
    return q


def _with_band(objective: Cost, scenarios: Scenarios, start: Floats) -> Floats:
    watched: Indices = np.empty(0, dtype=np.intp)
    q = _descend(objective, scenarios, watched, start)
    for _ in range(_BAND_ROUNDS):
        excess = objective.band_excess(scenarios.guarded + objective.x @ q)
        high, low = excess.max(axis=0) > 0, excess.min(axis=0) < 0
        worst = np.r_[excess.argmax(axis=0)[high], excess.argmin(axis=0)[low]]
        nodes, counts = np.unique(worst[~np.isin(worst, watched)], return_counts=True)
        if not (nodes.size and objective.band_weight):
            break
        watched = np.r_[watched, nodes[np.argsort(-counts)[:_NODES_PER_ROUND]]]
        outside = np.flatnonzero(high | low)
        q[:, outside] = _descend(objective, scenarios.take(outside), watched, q[:, outside])
    return q


def _descend(objective: Cost, scenarios: Scenarios, watched: Indices, start: Floats) -> Floats:
    """Douglas-Rachford steps between J, and the limits on q with the penalty on z = x q."""
    share = max(len(watched), 6)  # of the penalty's weight, for each node's step
    sigma, (low, high) = objective.band_weight / share, objective.band
    proximity, rows = _PROXIMITY * objective.curvatures[:, None], objective.x[watched]
    matrix = objective.g + np.diagflat(proximity) + sigma * rows.T @ rows
    # Single precision is twice as fast, and exact enough.
    inverse, x, rho, y = map(_single, (np.linalg.inv(matrix), rows, proximity, start))
    h, lower, upper = map(_single, (scenarios.h, scenarios.lower, scenarios.upper))
    guarded = scenarios.guarded[watched]
    z = x @ y
    for _ in range(_ITERATIONS):
        q, v = np.clip(y, lower, upper), guarded + z
        held = np.clip(v, -_ceiling(-v, -low, share), _ceiling(v, high, share)) - guarded
        pull = _single(sigma * (2 * held - z))
        new = inverse @ (rho * (2 * q - y) + x.T @ pull - h)
        y += _RELAXATION * (new - q)
        z += _RELAXATION * (x @ new - held)
    return scenarios.clip(y.astype(np.float64))


def _single(array: NDArray[np.floating]) -> NDArray[np.float32]:
    return array.astype(np.float32, order="C")


def _ceiling(v: Floats, edge: float, weight: float) -> Floats:
    """The level (T,) at which to cut v off, for the least |cut|^2 + weight (level - edge)^2."""
    level = np.full(v.shape[1], edge)
    for _ in range(3):
        over = v > level
        level = (weight * edge + (v * over).sum(axis=0)) / (weight + over.sum(axis=0))
    return level
