"""The closed loop: loads step, a controller reads the voltages and acts, and OpenDSS answers."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kernelvar._backtest.ac_series import AcRecorder, AcSeries, resumptions
from kernelvar._backtest.plant import TICKS_S, Plant
from kernelvar._design import Objective
from kernelvar._grid import CurveArrays, FlowState, PowerFlow
from shared._curve import CURVE_STEP
from shared._types import Floats, Indices

_TICK_PERIOD_S = 60 // len(TICKS_S)
# Of a minute: before its first tick, and after each.
_SHARES = np.diff([0, *TICKS_S, 60]) / 60
_SETTLING_TICKS = 10


class Tick(NamedTuple):
    """What can be read as a controller acts. Voltages are NaN if the power flow has no solution."""

    minute: int  # its place among the scored ones
    second: int  # since the epoch; before the minute while the loop settles
    restarted: bool  # nothing was in force until now
    site_pu: Floats  # (S,) as the sensors show them
    phases_pu: Floats  # (2, S) their lowest and highest phase
    meter_pu: Floats  # (V,)
    q_kvar: Floats  # (N,) in force


Controller = Callable[[Tick], Floats]  # the next outputs (N,) in kvar


@dataclass(frozen=True, eq=False)
class Trajectory:
    """For N inverters and T scored snapshots."""

    q_kvar: Floats  # (N, T) after each snapshot's last tick
    reactive_kvarh: float
    moved_kvar: float  # the mean change of all outputs together at a tick
    ac: AcSeries


class ClosedLoop:
    """The scored `rows` of a plant's snapshots, ready to be run under one controller at a time."""

    def __init__(self, plant: Plant, objective: Objective, rows: Indices) -> None:
        self.plant, self._objective, self._count = plant, objective, len(rows)
        self._per_row = plant.truth.step_s // 60
        self.minutes = np.flatnonzero(np.isin(plant.rows, rows))
        self.seconds = plant.seconds[self.minutes]
        self.lowest_kvar, self.highest_kvar = plant.var_ranges_kvar(self.minutes)
        self._resumed = np.zeros(len(self.minutes), dtype=bool)
        self._resumed[:: self._per_row] = resumptions(plant.truth.take(rows))
        self._stepped = self._resumed | np.isin(self.minutes, plant.changes(self.minutes)[0])
        self._errors_pu: dict[int, tuple[Floats, Floats]] = {}  # by tick, the same for every run

    def towards(self, curves: CurveArrays, rows: Indices, tick: Tick) -> Floats:
        """The outputs (N,) once those in `rows` have taken a step towards their `curves`."""
        q_kvar, voltage_pu = tick.q_kvar.copy(), tick.site_pu[self.plant.columns[rows], None]
        limits = self.lowest_kvar[tick.minute, rows], self.highest_kvar[tick.minute, rows]
        way = curves.output(voltage_pu)[:, 0].clip(*limits) - q_kvar[rows]
        q_kvar[rows] += CURVE_STEP * np.nan_to_num(way)
        return q_kvar

    def _act(self, controller: Controller, tick: Tick) -> Floats:
        """A controller has no say over the inverters without an agent."""
        plant = self.plant
        q_kvar = self.towards(plant.curves, plant.on_curves, tick)
        q_kvar[plant.agents] = controller(tick)[plant.agents]
        return q_kvar.clip(self.lowest_kvar[tick.minute], self.highest_kvar[tick.minute])

    def run(self, controller: Controller) -> Trajectory:
        plant, flow = self.plant, PowerFlow(self.plant.ground_truth.feeder)
        recorder = AcRecorder(self._objective, self._count)
        final = np.zeros((len(plant.columns), self._count))
        q, state = final[:, 0].copy(), None
        reactive_kvarh = moved_kvar = 0.0

        for index, minute in enumerate(self.minutes.tolist()):
            row, start_s = index // self._per_row, int(self.seconds[index])
            limits = self.lowest_kvar[index], self.highest_kvar[index]
            before = q
            if self._resumed[index]:
                # A real loop would have been running, so this one settles unscored.
                q = np.zeros_like(q)
                for ticks_left in range(_SETTLING_TICKS, 0, -1):
                    second = start_s + TICKS_S[0] - ticks_left * _TICK_PERIOD_S
                    state = plant.solve(flow, minute, q)
                    tick = self._tick(index, second, ticks_left == _SETTLING_TICKS, state, q)
                    before = q = self._act(controller, tick)
            for part, share in enumerate(_SHARES.tolist()):
                held = q
                if part:
                    tick = self._tick(index, start_s + TICKS_S[part - 1], False, state, q)
                    q = self._act(controller, tick)
                    moved_kvar, before = moved_kvar + float(np.abs(q - before).sum()), q
                else:
                    q = q.clip(*limits)  # the sun takes the room, with no tick
                if (self._stepped[index] and not part) or not np.array_equal(q, held):
                    state = plant.solve(flow, minute, q)
                    if part or not self._resumed[index]:
                        recorder.count_operations(state)
                recorder.add(row, share / self._per_row, state)
                reactive_kvarh += float(np.abs(q).sum()) * share / 60
            final[:, row] = q
        ticks = len(self.minutes) * len(TICKS_S)
        return Trajectory(final, reactive_kvarh, moved_kvar / ticks, recorder.series())

    def _tick(
        self, index: int, second: int, restarted: bool, state: FlowState | None, q_kvar: Floats
    ) -> Tick:
        if second not in self._errors_pu:
            ground_truth, nothing = self.plant.ground_truth, np.zeros(1)
            self._errors_pu[second] = (
                ground_truth.read_site_voltages([second], nothing)[0],
                ground_truth.read_meter_voltages([second // 60 * 60], nothing)[0],
            )
        site_pu, meter_pu = self._errors_pu[second]
        if state is None:
            site_pu, meter_pu = site_pu * np.nan, meter_pu * np.nan
            phases_pu = np.array([site_pu, site_pu])
        else:
            site_pu, meter_pu = site_pu + state.site_voltage_pu, meter_pu + state.meter_voltage_pu
            phases_pu = site_pu + self.plant.phase_spreads_pu(state)
        return Tick(index, second, restarted, site_pu, phases_pu, meter_pu, q_kvar)
