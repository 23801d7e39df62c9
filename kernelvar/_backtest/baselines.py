"""The controllers that need no design. Outputs are (N, T) in per unit."""

import numpy as np

from kernelvar._design.objective import Objective, Scenarios
from kernelvar._design.optimum import optimal_output
from kernelvar._readings.snapshots import Snapshots
from shared._inverter import VOLT_VAR_SHARE, VOLT_VAR_VOLTAGE_PU, volt_var_kvar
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
    terminals = objective.model.site_nodes[objective.columns]
    uncontrolled, x = terminals @ scenarios.voltage, terminals @ objective.x
    steepest = np.abs(np.diff(VOLT_VAR_SHARE) / np.diff(VOLT_VAR_VOLTAGE_PU)).max()
    # Undamped, the iteration oscillates whenever this loop gain exceeds 1.
    gain = steepest * (np.abs(x) @ objective.rating).max()
    rating = objective.rating[:, None]
    q = np.zeros_like(scenarios.h)
    for _ in range(int(30 * (1 + gain))):
        miss = scenarios.clip(volt_var_kvar(uncontrolled + x @ q, rating)) - q
        if np.abs(miss / rating).max() < 1e-9:
            break
        q += miss / (1 + gain)
    return q
