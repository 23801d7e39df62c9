"""The slope of a cost in every site's vars, from one more fixed-point iteration.

Let the cost change by Re(g' dV). With the legs A, their voltages u and their powers s, the adjoint
voltages solve Y L = g - A' diag(s / u^2) conj(A L). The cost changes by Re((A L)' conj(ds / u)).
Each regulator that follows adds a price on its sensed voltage, such that its tap has no slope.
"""

import numpy as np

from kernelvar._grid.batch.settling import MAX_ITERATIONS, Settling, State
from kernelvar._grid.opendss.engine import Phasors
from shared._types import Floats

# Slopes are a hundred times less exact, as shares, than the voltages are in per unit.
_LOOSENESS = 100


def var_slopes(
    settling: Settling, state: State, node_slope: Phasors, inner_slope: Phasors, *, taps_held: bool
) -> Floats:
    """(legs, T): the cost of each var injected, with the capacitors held.

    `node_slope` is g. `inner_slope` (C, T) is the same for the regulators' inner voltages v + d v.
    """
    ports, taps = settling.ports, settling.ports.taps
    leg_volts, volts = state.volts[ports.legs], state.volts[ports.conductors]
    load = -state.watts / leg_volts**2
    banks = -ports.banks.admittance(state.steps)
    following = settling.following(state) & (not taps_held)
    direction = np.exp(-1j * np.angle(settling.sensed(state)))
    tap_amps = inner_slope * (1 + taps.tapped @ state.shift)
    inner_amps = taps.inner_amps(volts, state.boost)

    amps, boost = np.zeros_like(state.amps), np.zeros_like(state.boost)
    price = np.zeros_like(state.shift)
    amps[ports.conductors] = tap_amps
    driven = ports.rows @ ports.solve(node_slope)
    adjoint = driven + ports.response(amps) if tap_amps.size else driven
    size = np.abs(adjoint[ports.legs]).max(axis=0)
    for _ in range(MAX_ITERATIONS):
        own = adjoint[ports.conductors] - taps.compensator @ (price * direction)
        pull = volts * (inner_slope - taps.inner_amps(own, boost)) - own * inner_amps
        tap_slope = following * (taps.tapped.T @ pull.real)
        price -= following * (settling.shift_per_error.T @ tap_slope)
        boost, excess = taps.redraw(own, boost, state.shift)
        amps[ports.legs] = load * adjoint[ports.legs].conj()
        amps[ports.conductors] = tap_amps - excess
        amps[ports.sensors] = price * direction
        amps[ports.bank_legs] = banks * adjoint[ports.bank_legs]
        before, adjoint = adjoint, driven + ports.response(amps)
        change = np.abs(adjoint[ports.legs] - before[ports.legs]).max(axis=0)
        if not (change > _LOOSENESS * settling.tolerance_pu * size).any():
            break
    return np.asarray((adjoint[ports.legs] / leg_volts.conj()).imag)
