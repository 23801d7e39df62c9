"""AC power flow, by OpenDSS."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from kernelvar._errors import PowerFlowError
from kernelvar._feeder import Feeder, network_of, sources_of
from kernelvar._grid.opendss.circuit import Circuit
from kernelvar._grid.sensor_nodes import meter_nodes, site_nodes
from shared._types import Floats, Indices


@dataclass(frozen=True, eq=False)
class FlowState:
    voltage_pu: Floats  # (M,) in the order of LinearModel.nodes
    site_voltage_pu: Floats  # (S,)
    loss_kw: float
    tap_operations: int
    capacitor_operations: int
    meter_voltage_pu: Floats  # (V,) in the order of Feeder.voltage_meters


class PowerFlow:
    """A feeder whose taps and capacitors keep their state from one solve to the next.

    Without `controls` they stay as the feeder file has them. One thread at a time may use it.
    """

    def __init__(self, feeder: Feeder, *, controls: bool = True) -> None:
        network = network_of(feeder)
        self._circuit = Circuit(network, sources_of(feeder), feeder.sites)
        self._site_nodes = site_nodes(feeder.sites, self._circuit.probes)
        node_buses = [probe.bus for probe in self._circuit.probes]
        self._meter_nodes = meter_nodes(feeder.voltage_meters, node_buses)
        self._controls = controls and bool(
            network.regulators or any(bank.control for bank in network.capacitors)
        )
        self._positions: tuple[Indices, Indices] | None = None

    def solve(
        self,
        p_kw: ArrayLike,
        q_kvar: ArrayLike,
        *,
        hold: bool = False,
        supply_pu: float | None = None,
        load_kw: Floats | None = None,
    ) -> FlowState:
        """Solve for each site's net injection (generation minus load), at constant power.

        `hold` keeps taps and capacitors where they are. The first solve that lets them move
        finds their starting positions, and counts no operations. `supply_pu` is the source's
        voltage in this solve, if not the feeder file's; other sources move in proportion.
        `load_kw` is what each site's `loads` divide between them; else they divide its net import.
        """
        p, q = np.asarray(p_kw, dtype=np.float64), np.asarray(q_kvar, dtype=np.float64)
        if not p.shape == q.shape == self._site_nodes.shape[:1]:
            raise ValueError(f"expected {self._site_nodes.shape[0]} injections, one for each site")
        if not (np.abs(p).max() < 1e12 and np.abs(q).max() < 1e12):
            raise PowerFlowError("the AC power flow was given a power that is not a finite number")
        if supply_pu is not None and not 0 < supply_pu < 2:
            raise PowerFlowError(f"the AC power flow was given a supply of {supply_pu:g} pu")
        circuit, moving = self._circuit, self._controls and not hold
        circuit.inject(p, q, load_kw)
        circuit.supply(supply_pu)
        voltage_pu = circuit.voltages_pu(circuit.solve(controls=moving))
        taps, switches = self._count_operations() if moving else (0, 0)
        at_sites, at_meters = self._site_nodes @ voltage_pu, self._meter_nodes @ voltage_pu
        return FlowState(voltage_pu, at_sites, circuit.loss_kw(), taps, switches, at_meters)

    def _count_operations(self) -> tuple[int, int]:
        now = (self._circuit.tap_positions(), self._circuit.capacitor_steps())
        before, self._positions = self._positions or now, now
        return int(np.abs(now[0] - before[0]).sum()), int(np.abs(now[1] - before[1]).sum())
