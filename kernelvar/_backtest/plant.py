"""The real feeder, minute by minute: its loads, its supply and its voltages without control."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kernelvar._backtest.conditions import GroundTruth
from kernelvar._backtest.supply import choose_supply
from kernelvar._backtest.supply_file import SupplyFile
from kernelvar._errors import PowerFlowError
from kernelvar._feeder import network_of
from kernelvar._grid import (
    BatchFlow,
    CurveArrays,
    FlowState,
    PowerFlow,
    linear_model,
    var_ranges_kvar,
)
from kernelvar._readings import Seconds
from kernelvar._snapshots import Snapshots
from shared._types import Floats, Indices

TICKS_S = (15, 45)  # into each minute
_BATCH_VALUES = 2_000_000
_CURVE_ROUNDS = 2


@dataclass(frozen=True, eq=False)
class Log:
    """What the sensors read at each minute's last tick, and the outputs then in force."""

    site_pu: Floats  # (T, S) NaN where the power flow has no solution
    meter_pu: Floats  # (T, V)
    q_kvar: Floats  # (T, N)

    def copy(self) -> "Log":
        return Log(self.site_pu.copy(), self.meter_pu.copy(), self.q_kvar.copy())


def minutes_of(snapshots: Snapshots) -> tuple[Seconds, Indices]:
    """The start of every minute that the snapshots stand for, and its row."""
    within = np.arange(0, snapshots.step_s, 60)
    starts = snapshots.times.astype("datetime64[s]").astype(np.int64)
    return np.add.outer(starts, within).ravel(), np.arange(len(starts)).repeat(len(within))


class Plant:
    """T minutes, which start at `seconds`. Each has the loads and PV of its row of `truth`."""

    def __init__(
        self,
        ground_truth: GroundTruth,
        truth: Snapshots,
        supply_file: SupplyFile | None = None,
        first_reading_s: int = 0,
    ) -> None:
        self.ground_truth, self.truth = ground_truth, truth
        self.seconds, self.rows = minutes_of(truth)
        self.supply = choose_supply(ground_truth, truth, self.seconds, supply_file, first_reading_s)
        self.columns = np.flatnonzero(
            [site.inverter is not None for site in ground_truth.file.sites]
        )
        inverters = ground_truth.file.inverters.values()
        self.agents = np.flatnonzero([each.agent for each in inverters])  # among the inverters
        self.on_curves = np.flatnonzero([each.curve is not None for each in inverters])
        self.curves = CurveArrays.of(
            [curve for each in inverters if (curve := each.own_curve)], 1.0
        )
        self._site_nodes = linear_model(ground_truth.file).site_nodes

    def snapshots(self, minutes: Indices) -> Snapshots:
        """All that a dispatcher could wish to know."""
        return replace(
            replace(self.truth, voltages=None).take(self.rows[minutes]),
            times=self.seconds[minutes].view("datetime64[s]"),
            step_s=60,
            supply_pu=self.supply.voltage_pu[minutes],
        )

    def metered(self, minutes: Indices) -> Snapshots:
        """The loads as live meters show them, and nothing of the supply."""
        true = self.snapshots(minutes)
        kw, kvar = self.ground_truth.read_loads(self.seconds[minutes], true.load_kw, true.load_kvar)
        return replace(true, load_kw=kw, load_kvar=kvar, supply_pu=None)

    def var_ranges_kvar(self, minutes: Indices) -> tuple[Floats, Floats]:
        """The lowest and highest outputs (T, N)."""
        pv_kw = self.truth.pv_kw[np.ix_(self.rows[minutes], self.columns)].T
        lowest, highest = var_ranges_kvar([*self.ground_truth.file.inverters.values()], pv_kw)
        return lowest.T, highest.T

    def changes(self, minutes: Indices) -> tuple[Indices, Indices]:
        """Those of `minutes` that differ from the one before, and for each the last such."""
        states = np.c_[self.rows[minutes], self.supply.voltage_pu[minutes]]
        differs = np.r_[True, np.diff(states, axis=0).any(axis=1)]
        return minutes[differs], np.cumsum(differs) - 1

    def solve(self, flow: PowerFlow, minute: int, q_kvar: Floats | float) -> FlowState | None:
        truth, row = self.truth, self.rows[minute]
        net_kvar = -truth.load_kvar[row]
        net_kvar[self.columns] += q_kvar
        supply_pu, load_kw = float(self.supply.voltage_pu[minute]), truth.load_kw[row]
        try:
            return flow.solve(
                truth.pv_kw[row] - load_kw, net_kvar, supply_pu=supply_pu, load_kw=load_kw
            )
        except PowerFlowError:
            return None

    def phase_spreads_pu(self, state: FlowState) -> Floats:
        """How far each site's lowest and highest phase (2, S) are from the mean of its phases."""
        nodes = self._site_nodes
        phases, starts = state.voltage_pu[nodes.indices], nodes.indptr[:-1]
        extremes = np.minimum.reduceat(phases, starts), np.maximum.reduceat(phases, starts)
        return np.asarray(np.array(extremes) - state.site_voltage_pu)

    @cached_property
    def uncontrolled(self) -> Log:
        """With no vars from the agents, and the other inverters settled."""
        minutes, last = self.changes(np.arange(len(self.seconds)))
        network = network_of(self.ground_truth.feeder)
        switches = network.regulators or any(bank.control for bank in network.capacitors)
        solve = self._solve_in_turn if switches else self._solve_at_once
        lowest, highest = self.var_ranges_kvar(minutes)
        q_kvar, rows = np.clip(0.0, lowest, highest), self.on_curves
        voltage_pu, sites = solve(minutes, q_kvar), self.columns[rows]
        for _ in range(_CURVE_ROUNDS if len(rows) else 0):
            real = self.ground_truth.feeder
            x = self._site_nodes[sites] @ linear_model(real).x[:, sites] / real.base_kva
            read = (
                np.nan_to_num(voltage_pu[:, sites], nan=1.0) + self.ground_truth.site_bias_pu[sites]
            )
            limits = lowest[:, rows].T, highest[:, rows].T
            q_kvar[:, rows] = self.curves.settled(read.T - x @ q_kvar[:, rows].T, x, *limits).T
            voltage_pu = solve(minutes, q_kvar)
        site_pu, meter_pu = np.hsplit(voltage_pu[last], [len(self.ground_truth.file.sites)])
        return Log(
            self.ground_truth.read_site_voltages(self.seconds + TICKS_S[-1], site_pu),
            self.ground_truth.read_meter_voltages(self.seconds, meter_pu),
            q_kvar[last],
        )

    def _solve_in_turn(self, minutes: Indices, q_kvar: Floats) -> Floats:
        """Voltages (T, S + V), with taps and capacitors that remember where they stood."""
        feeder, flow = self.ground_truth.feeder, PowerFlow(self.ground_truth.feeder)
        voltage_pu = np.full((len(minutes), len(feeder.sites) + len(feeder.voltage_meters)), np.nan)
        for row, minute, given in zip(voltage_pu, minutes.tolist(), q_kvar, strict=True):
            if state := self.solve(flow, minute, given):
                row[:] = np.concatenate([state.site_voltage_pu, state.meter_voltage_pu])
        return voltage_pu

    def _solve_at_once(self, minutes: Indices, q_kvar: Floats) -> Floats:
        flow, model = BatchFlow(self.ground_truth.feeder), linear_model(self.ground_truth.file)
        base_kva, parts = self.ground_truth.file.base_kva, []
        batches = 1 + len(minutes) * len(model.nodes) // _BATCH_VALUES
        for batch in np.array_split(np.arange(len(minutes)), batches):
            at = self.snapshots(minutes[batch])
            load, q = at.load_kw / base_kva, -at.load_kvar / base_kva
            q[:, self.columns] += q_kvar[batch] / base_kva
            p = (at.pv_kw - at.load_kw) / base_kva
            nodes = flow.solve(p, q, supply_pu=at.supply_pu, load_pu=load).voltage_pu.T
            parts.append(np.vstack([model.site_nodes @ nodes, model.meter_nodes @ nodes]).T)
        return np.vstack(parts)
