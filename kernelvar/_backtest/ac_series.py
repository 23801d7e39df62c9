"""What a controller's setpoints do to the feeder, by AC power flow."""

from dataclasses import dataclass

import numpy as np

from kernelvar._design import Objective
from kernelvar._errors import PowerFlowError
from kernelvar._grid import FlowState, PowerFlow
from kernelvar._snapshots import Snapshots
from shared._types import Flags, Floats

# The AC solution's own rounding must not count as leaving the band.
_BAND_TOLERANCE_PU = 1e-6


@dataclass(frozen=True, eq=False)
class AcSeries:
    """Series (T,) over each snapshot's time. NaN where the power flow found no solution."""

    min_voltage_pu: Floats
    max_voltage_pu: Floats
    squared_deviation: Floats  # the mean of |v - v_target|^2
    loss_kw: Floats
    outside_share: Floats  # of the time; all of it where there is no solution
    tap_operations: int
    capacitor_operations: int

    def cost(self, objective: Objective) -> Floats:
        """J = w |v - v_target|^2 + (1 - w) losses, in per unit."""
        weight, base_kva = objective.feeder.objective.voltage_weight, objective.feeder.base_kva
        return weight * self.squared_deviation + (1 - weight) * self.loss_kw / base_kva


class AcRecorder:
    """Sums up power flows, each of which lasts for a share of one of `count` snapshots."""

    def __init__(self, objective: Objective, count: int) -> None:
        self._target = objective.model.v_target
        self._band = objective.feeder.objective.voltage_band_pu
        self._lowest, self._highest = np.full((2, count), np.nan)
        self._sums = np.zeros((count, 3))
        self._taps = self._capacitors = 0

    def add(self, row: int, share: float, state: FlowState | None) -> None:
        if state is None:
            self._sums[row] += np.nan, np.nan, share
            return
        lowest, highest = state.voltage_pu.min(), state.voltage_pu.max()
        self._lowest[row] = np.fmin(self._lowest[row], lowest)
        self._highest[row] = np.fmax(self._highest[row], highest)
        outside = max(self._band[0] - lowest, highest - self._band[1]) > _BAND_TOLERANCE_PU
        deviation = state.voltage_pu - self._target
        self._sums[row] += share * np.array([deviation @ deviation, state.loss_kw, outside])

    def count_operations(self, state: FlowState | None) -> None:
        if state is not None:
            self._taps += state.tap_operations
            self._capacitors += state.capacitor_operations

    def series(self) -> AcSeries:
        deviation, loss_kw, outside = self._sums.T
        if np.isnan(loss_kw).all():
            raise PowerFlowError(
                "the AC power flow has no solution at any scored time; check that the readings "
                "are in kW and that base_kv and the impedances are right"
            )
        operations = self._taps, self._capacitors
        return AcSeries(self._lowest, self._highest, deviation, loss_kw, outside, *operations)


def resumptions(snapshots: Snapshots) -> Flags:
    """(T,): the first snapshot, and those that come after unscored time."""
    gaps = np.diff(snapshots.times) > np.timedelta64(4 * snapshots.step_s, "s")
    return np.concatenate([[True], gaps])


def run_power_flow(objective: Objective, snapshots: Snapshots, q_kvar: Floats) -> AcSeries:
    """Solve each snapshot in turn for outputs (N, T), with regulators and capacitors active."""
    flow, recorder = PowerFlow(objective.feeder), AcRecorder(objective, len(snapshots))
    p_kw, net_kvar = snapshots.pv_kw - snapshots.load_kw, -snapshots.load_kvar
    net_kvar[:, objective.columns] += q_kvar.T
    for t, resumed in enumerate(resumptions(snapshots)):
        try:
            state = flow.solve(p_kw[t], net_kvar[t], load_kw=snapshots.load_kw[t])
        except PowerFlowError:
            state = None
        recorder.add(t, 1.0, state)
        # Controls that catch up after unscored hours have not been moved by this controller.
        if not resumed:
            recorder.count_operations(state)
    return recorder.series()
