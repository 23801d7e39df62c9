"""What the inverters without an agent gave while voltages were read, where nobody reported it."""

import numpy as np

from kernelvar._design.objective.objective import Objective
from kernelvar._feeder import Feeder
from kernelvar._grid import with_autonomous
from kernelvar._snapshots import Snapshots, Voltages
from shared._types import Floats

_ROUNDS = 6


def inverter_vars_kvar(feeder: Feeder, snapshots: Snapshots, voltages: Voltages) -> Floats:
    """Every site's (T, S). A curve answers the model's voltage plus the sensors' mean residual,
    which stands for the supply."""
    q_kvar, sites = np.nan_to_num(voltages.q_kvar), with_autonomous(feeder, ())
    if not sites:
        return q_kvar
    objective = Objective(feeder, sites)
    model, columns, base = objective.model, objective.columns, feeder.base_kva
    reported = voltages.q_kvar[:, columns]
    unknown = np.isnan(reported) | ~q_kvar[:, columns].any(axis=0)
    known, q_kvar[:, columns] = q_kvar[:, columns].T / base, 0.0
    scenarios = objective.scenarios(snapshots)
    scenarios.voltage[:] += model.x @ q_kvar.T / base
    for limit in (scenarios.lower, scenarios.upper):
        np.copyto(limit, known, where=~unknown.T)

    read = np.c_[voltages.site_pu, voltages.meter_pu].T
    count = np.maximum(np.isfinite(read).sum(axis=0), 1)
    sensors = np.vstack([model.site_nodes.toarray(), model.meter_nodes.toarray()])
    unexplained, x = read - sensors @ scenarios.voltage, sensors @ objective.x
    q, shift = objective.settled(scenarios), np.zeros(len(snapshots))
    for _ in range(_ROUNDS if len(objective.on_curves) else 0):
        more = np.nansum(unexplained - x @ q, axis=0) / count - shift
        shift += more
        scenarios.voltage[:] += more
        q = objective.settled(scenarios)
    q_kvar[:, columns] = q.T * base
    return q_kvar
