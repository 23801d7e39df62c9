"""Keeping the rules from switching capacitors.

A capacitor that switches on var flow answers absorbed vars by coming on, which cancels them. So the
inverters' share of that flow is given a price.
"""

import numpy as np
from scipy import sparse

from kernelvar._grid.opendss.circuit import Circuit
from kernelvar._grid.opendss.engine import Phasors
from kernelvar._grid.opendss.jacobian import power_change

# Moving a watched flow by half a step costs as much as this deviation at every node.
_HALF_STEP_PU = 0.004


def watched_flows(circuit: Circuit, volts: Phasors) -> sparse.csr_array:
    """Rows (K, 2 x nodes) that take a stacked dV to the root of each capacitor's price.

    That root is _HALF_STEP_PU sqrt(M) dQ / (half of the first step), with both in vars.
    """
    rows = [sparse.csr_array((0, 2 * volts.size))]
    for bank in circuit.network.capacitors:
        if (control := bank.control) and control.element and control.kind in ("kvar", "pf"):
            price = _HALF_STEP_PU * np.sqrt(len(circuit.probes)) / (500 * bank.steps_kvar[0])
            rows.append(
                price * power_change(circuit, volts, control.element, control.terminal, -1j)
            )
    return sparse.vstack(rows, format="csr")
