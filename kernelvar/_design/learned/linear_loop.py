"""The agents' ticks over stretches of time, and the slope of what they cost. All is per unit."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from kernelvar._design.learned.descent import Singles
from kernelvar._design.objective.cost import Scenarios
from kernelvar._design.sensors import Sensors
from kernelvar._grid import CurveArrays
from shared._curve import CURVE_STEP
from shared._types import Flags, Floats, Indices

# Loads step at each minute, and agents tick twice in it. A minute has three states: before the
# first tick, between the two, and after the second. On average they last these shares of it.
_SHARES = (0.25, 0.5, 0.25)
# The loop starts from a guess, so a stretch's first minutes are not scored.
SETTLING_MINUTES = 2


@dataclass(frozen=True, eq=False)
class Run:
    """N inverters over L minutes of B stretches."""

    q: Singles  # (N, 3, L, B) in each state
    free: Flags  # (N, 3, L, B) False where a limit held it
    transition: Singles  # (N, N)
    # Of the C inverters in `rows`, which run `curves`, at each tick (C, 2, L, B):
    rows: Indices | slice
    curves: CurveArrays  # with voltages measured from 1 pu
    voltage: Singles
    within: Flags  # False where the curve asked for more than the limits


class LinearLoop:
    """q_next = clip(wanted + m q - k v), where v = `uncontrolled` + X q is what the sensors show.

    An inverter on a curve has q_next = q + CURVE_STEP (clip(curve(v)) - q) instead. The scenarios
    are L minutes of B stretches each, minute by minute.
    """

    def __init__(self, sensors: Sensors, scenarios: Scenarios, minutes: int) -> None:
        objective = sensors.objective
        self.scenarios = scenarios
        self.shape = shape = (len(objective.sites), minutes, len(scenarios) // minutes)
        self._objective, terminals = objective, objective.terminals
        self.x = (terminals @ objective.x).astype(np.float32)
        # Measured from 1 pu, since single precision has few digits to spare.
        voltage = (terminals @ scenarios.voltage - 1).reshape(shape)[:, None]
        voltage = voltage + sensors.own_errors_pu(*shape[1:])
        self.uncontrolled = np.ascontiguousarray(voltage, dtype=np.float32)  # (N, 2, L, B)
        self._lower = scenarios.lower.astype(np.float32).reshape(shape)
        self._upper = scenarios.upper.astype(np.float32).reshape(shape)
        shares = np.zeros((3, *shape[1:]), dtype=np.float32)
        shares[:, SETTLING_MINUTES:] = np.reshape(_SHARES, (3, 1, 1))
        self.shares = shares / shares.sum()

    def run(self, wanted: Singles, gain: Floats, memory: Floats, start: Singles) -> Run:
        """From the kernel parts `wanted` (N, T), and the outputs `start` (N, B) before them.

        What is given for an inverter without an agent has no effect.
        """
        objective, ruled = self._objective, self._objective.has_agent
        k, m = (gain * ruled).astype(np.float32), np.where(ruled, memory, 1 - CURVE_STEP)
        asked = np.empty((self.shape[0], 3, *self.shape[1:]), dtype=np.float32)
        np.multiply(self.uncontrolled, -k[:, None, None, None], out=asked[:, 1:])
        asked[:, 1:] += (wanted * ruled[:, None]).reshape(self.shape)[:, None]
        transition = np.diag(m.astype(np.float32)) - k[:, None] * self.x
        return self._ticks(asked, transition, start, objective.on_curves, objective.curves)

    def run_curves(self, curves: CurveArrays, start: Singles) -> Run:
        """With every inverter on its one of `curves`."""
        asked = np.zeros((self.shape[0], 3, *self.shape[1:]), dtype=np.float32)
        transition = np.eye(len(curves), dtype=np.float32) * (1 - CURVE_STEP)
        return self._ticks(asked, transition, start, slice(None), curves)

    def settled(self, curves: CurveArrays) -> Singles:
        """The outputs (N, B) at which `curves` come to rest in each stretch's first minute."""
        first = 1 + self.uncontrolled[:, 0, 0].astype(np.float64)
        lower, upper = self._lower[:, 0].astype(np.float64), self._upper[:, 0].astype(np.float64)
        return curves.settled(first, self.x.astype(np.float64), lower, upper).astype(np.float32)

    def _ticks(
        self,
        asked: Singles,
        transition: Singles,
        last: Singles,
        rows: Indices | slice,
        curves: CurveArrays,
    ) -> Run:
        single: Any = np.float32
        curves = CurveArrays((curves.voltage - 1).astype(single), curves.q.astype(single))
        q, x, voltage = np.empty_like(asked), self.x[rows], self.uncontrolled[rows].copy()
        within = np.empty(voltage.shape, dtype=bool)
        for minute in range(self.shape[1]):
            lower, upper = self._lower[:, minute], self._upper[:, minute]
            asked[:, 0, minute] = last
            for state in range(3):
                own = asked[:, state, minute]
                if state:
                    own += transition @ last
                if state and len(curves):
                    voltage[:, state - 1, minute] += x @ last
                    wanted = curves.output(voltage[:, state - 1, minute])
                    target = np.minimum(np.maximum(wanted, lower[rows]), upper[rows])
                    within[:, state - 1, minute] = target == wanted
                    own[rows] += CURVE_STEP * target
                last = np.minimum(np.maximum(own, lower), upper, out=q[:, state, minute])
        return Run(q, q == asked, transition, rows, curves, voltage, within)

    def sweep_back(self, run: Run, by_q: Singles) -> None:
        """Turn a cost's slopes by `run.q` into those by what each state asked for, in place."""
        later, x = np.zeros_like(by_q[:, 0, 0]), self.x[run.rows]
        falls = run.curves.slope_at(run.voltage.reshape(len(x), 2 * by_q[0, 0].size))
        falls = CURVE_STEP * falls.reshape(run.voltage.shape) * run.within
        for minute in reversed(range(self.shape[1])):
            for state in (2, 1, 0):
                own = by_q[:, state, minute]
                own += later
                own *= run.free[:, state, minute]
                later = run.transition.T @ own if state else own
                if state and len(x):
                    later -= x.T @ (falls[:, state - 1, minute] * own[run.rows])

    def slopes(self, run: Run, by_q: Singles) -> tuple[Singles, Floats, Floats]:
        """A cost's slopes by `wanted`, gain and memory, from those by `run.q`, which it spoils."""
        self.sweep_back(run, by_q)
        by_q[~self._objective.has_agent] = 0.0
        count = self.shape[0]
        by_ticks, before = by_q[:, 1:].reshape(count, -1), run.q[:, :2].reshape(count, -1)
        by_transition = (by_ticks @ before.T).astype(np.float64)
        by_gain = np.vecdot(by_ticks, self.uncontrolled.reshape(count, -1))
        by_gain = -by_gain - np.vecdot(by_transition, self.x)
        return (by_q[:, 1] + by_q[:, 2]).reshape(count, -1), by_gain, np.diag(by_transition)
