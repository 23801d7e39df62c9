"""Scenarios whose slopes and voltages are those of AC power flow near their optimum.

With the AC cost's slope s and the voltages v at outputs q*: h = s / 2 - G q*, and the voltage with
no reactive support is v - x q*. The prices in G are no part of s, so they are added to it.
"""

import numpy as np

from kernelvar._design.objective.cost import Cost, Scenarios
from kernelvar._design.objective.rough_optimum import rough_optimum
from kernelvar._grid import BatchFlow, Flows
from kernelvar._snapshots import Snapshots
from shared._types import Floats, Indices

AC_TOLERANCE_PU = 1e-5
# The flow is solved again until the optimum moves no voltage by more than this. The error of x over
# that distance is a few percent of it.
_NEAR_PU = 1e-3
_FULL_STEPS = 3
_FAR_PU = 0.01  # what is still worth mending after those
_MOST_SOLVES = 9
# Node voltages in one lot of scenarios, which bounds the memory.
_LOT_VALUES = 2_000_000


def take_from_ac(
    objective: Cost,
    flow: BatchFlow,
    snapshots: Snapshots,
    injections: tuple[Floats, Floats],
    scenarios: Scenarios,
    near: Floats | None,
) -> None:
    """Overwrite the linear model's `scenarios`, except where AC power flow has no solution.

    Near the most that a feeder can carry, the linear optimum may collapse it, and x is too small.
    So the search backs off from outputs that have no solution, and its later steps are halved.
    """
    p, load_q = injections
    load, target = snapshots.load_kw / objective.feeder.base_kva, objective.model.v_target
    count, lot = len(scenarios), max(1, _LOT_VALUES // len(objective.x))
    for first in range(0, count, lot):
        rows, state = np.arange(first, min(first + lot, count)), None
        sound = np.zeros_like(scenarios.h[:, rows])  # the last outputs that had a solution
        q = rough_optimum(objective, scenarios.take(rows), sound) if near is None else near[:, rows]
        for solves in range(1, _MOST_SOLVES + 1):
            net_q = load_q[rows]
            net_q[:, objective.columns] += q.T
            supply, position = (
                None if series is None else series[rows]
                for series in (snapshots.supply_pu, snapshots.band_position)
            )
            flows = flow.solve(
                p[rows], net_q, supply, position, start=state, v_target=target, load_pu=load[rows]
            )
            solved = flows.solved
            _write(objective, scenarios, rows[solved], flows, q[:, solved])
            sound[:, solved], going = q[:, solved], ~solved
            q = (sound + q) / 2
            if near is None and solved.any():
                start = sound[:, solved]
                step = rough_optimum(objective, scenarios.take(rows[solved]), start) - start
                is_early = solves < _FULL_STEPS
                moved = np.abs(objective.x @ step).max(axis=0)
                going[solved] = moved > (_NEAR_PU if is_early else _FAR_PU)
                q[:, solved] = start + (step if is_early else step / 2)
            if not going.any():
                break
            state = flows.state.take(np.flatnonzero(going)) if solved.all() else None
            rows, q, sound = rows[going], q[:, going], sound[:, going]


def _write(objective: Cost, scenarios: Scenarios, rows: Indices, flows: Flows, q: Floats) -> None:
    slope = flows.slope[np.ix_(flows.solved, objective.columns)].T
    priced = objective.prices.T @ (objective.prices @ q)
    scenarios.h[:, rows] = slope / 2 + priced - objective.g @ q
    scenarios.voltage[:, rows] = voltage = flows.voltage_pu[flows.solved].T - objective.x @ q
    lower, upper = scenarios.lower[:, rows], scenarios.upper[:, rows]
    scenarios.guarded[:, rows] = objective.guarded(voltage, lower, upper)
