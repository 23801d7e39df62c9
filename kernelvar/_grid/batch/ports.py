"""The linear part of a feeder, seen from the ports at which all the rest acts on it."""

from itertools import accumulate, pairwise

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from kernelvar._errors import PowerFlowError
from kernelvar._grid.batch.banks import Banks
from kernelvar._grid.batch.taps import Taps
from kernelvar._grid.opendss.circuit import Circuit
from kernelvar._grid.opendss.engine import Phasors

# A dense product is about this much faster than a sparse solve, for each entry.
_DENSE_SPEED = 25


class Ports:
    """u = P V are the ports' voltages, and currents c into them add Y^-1 P' c to V.

    Y is as the circuit stands. Scenarios are columns, in volts and amperes. The slices say which
    ports are whose; those that only watch take no current.
    """

    def __init__(self, circuit: Circuit, volts: Phasors) -> None:
        self.taps = taps = Taps(circuit, volts)
        self.banks = banks = Banks(circuit, taps.conductors)
        across, self.leg_shares = circuit.legs()
        groups = (across, taps.picker, taps.sensor, banks.legs, banks.volts, banks.amps)
        ends = accumulate((group.shape[0] for group in groups), initial=0)
        self.legs, self.conductors, self.sensors, self.bank_legs, *watching = (
            slice(*pair) for pair in pairwise(ends)
        )
        self.bank_volts, self.bank_amps = watching
        self.rows = sparse.vstack(groups, format="csr", dtype=complex)
        self._columns = self.rows.T.tocsr()

        fixed = circuit.passive_admittance(without=taps.conductors)
        self.conductance = fixed.real.astype(complex)  # of all but the regulators
        y = fixed + taps.picker.T @ taps.admittance @ taps.picker + circuit.source_admittance()
        try:
            self._factors = splu(y.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.01, relax=1)
        except RuntimeError:
            raise PowerFlowError("part of the feeder has no voltage reference") from None
        self._impedance: Phasors | None = None
        count = self.rows.shape[0]
        if count**2 < _DENSE_SPEED * (self._factors.L.nnz + self._factors.U.nnz):
            self._impedance = self.response(np.eye(count, dtype=complex))

        watts = self.leg_shares @ (1000 * (circuit.p_kw + 1j * circuit.q_kvar))
        self.idle_nodes = volts[:, None] - self.solve(
            (across.T @ np.conj(watts / (across @ volts)))[:, None]
        )
        self.idle = self.rows @ self.idle_nodes
        # What a change at each port is measured against. The watched currents follow the rest.
        top = np.abs(self.idle[self.conductors]).max(initial=1.0)
        self.per_volt = 1 / np.maximum(np.abs(self.idle), 1e-9)
        self.per_volt[self.conductors] = 1 / top
        self.per_volt[self.bank_volts.start :] = 0.0

    def solve(self, node_amps: Phasors) -> Phasors:
        return np.ascontiguousarray(self._factors.solve(node_amps))

    def node_response(self, amps: Phasors) -> Phasors:
        return self.solve(self._columns @ amps)

    def response(self, amps: Phasors) -> Phasors:
        """The ports' volts (ports, T) = P Y^-1 P' c, for their amperes c (ports, T)."""
        if self._impedance is not None:
            return self._impedance @ amps
        return np.asarray(self.rows @ self.node_response(amps))
