"""The best possible output in each scenario, with full knowledge."""

import numpy as np
import piqp
from scipy import linalg

from kernelvar._design.objective import Objective, Scenarios, curvatures
from kernelvar._design.rough_optimum import rough_optimum
from kernelvar._errors import DesignError
from kernelvar._readings.snapshots import Snapshots
from shared._types import Floats, Indices

# Nodes enter the penalty worst first. Neighbours move together, so a few hold the rest.
_NODES_PER_ROUND = 20
_MAX_ROUNDS = 30
# Breaks ties between inverters on one bus, in proportion to their ratings.
_TIE_BREAK = 1e-7
_EXACT_INVERTERS = 300


def optimal_output(objective: Objective, scenarios: Scenarios) -> Floats:
    """Outputs (N, T) that minimise J and the band penalty within the limits."""
    # Variables are shares of the rating and the cost is near 1: solver tolerances are absolute.
    rating = objective.rating
    unit = float(np.mean(curvatures(objective.g) * rating**2))
    hessian = objective.g * np.outer(rating, rating) / unit
    hessian += np.diag(_TIE_BREAK * rating / rating.mean())
    slack_unit = np.sqrt(objective.band_weight / unit)
    x = objective.x * rating

    shares = np.zeros_like(scenarios.h)
    for t in range(len(scenarios)):
        slope = scenarios.h[:, t] * rating / unit
        lower, upper = scenarios.lower[:, t] / rating, scenarios.upper[:, t] / rating
        watched: Indices = np.empty(0, dtype=np.intp)
        for _ in range(_MAX_ROUNDS):
            room = np.subtract.outer(objective.band, scenarios.guarded[watched, t]) * slack_unit
            shares[:, t] = _solve(hessian, slope, lower, upper, x[watched] * slack_unit, room)
            excess = objective.band_excess(scenarios.guarded[:, t] + x @ shares[:, t])
            covered = excess[watched].min(initial=0.0), excess[watched].max(initial=0.0)
            excess = np.abs(excess - np.clip(excess, *covered))
            if excess.max() < 1e-7:
                break
            worst = np.argsort(-excess)[: min(_NODES_PER_ROUND, np.count_nonzero(excess))]
            watched = np.concatenate([watched, worst])
    return scenarios.clip(shares * rating[:, None])


def ac_optimum(objective: Objective, snapshots: Snapshots) -> Floats:
    """The same (N, T) by AC power flow, for an objective made with `ac`.

    Beyond `_EXACT_INVERTERS`, where each scenario would take seconds, it is the rough optimum.
    """
    scenarios = objective.scenarios(snapshots)
    near = rough_optimum(objective, scenarios, np.zeros_like(scenarios.h))
    scenarios = objective.scenarios(snapshots, near)
    if len(objective.sites) > _EXACT_INVERTERS:
        return rough_optimum(objective, scenarios, near)
    return optimal_output(objective, scenarios)


def _solve(
    hessian: Floats, slope: Floats, lower: Floats, upper: Floats, x: Floats, room: Floats
) -> Floats:
    """Minimise u'Hu + 2 slope'u + |s|^2, with u in limits and xu within room widened by s (2,)."""
    free = upper - lower > 1e-9
    result = np.zeros(len(slope))
    if not free.any():
        return result
    slacks, nodes = 2, len(x)
    unbounded = np.full(slacks, np.inf)
    widening = np.repeat(-np.eye(slacks), nodes, axis=0)
    solver = piqp.DenseSolver()
    solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = 1e-10
    solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = 1e-11
    solver.setup(
        P=np.asfortranarray(linalg.block_diag(hessian[np.ix_(free, free)], np.eye(slacks))),
        c=np.concatenate([slope[free], np.zeros(slacks)]),
        G=np.asfortranarray(np.hstack([np.vstack([-x[:, free], x[:, free]]), widening])),
        h_l=np.full(2 * nodes, -np.inf),
        h_u=np.concatenate([-room[0], room[1]]),
        x_l=np.concatenate([lower[free], -unbounded]),
        x_u=np.concatenate([upper[free], unbounded]),
    )
    # Now and then the interior-point method cycles. Shorter steps break the cycle.
    for step_share in (0.99, 0.9, 0.6):
        solver.settings.tau = step_share
        if (status := solver.solve()) == piqp.PIQP_SOLVED:
            break
    else:
        raise DesignError(f"the per-minute optimum was not found ({status.name})")
    result[free] = solver.result.x[: np.count_nonzero(free)]
    return result
