"""Keeping the rules from switching capacitors.

A capacitor that switches on var flow answers absorbed vars by coming on, which cancels them. So the
inverters' share of that flow is given a price.
"""

import numpy as np
from scipy import sparse

from kernelvar._grid.opendss.circuit import Circuit
from kernelvar._grid.opendss.engine import Phasors
from kernelvar._grid.opendss.jacobian import real_part

# Moving a watched flow by half a step costs as much as this deviation at every node.
_HALF_STEP_PU = 0.004


def watched_flows(circuit: Circuit, volts: Phasors) -> sparse.csr_array:
    """Rows that take a stacked change in voltage to the root of each capacitor's price."""
    terminals = {unit.id: len(unit.windings) for unit in circuit.network.transformers}
    rows = [sparse.csr_array((0, volts.size), dtype=complex)]
    for bank in circuit.network.capacitors:
        if not ((control := bank.control) and control.element and control.kind in ("kvar", "pf")):
            continue
        picker, admittance = circuit.element(circuit.script.elements[control.element])
        width = len(admittance) // terminals.get(control.element, 2)
        own = slice(width * (control.terminal - 1), width * control.terminal)
        conductor_volts = picker @ volts
        # The change in Im(V conj(I)), summed over the terminal's conductors.
        weights = 1j * conductor_volts[own].conj() @ admittance[own]
        weights[own] -= 1j * (admittance[own] @ conductor_volts).conj()
        price = _HALF_STEP_PU * np.sqrt(len(circuit.probes)) / (500 * bank.steps_kvar[0])
        rows.append(sparse.csr_array(price * weights[None]) @ picker)
    return real_part(sparse.vstack(rows, format="csr"))
