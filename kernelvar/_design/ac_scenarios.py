"""Scenarios whose slopes and voltages are those of AC power flow near their optimum.

With the AC cost's slope s and the voltages v at outputs q*: h = s / 2 - G q*, and the voltage with
no reactive support is v - x q*. The prices in G are no part of s, so they are added to it.
"""

from typing import TYPE_CHECKING

import numpy as np

from kernelvar._design.rough_optimum import rough_optimum
from kernelvar._grid.batch_flow import BatchFlow, Flows
from kernelvar._readings.snapshots import Snapshots
from shared._types import Floats, Indices

if TYPE_CHECKING:
    from kernelvar._design.objective import Objective, Scenarios

AC_TOLERANCE_PU = 1e-5
# The flow is solved again until the optimum moves no voltage by more than this. The error of x over
# that distance is a few percent of it.
_NEAR_PU = 1e-3
_SOLVES = 3
# Node voltages in one lot of scenarios, which bounds the memory.
_LOT_VALUES = 2_000_000


def take_from_ac(
    objective: "Objective",
    flow: BatchFlow,
    snapshots: Snapshots,
    scenarios: "Scenarios",
    near: Floats | None,
) -> None:
    """Overwrite the linear model's `scenarios`, except where AC power flow has no solution."""
    p, load_q = objective.injections(snapshots)
    count, lot = len(scenarios), max(1, _LOT_VALUES // len(objective.x))
    for first in range(0, count, lot):
        rows, state = np.arange(first, min(first + lot, count)), None
        if near is None:
            q = rough_optimum(objective, scenarios.take(rows), np.zeros_like(scenarios.h[:, rows]))
        else:
            q = near[:, rows]
        for solves_left in reversed(range(_SOLVES if near is None else 1)):
            net_q = load_q[rows]
            net_q[:, objective.columns] += q.T
            supply, position = (
                None if series is None else series[rows]
                for series in (snapshots.supply_pu, snapshots.band_position)
            )
            target = objective.model.v_target
            load = snapshots.load_kw[rows] / objective.feeder.base_kva
            flows = flow.solve(
                p[rows], net_q, supply, position, start=state, v_target=target, load_pu=load
            )
            solved = np.flatnonzero(flows.solved)
            rows, q = rows[solved], q[:, solved]
            _write(objective, scenarios, rows, flows, q)
            if not solves_left:
                break
            better = rough_optimum(objective, scenarios.take(rows), q)
            far = np.flatnonzero(np.abs(objective.x @ (better - q)).max(axis=0) > _NEAR_PU)
            if not far.size:
                break
            rows, q, state = rows[far], better[:, far], flows.state.take(solved[far])


def _write(
    objective: "Objective", scenarios: "Scenarios", rows: Indices, flows: Flows, q: Floats
) -> None:
    slope = flows.slope[np.ix_(flows.solved, objective.columns)].T
    priced = objective.prices.T @ (objective.prices @ q)
    scenarios.h[:, rows] = slope / 2 + priced - objective.g @ q
    scenarios.voltage[:, rows] = voltage = flows.voltage_pu[flows.solved].T - objective.x @ q
    lower, upper = scenarios.lower[:, rows], scenarios.upper[:, rows]
    scenarios.guarded[:, rows] = objective.guarded(voltage, lower, upper)
