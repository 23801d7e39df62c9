"""The controllers that need no design. Outputs are (N, T) in per unit."""

import numpy as np

from kernelvar._design import Objective, Scenarios, optimal_output
from kernelvar._grid import CurveArrays
from kernelvar._snapshots import Snapshots
from shared._curve import default_curve
from shared._types import Floats, Indices

STALE_BY = np.timedelta64(5, "m")


def stale_output(
    objective: Objective, snapshots: Snapshots, scored: Indices, optimal: Floats
) -> Floats:
    """The optimum of five minutes before each scored snapshot, before today's limits clip it."""
    earlier = np.searchsorted(snapshots.times, snapshots.times[scored] - STALE_BY, "right") - 1
    # The last column stays zero, for the times that have nothing before them.
    known = np.zeros((len(optimal), len(snapshots) + 1))
    known[:, scored] = optimal
    missing = np.setdiff1d(earlier[earlier >= 0], scored)
    known[:, missing] = optimal_output(objective, objective.scenarios(snapshots.take(missing)))
    return known[:, earlier]


def volt_var_output(objective: Objective, scenarios: Scenarios) -> Floats:
    """Where the default volt-var curves and the linear model settle."""
    agents, base_kva = objective.has_agent, objective.feeder.base_kva
    default = CurveArrays.of([default_curve(kva) for kva in objective.kva[agents]], base_kva)
    terminals, limits = objective.terminals, (scenarios.lower, scenarios.upper)
    curves = objective.every_curve(agents, default)
    return curves.settled(terminals @ scenarios.voltage, terminals @ objective.x, *limits)
