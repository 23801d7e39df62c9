"""How a solved circuit's voltages respond to small changes in its injections."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from kernelvar._errors import PowerFlowError
from kernelvar._grid.opendss.circuit import Circuit
from kernelvar._grid.opendss.engine import Phasors

# Sites per solve, which bounds the memory of the intermediate arrays.
BLOCK = 128


class Jacobian:
    """With u = A V the voltages across the legs that inject power s, Y V = I + A' conj(s / u), so

        Y dV + A' diag(conj(s / u^2)) A conj(dV) = A' conj(ds / u).

    Y and V come from OpenDSS. Voltages are stacked, real parts over imaginary parts.
    """

    def __init__(self, circuit: Circuit, volts: Phasors) -> None:
        across, shares = circuit.legs()
        leg_volts = across @ volts
        power = shares @ (1000 * (circuit.p_kw + 1j * circuit.q_kvar))
        k = across.T @ sparse.diags_array(np.conj(power / leg_volts**2)) @ across
        amps = across.T @ sparse.diags_array(1000 / leg_volts.conj()) @ shares
        self._amps_per_kw = (amps @ circuit.unbalance.per_net_kw.conj()).tocsc()
        self._amps_per_kvar = (-1j * amps).tocsc()

        passive = circuit.passive_admittance()
        y = passive + circuit.source_admittance()
        # Losses in watts are V' conductance V, for stacked V.
        self.conductance = sparse.block_diag([passive.real, passive.real], format="csr")
        blocks = [[y.real + k.real, k.imag - y.imag], [y.imag + k.imag, y.real - k.real]]
        try:
            self._factors = splu(sparse.block_array(blocks, format="csc"))
        except RuntimeError:
            raise PowerFlowError("part of the feeder has no voltage reference") from None

    def per_kw(self, sites: slice) -> np.ndarray:
        """Stacked volts (2 x nodes, sites) for each kW injected."""
        return self._response(self._amps_per_kw[:, sites])

    def per_kvar(self, sites: slice) -> np.ndarray:
        return self._response(self._amps_per_kvar[:, sites])

    def _response(self, amps: sparse.csc_array) -> np.ndarray:
        stacked = sparse.vstack([amps.real, amps.imag]).toarray(order="F")
        return np.ascontiguousarray(self._factors.solve(stacked))


def _real_part(rows: sparse.csr_array) -> sparse.csr_array:
    """The real matrix that gives Re(rows V) from stacked V."""
    return sparse.hstack([rows.real, -rows.imag], format="csr")


def magnitude_change(rows: sparse.csr_array, volts: Phasors) -> sparse.csr_array:
    """(n, 2 x nodes): takes a stacked dV to d|u| = Re(conj(u) du) / |u|, for u = rows V."""
    return _real_part(sparse.diags_array(np.exp(-1j * np.angle(rows @ volts))) @ rows)


def power_change(
    circuit: Circuit, volts: Phasors, element: str, terminal: int, turn: complex = 1
) -> sparse.csr_array:
    """The row (1, 2 x nodes) that takes a stacked dV to Re(turn dS), in watts or vars.

    S = V' conj(I) enters that terminal of a line or transformer. A `turn` of -j gives its vars.
    """
    name = circuit.script.elements[element]
    (picker, admittance), own = circuit.element(name), circuit.terminal(name, terminal)
    conductor_volts = picker @ volts
    weights = (turn * conductor_volts[own]).conj() @ admittance[own]
    weights[own] += turn * (admittance[own] @ conductor_volts).conj()
    return _real_part(sparse.csr_array(weights[None]) @ picker)


def blocks(count: int) -> list[slice]:
    return [slice(start, min(start + BLOCK, count)) for start in range(0, count, BLOCK)]
