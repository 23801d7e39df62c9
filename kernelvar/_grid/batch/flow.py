"""AC power flow for thousands of scenarios at once, with taps that move smoothly."""

from dataclasses import dataclass

import numpy as np

from kernelvar._feeder import Feeder
from kernelvar._grid.batch.adjoint import var_slopes
from kernelvar._grid.batch.ports import Ports
from kernelvar._grid.batch.settling import Settling, State
from kernelvar._grid.linear.tangent import operating_point
from shared._types import Flags, Floats, Indices

# Scenarios are solved in blocks of about this many node voltages, which stay in the cache.
_BLOCK_VALUES = 50_000
_LEAST_BLOCK = 32


@dataclass(frozen=True, eq=False)
class Flows:
    """T scenarios in per unit. Those without a solution are NaN."""

    voltage_pu: Floats  # (T, M) in the order of LinearModel.nodes
    loss_pu: Floats  # (T,)
    solved: Flags  # (T,)
    slope: Floats  # (T, S) of the objective in each site's q; (T, 0) if no target was given
    state: State


class BatchFlow:
    """It starts from the linear model's operating point. Any number of threads may use it."""

    def __init__(self, feeder: Feeder, tolerance_pu: float = 1e-7) -> None:
        circuit, volts = operating_point(feeder)
        self._feeder, self._base_watts = feeder, 1000 * feeder.base_kva
        self._ports = ports = Ports(circuit, volts)
        self._settling = Settling(ports, tolerance_pu)
        self._probes = (circuit.probe_matrix / circuit.probe_volts[:, None]).tocsr()
        sites = len(feeder.sites)
        self._site_watts = ports.leg_shares[:, :sites] * self._base_watts
        self._unbalance, self._leg_watts = circuit.unbalance, ports.leg_shares * self._base_watts
        generated = 1000 * (circuit.p_kw + 1j * circuit.q_kvar)[sites:]
        self._generated_watts = (ports.leg_shares[:, sites:] @ generated)[:, None]
        self.block = max(_LEAST_BLOCK, _BLOCK_VALUES // volts.size)

    def solve(
        self,
        p_pu: Floats,
        q_pu: Floats,
        supply_pu: Floats | None = None,
        band_position: Floats | None = None,
        *,
        taps_held: bool = False,
        banks_held: bool = False,
        start: State | None = None,
        v_target: Floats | None = None,
        load_pu: Floats | None = None,
    ) -> Flows:
        """Solve for net injections (T, S) and the source's voltage (T,), at constant power.

        Each regulator holds the place in its band that `band_position` (T, K) gives, from -1 to 1,
        until it runs out of taps. `start` is the state of similar scenarios, and has the taps and
        capacitors to hold. With `v_target` (M,), the slope is that of the feeder's objective.
        `load_pu` (T, S) is what each site's `loads` divide; else they divide its net import.
        """
        count, sites = p_pu.shape
        stated_pu = self._feeder.source.voltage_pu
        supply = np.ones(count) * (1 if supply_pu is None else supply_pu / stated_pu)
        state = State.idle(self._ports, supply) if start is None else start.take(slice(None))
        state.supply[:] = supply
        state.watts[:] = self._site_watts @ (p_pu + 1j * q_pu).T + self._generated_watts
        if self._unbalance.per_load_kw.nnz:
            moved = self._unbalance.moved(p_pu.T, None if load_pu is None else load_pu.T)
            state.watts[:] += self._leg_watts @ moved
        position = 0 if band_position is None else band_position.T
        state.aim[:] = 1 + self._ports.taps.half_band * position
        flows = Flows(
            voltage_pu=np.full((count, self._probes.shape[0]), np.nan),
            loss_pu=np.full(count, np.nan),
            solved=np.zeros(count, dtype=bool),
            slope=np.full((count, 0 if v_target is None else sites), np.nan),
            state=state,
        )
        for first in range(0, count, self.block):
            part = state.take(block := slice(first, first + self.block))
            with np.errstate(all="ignore"):  # a scenario that diverges keeps to its own column
                self._settling.settle(part, taps_held=taps_held, banks_held=banks_held)
            state.put(block, part)
            solved = np.flatnonzero(part.change[0] <= self._settling.tolerance_pu)
            if solved.size < part.change.size:
                part = part.take(solved)
            if solved.size:
                self._read(part, flows, first + solved, v_target, taps_held)
        return flows

    def _read(
        self, state: State, flows: Flows, rows: Indices, v_target: Floats | None, taps_held: bool
    ) -> None:
        """Fill in these rows of `flows`. The objective is w |v - v_target|^2 + (1 - w) loss_pu."""
        ports = self._ports
        volts = ports.idle_nodes * state.supply + ports.node_response(state.amps)
        probed = self._probes @ volts
        voltage_pu = np.abs(probed)
        # Losses are V' G conj(V), with the regulators' taken at their inner voltages.
        inner = state.volts[ports.conductors] + state.boost
        node_loss = ports.conductance @ volts.conj()
        inner_loss = ports.taps.admittance.real @ inner.conj()
        watts = (volts * node_loss).real.sum(axis=0) + (inner * inner_loss).real.sum(axis=0)
        flows.voltage_pu[rows], flows.loss_pu[rows] = voltage_pu.T, watts / self._base_watts
        flows.solved[rows] = True
        if v_target is not None:
            weight = self._feeder.objective.voltage_weight
            per_watt = 2 * (1 - weight) / self._base_watts
            deviation = 2 * weight * (1 - v_target[:, None] / voltage_pu) * probed.conj()
            node_slope = self._probes.T @ deviation + per_watt * node_loss
            slopes = var_slopes(
                self._settling, state, node_slope, per_watt * inner_loss, taps_held=taps_held
            )
            flows.slope[rows] = (self._site_watts.T @ slopes).T
