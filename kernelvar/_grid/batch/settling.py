"""The fixed-point iteration that settles voltages, taps and capacitors together."""

from dataclasses import dataclass

import numpy as np

from kernelvar._grid.batch.ports import Ports
from kernelvar._grid.opendss.engine import Phasors
from kernelvar._grid.opendss.regulators import DISTINCT_RESPONSE, TAP_NUDGE
from shared._types import Flags, Floats, Indices

MAX_ITERATIONS = 120
# Capacitors wait until voltages have nearly settled, and one that hunts is left as it stands.
_SWITCH_WITHIN_PU = 5e-3
_SWITCHING_ITERATIONS = 70
# Voltages answer a tap over several iterations, so full steps would overshoot.
_TAP_STEP = 0.65


@dataclass(frozen=True, eq=False)
class State:
    """T scenarios, as columns: what is given, and then what the iteration changes in place."""

    watts: Phasors  # (legs, T) injected
    supply: Floats  # (1, T) as a share of the feeder file's
    aim: Floats  # (K, T) for each regulator's sensed voltage, as a share of its setpoint
    volts: Phasors  # (ports, T)
    amps: Phasors  # (ports, T) that made `volts`
    boost: Phasors  # (C, T) and
    shift: Floats  # (K, T) as in `Taps`
    steps: Indices  # (B, T) that are on
    change: Floats  # (1, T) the largest at the last iteration, in per unit

    @classmethod
    def idle(cls, ports: Ports, supply: Floats) -> "State":
        """With no injections, and with taps and capacitors as in the admittance matrix."""
        count, volts = supply.size, ports.idle * supply
        conductors, regulators = ports.taps.tapped.shape
        return cls(
            watts=np.zeros_like(volts[ports.legs]),
            supply=supply[None],
            aim=np.ones((regulators, count)),
            volts=volts,
            amps=np.zeros_like(volts),
            boost=np.zeros((conductors, count), dtype=complex),
            shift=np.zeros((regulators, count)),
            steps=np.tile(ports.banks.start, count),
            change=np.zeros((1, count)),
        )

    def take(self, columns: Indices | slice) -> "State":
        return State(**{name: np.array(a[:, columns], order="C") for name, a in vars(self).items()})

    def put(self, columns: Indices | slice, part: "State") -> None:
        for name, array in vars(self).items():
            array[:, columns] = getattr(part, name)


class Settling:
    """u = u_idle supply + Z c(u), where the legs' currents are conj(s / u)."""

    def __init__(self, ports: Ports, tolerance_pu: float) -> None:
        self.ports, self.tolerance_pu = ports, tolerance_pu
        count = len(ports.taps.least)
        nudged = State.idle(ports, np.ones(count + 1))
        nudged.shift[:, 1:] = TAP_NUDGE * np.eye(count)
        self.settle(nudged, taps_held=True, banks_held=True)
        sensed = np.abs(self.sensed(nudged))
        slope = (sensed[:, 1:] - sensed[:, :1]) / TAP_NUDGE
        self.shift_per_error = _TAP_STEP * np.linalg.pinv(slope, rtol=DISTINCT_RESPONSE)  # (K, K)

    def sensed(self, state: State) -> Phasors:
        """(K, T): each regulator's compensated voltage, as a share of its setpoint."""
        ports = self.ports
        excess = ports.taps.compensator.T @ state.amps[ports.conductors]
        return np.asarray(state.volts[ports.sensors] - excess)

    def following(self, state: State) -> Flags:
        """(K, T): which regulators have not run out of taps."""
        taps = self.ports.taps
        push = -np.diag(self.shift_per_error)[:, None] * (np.abs(self.sensed(state)) - state.aim)
        return np.asarray(np.where(push > 0, state.shift < taps.most, state.shift > taps.least))

    def settle(self, state: State, *, taps_held: bool, banks_held: bool, first: int = 0) -> None:
        """Iterate until every scenario has settled or has had its turns, as `change` then tells."""
        for turn in range(first, MAX_ITERATIONS):
            if turn and not taps_held:
                self._move_taps(state)
            self._iterate(state)
            if state.steps.size and not banks_held and turn < _SWITCHING_ITERATIONS:
                self._switch_banks(state)
            # The first turn moves no taps, so it cannot tell that they have settled.
            going = np.flatnonzero(state.change[0] > (self.tolerance_pu if turn else -1))
            if not going.size:
                return
            if going.size <= state.change.size // 2:
                rest = state.take(going)
                self.settle(rest, taps_held=taps_held, banks_held=banks_held, first=turn + 1)
                state.put(going, rest)
                return

    def _iterate(self, state: State) -> None:
        ports, volts, amps = self.ports, state.volts, state.amps
        np.conj(state.watts / volts[ports.legs], out=amps[ports.legs])
        state.boost[:], excess = ports.taps.redraw(
            volts[ports.conductors], state.boost, state.shift
        )
        amps[ports.conductors] = -excess
        amps[ports.bank_legs] = -ports.banks.admittance(state.steps) * volts[ports.bank_legs]
        new = ports.response(amps)
        new += ports.idle * state.supply
        volts -= new
        state.change[:] = (np.abs(volts) * ports.per_volt).max(axis=0)
        volts[:] = new

    def _move_taps(self, state: State) -> None:
        """d (K, T) -= shift_per_error (|sensed| - aim), within each regulator's range."""
        taps, following = self.ports.taps, self.following(state)
        error = (np.abs(self.sensed(state)) - state.aim) * following
        moved = state.shift - following * (self.shift_per_error @ error)
        state.shift[:] = np.clip(moved, taps.least, taps.most)

    def _switch_banks(self, state: State) -> None:
        ports, volts = self.ports, state.volts
        watched = volts[ports.bank_volts], volts[ports.bank_amps], -state.amps[ports.conductors]
        moves = ports.banks.moves(state.steps, *watched) * (state.change < _SWITCH_WITHIN_PU)
        state.steps[:] += moves
        state.change[:, moves.any(axis=0)] = np.inf
