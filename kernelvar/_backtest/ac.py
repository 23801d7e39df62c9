"""What a controller's setpoints do to the feeder, by AC power flow."""

from dataclasses import dataclass

import numpy as np

from kernelvar._design.objective import Objective
from kernelvar._errors import PowerFlowError
from kernelvar._grid.power_flow import PowerFlow
from kernelvar._readings.snapshots import Snapshots
from shared._types import Floats


@dataclass(frozen=True, eq=False)
class AcSeries:
    """Series (T,) that are NaN where the power flow found no solution."""

    min_voltage_pu: Floats
    max_voltage_pu: Floats
    squared_deviation: Floats  # |v - v_target|^2
    loss_kw: Floats
    tap_operations: int
    capacitor_operations: int


def run_power_flow(objective: Objective, snapshots: Snapshots, q_kvar: Floats) -> AcSeries:
    """Solve each snapshot in turn for outputs (N, T), with regulators and capacitors active."""
    flow = PowerFlow(objective.feeder)
    p_kw, net_kvar = snapshots.pv_kw - snapshots.load_kw, -snapshots.load_kvar
    net_kvar[:, objective.columns] += q_kvar.T
    # Controls that catch up after unscored hours have not been moved by this controller.
    resumed = np.r_[True, np.diff(snapshots.times) > np.timedelta64(4 * snapshots.step_s, "s")]
    series = np.full((4, len(snapshots)), np.nan)
    taps = capacitors = 0
    for t in range(len(snapshots)):
        try:
            state = flow.solve(p_kw[t], net_kvar[t])
        except PowerFlowError:
            continue
        voltage = state.voltage_pu
        deviation = voltage - objective.model.v_target
        series[:, t] = voltage.min(), voltage.max(), deviation @ deviation, state.loss_kw
        if not resumed[t]:
            taps += state.tap_operations
            capacitors += state.capacitor_operations
    if np.isnan(series).all():
        raise PowerFlowError(
            "the AC power flow has no solution at any scored time; check that the readings are in "
            "kW and that base_kv and the impedances are right"
        )
    return AcSeries(series[0], series[1], series[2], series[3], taps, capacitors)
