"""Regulators whose taps differ from one scenario to the next, on one admittance matrix.

Moving a tap from t0 to t multiplies the voltages v of its winding's conductors, as the transformer
sees them, by 1 + d = t0 / t, and their currents likewise. So the transformer, with admittance Y at
t0, draws (1 + d) J with J = Y (v + d v). What exceeds Y v is given to the network as a current.
"""

import numpy as np
from scipy import sparse

from kernelvar._grid.opendss.circuit import Circuit
from kernelvar._grid.opendss.engine import Phasors
from kernelvar._grid.opendss.regulators import Regulation
from shared._types import Floats


class Taps:
    """K regulators, on transformers with C conductors in all. Scenarios are columns."""

    def __init__(self, circuit: Circuit, volts: Phasors) -> None:
        regulators, regulation = circuit.network.regulators, Regulation(circuit, volts)
        none = sparse.csr_array((0, volts.size))
        pickers, sensors = [none], [none]
        admittances: list[Phasors] = [np.zeros((0, 0), dtype=complex)]
        self.conductors: dict[str, range] = {}
        for unit in dict.fromkeys(regulator.transformer for regulator in regulators):
            picker, admittance = circuit.element(circuit.script.elements[unit])
            first = sum(map(len, admittances))
            self.conductors[unit] = range(first, first + len(admittance))
            pickers.append(picker)
            admittances.append(admittance)
        self.picker = sparse.vstack(pickers)  # (C, nodes)
        self.admittance = sparse.block_diag(admittances, format="csr")  # (C, C)

        shape = (self.picker.shape[0], len(regulators))
        tapped, compensator = np.zeros(shape), np.zeros(shape, dtype=complex)
        self.least, self.most, self.half_band = np.zeros((3, len(regulators), 1))
        for k, regulator in enumerate(regulators):
            own, setpoint = self.conductors[regulator.transformer], regulator.forward
            name = circuit.script.elements[regulator.transformer]
            tapped[own[circuit.terminal(name, regulator.tap_winding)], k] = 1
            row, conductor = regulation.sensor(regulator, volts)
            sensors.append(row / setpoint.volts)
            if regulator.remote_bus is None:
                ohms = complex(setpoint.r_volts, setpoint.x_volts) / regulator.ct_amps
                compensator[own[conductor], k] = ohms / setpoint.volts
            tap, winding = regulation.tap(regulator), regulation.tapped(regulator)
            self.least[k], self.most[k] = tap / winding.max_tap - 1, tap / winding.min_tap - 1
            self.half_band[k] = setpoint.band_volts / setpoint.volts / 2
        self.sensor = sparse.vstack(sensors)  # (K, nodes) as shares of the setpoints, at t0
        self.tapped, self.compensator = sparse.csr_array(tapped), sparse.csr_array(compensator)

    def inner_amps(self, volts: Phasors, boost: Phasors) -> Phasors:
        """J (C, T), for conductor voltages that were solved with d v = `boost`."""
        return np.asarray(self.admittance @ (volts + boost))

    def redraw(self, volts: Phasors, boost: Phasors, shift: Floats) -> tuple[Phasors, Phasors]:
        """The next boost and the excess currents (C, T), for d = `shift` (K, T).

        Y is huge, so J must come from the boost that these voltages were solved with.
        """
        each = self.tapped @ shift
        return each * volts, self.admittance @ (each * volts) + each * self.inner_amps(volts, boost)
