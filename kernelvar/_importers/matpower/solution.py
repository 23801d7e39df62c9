"""A MATPOWER case solved from its own per-unit tables, to compare the imported feeder with."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from kernelvar._grid import Phasors
from shared._types import Floats

SLACK, ISOLATED = 3, 4
_SWITCH_PU = 1e-8
_TOLERANCE_PU = 1e-7
_MAX_ITERATIONS = 500


def solve_case(
    base_mva: float, buses: Floats, generators: Floats, branches: Floats
) -> tuple[Phasors, Floats] | None:
    """Each bus's voltage in pu and net load in MW, (B,), or None if there is no solution.

    Iterates V = Y^-1 (conj(S / V) - Y_slack V_slack) over the buses that a slack bus reaches.
    """
    size, row_of = len(buses), {number: row for row, number in enumerate(buses[:, 0])}
    mva, volts = buses[:, 2] + 1j * buses[:, 3], np.zeros(size, complex)
    for number, mw, mvar, _, _, voltage_pu, _, _ in generators[generators[:, 7] > 0]:
        if buses[row := row_of[number], 1] != SLACK:
            mva[row] -= complex(mw, mvar)
        elif not volts[row]:
            volts[row] = voltage_pu * np.exp(1j * np.radians(buses[row, 8]))
    live = buses[buses[:, 1] != ISOLATED, 0]
    branches = branches[(branches[:, 10] > 0) & np.isin(branches[:, :2], live).all(axis=1)]
    start, end = (np.array([row_of[n] for n in branches[:, side]], int) for side in (0, 1))
    z = branches[:, 2] + 1j * branches[:, 3]
    series = 1 / np.where(z == 0, _SWITCH_PU, z)
    own = series + 0.5j * branches[:, 4]
    tap = np.where(branches[:, 8], branches[:, 8], 1) * np.exp(1j * np.radians(branches[:, 9]))
    values = np.r_[own / abs(tap) ** 2, -series / tap.conj(), -series / tap, own]
    places = np.r_[start, start, end, end], np.r_[start, end, start, end]
    y = sparse.csr_array((values, places), shape=(size, size))
    y += sparse.diags_array((buses[:, 4] + 1j * buses[:, 5]) / base_mva)
    island = connected_components(abs(y), directed=False)[1]
    free = np.flatnonzero(np.isin(island, island[volts != 0]) & (volts == 0))
    try:
        factors = splu(y[free][:, free].tocsc())
    except RuntimeError:
        return None
    volts[free] = unloaded = factors.solve(-(y @ volts)[free])
    for _ in range(_MAX_ITERATIONS):
        before = volts[free]
        volts[free] = unloaded - factors.solve((mva[free] / base_mva / before).conj())
        if np.abs(volts[free] - before).max(initial=0) < _TOLERANCE_PU:
            return volts, mva.real
    return None
