"""Where the supply stood, judged from the measured voltages."""

import numpy as np

from kernelvar._grid import LinearModel
from kernelvar._snapshots import Voltages
from operator_service._monitoring.autonomous import Autonomous
from shared._types import Floats, Indices

_ROUNDS = 4


def supply_shift_pu(
    grid: LinearModel,
    read: Voltages | None,
    seconds: Indices,
    without: Floats,
    others: Autonomous,
    base_kva: float,
) -> Floats | None:
    """shift (T,) = the median over sensors of (measured - (`without` + X q)), in per unit.

    `without` (T, M) is the model's voltage without vars, and q (T, S) the vars that were given.
    With no shift, the vars that answer a high supply would seem to pull voltage low.
    """
    if read is None:
        return None
    measured = np.hstack([read.site_pu, read.meter_pu])
    known = np.isfinite(measured).any(axis=1)
    if not known.any():
        return None

    def at_sensors(nodes: Floats) -> Floats:
        return np.vstack([grid.site_nodes @ nodes, grid.meter_nodes @ nodes])

    def shift_pu(nodes_pu: Floats) -> Floats:
        errors = (measured - at_sensors(nodes_pu.T).T)[known]
        return np.asarray(np.interp(seconds, seconds[known], np.nanmedian(errors, axis=1)))

    q = np.nan_to_num(read.q_kvar) / base_kva
    q[:, others.columns] = 0.0
    modelled = without + q @ grid.x.T
    shift = shift_pu(modelled)
    if others.columns:
        # The more they inject, the lower the supply must have been. The mean sensor says how much.
        relief = at_sensors(grid.x)[np.isfinite(measured).any(axis=0)].mean(axis=0)
        own = np.zeros_like(q)
        for _ in range(_ROUNDS):
            own = others.settled(modelled + (shift + own @ relief)[:, None], relief)
            shift = shift_pu(modelled + own @ grid.x.T)
    return shift
