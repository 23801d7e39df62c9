"""The best possible output in each scenario, with full knowledge."""

import numpy as np
import piqp
from scipy import linalg

from kernelvar._design.objective.cost import Scenarios
from kernelvar._design.objective.objective import Objective
from kernelvar._design.objective.rough_optimum import rough_optimum
from kernelvar._errors import DesignError
from kernelvar._snapshots import Snapshots
from shared._types import Floats, Indices

# Nodes enter the penalty worst first. Neighbours move together, so a few hold the rest.
_NODES_PER_ROUND = 20
_MAX_ROUNDS = 30
# Breaks ties between inverters on one bus, in proportion to their ratings.
_TIE_BREAK = 1e-7
_EXACT_INVERTERS = 300
_CURVE_ROUNDS = 8
_SHARES = (0.0, 1.0, 0.5, 0.2)  # of a step, which may cross a bend
_LEAST_PROGRESS = 1e-5


def optimal_output(objective: Objective, scenarios: Scenarios) -> Floats:
    """Outputs (N, T) that minimise J and the band penalty within the limits.

    Only agents have a choice. Beside curves, the problem is solved on the segments where they
    stand, and again from there while that lowers the cost: the optimum is then a local one.
    """
    program, rows = _Program(objective), objective.on_curves
    if not len(rows):
        return scenarios.clip(program.solve(scenarios, objective.settled(scenarios)))
    q = rough_optimum(objective, scenarios, np.zeros_like(scenarios.h))
    improving = np.arange(len(scenarios))
    for _ in range(_CURVE_ROUNDS):
        these, start = scenarios.take(improving), q[:, improving]
        step = program.solve(these, start) - start
        trials = np.array([objective.settled(these, start + share * step) for share in _SHARES])
        costs = np.array([objective.cost(these, trial) for trial in trials])
        best = costs.argmin(axis=0)
        q[:, improving] = trials[best, :, np.arange(len(best))].T
        improving = improving[costs[0] - costs.min(axis=0) > _LEAST_PROGRESS * program.unit]
        if not len(improving):
            break
    return q


class _Program:
    """Variables are shares of the rating and the cost is near 1: solver tolerances are absolute."""

    def __init__(self, objective: Objective) -> None:
        self._objective, rating = objective, objective.rating
        self.unit = float(np.mean(objective.curvatures * rating**2))
        self._hessian = objective.g * np.outer(rating, rating) / self.unit
        self._hessian += np.diag(_TIE_BREAK * rating / rating.mean())
        self._x = objective.x * rating
        self._slack_unit = np.sqrt(objective.band_weight / self.unit)

    def solve(self, scenarios: Scenarios, settled: Floats) -> Floats:
        """The best outputs (N, T), if curves keep the slope that they have at `settled`."""
        objective, rows = self._objective, self._objective.on_curves
        rating, chosen = objective.rating[:, None], objective.has_agent[:, None]
        slope = scenarios.h * rating / self.unit
        lower, upper = (chosen * limit / rating for limit in (scenarios.lower, scenarios.upper))
        shares = settled / rating
        terminals = objective.terminals[rows]
        falls = objective.curves.slope_at(terminals @ objective.voltages(scenarios, settled))
        falls *= ((scenarios.lower < settled) & (settled < scenarios.upper))[rows] / rating[rows]
        reach = terminals @ self._x
        for t in range(len(scenarios)):
            problem = self._hessian, slope[:, t], self._x, scenarios.guarded[:, t]
            if chosen.all():
                shares[:, t] = self._best(*problem, lower[:, t], upper[:, t])
                continue
            # All shares are fixed + follow u, for the agents' shares u.
            follow, answer = np.diag(chosen[:, 0] * 1.0), falls[:, t, None] * reach
            follow[rows] = -np.linalg.solve(np.eye(len(rows)) + answer[:, rows], answer @ follow)
            fixed = shares[:, t] - follow @ shares[:, t]
            hessian, linear, x, voltage = problem
            linear, voltage = follow.T @ (linear + hessian @ fixed), voltage + x @ fixed
            reduced = follow.T @ hessian @ follow, linear, x @ follow, voltage
            shares[:, t] = fixed + follow @ self._best(*reduced, lower[:, t], upper[:, t])
        return np.asarray(shares * rating)

    def _best(
        self,
        hessian: Floats,
        slope: Floats,
        x: Floats,
        voltage: Floats,
        lower: Floats,
        upper: Floats,
    ) -> Floats:
        objective, unit = self._objective, self._slack_unit
        watched: Indices = np.empty(0, dtype=np.intp)
        for _ in range(_MAX_ROUNDS):
            room = np.subtract.outer(objective.band, voltage[watched]) * unit
            shares = _solve(hessian, slope, lower, upper, x[watched] * unit, room)
            excess = objective.band_excess(voltage + x @ shares)
            covered = excess[watched].min(initial=0.0), excess[watched].max(initial=0.0)
            excess = np.abs(excess - np.clip(excess, *covered))
            if excess.max() < 1e-7:
                break
            worst = np.argsort(-excess)[: min(_NODES_PER_ROUND, np.count_nonzero(excess))]
            watched = np.concatenate([watched, worst])
        return shares


def ac_optimum(objective: Objective, snapshots: Snapshots) -> Floats:
    """The same (N, T) by AC power flow, for an objective made with `ac`.

    Beyond `_EXACT_INVERTERS`, where each scenario would take seconds, it is the rough optimum.
    """
    scenarios = objective.scenarios(snapshots)
    if len(objective.on_curves) and len(objective.sites) <= _EXACT_INVERTERS:
        near = optimal_output(objective, scenarios)  # the rough one does not foresee the curves
    else:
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
