"""The agents' ticks over stretches of time, and the slope of what they cost. All is per unit."""

from dataclasses import dataclass

import numpy as np

from kernelvar._design.learned.descent import Singles
from kernelvar._design.objective import Scenarios
from kernelvar._design.sensors import Sensors
from shared._types import Flags, Floats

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


class Loop:
    """q_next = clip(wanted + m q - k v), where v = `uncontrolled` + X q is what the sensors show.

    The scenarios are L minutes of B stretches each, minute by minute.
    """

    def __init__(self, sensors: Sensors, scenarios: Scenarios, minutes: int) -> None:
        objective = sensors.objective
        self.scenarios = scenarios
        self.shape = shape = (len(objective.sites), minutes, len(scenarios) // minutes)
        terminals = objective.model.site_nodes[objective.columns]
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
        """From the kernel parts `wanted` (N, T), and the outputs `start` (N, B) before them."""
        k = gain.astype(np.float32)
        transition = np.diag(memory.astype(np.float32)) - k[:, None] * self.x
        asked = np.empty((self.shape[0], 3, *self.shape[1:]), dtype=np.float32)
        np.multiply(self.uncontrolled, -k[:, None, None, None], out=asked[:, 1:])
        asked[:, 1:] += wanted.reshape(self.shape)[:, None]
        q, last = np.empty_like(asked), start
        for minute in range(self.shape[1]):
            lower, upper = self._lower[:, minute], self._upper[:, minute]
            asked[:, 0, minute] = last
            for state in range(3):
                own = asked[:, state, minute]
                if state:
                    own += transition @ last
                last = np.minimum(np.maximum(own, lower), upper, out=q[:, state, minute])
        return Run(q, q == asked, transition)

    def slopes(self, run: Run, by_q: Singles) -> tuple[Singles, Floats, Floats]:
        """A cost's slopes by `wanted`, gain and memory, from those by `run.q`, which it spoils."""
        later = np.zeros_like(by_q[:, 0, 0])
        for minute in reversed(range(self.shape[1])):
            for state in (2, 1, 0):
                own = by_q[:, state, minute]
                own += later
                own *= run.free[:, state, minute]
                later = run.transition.T @ own if state else own
        count = self.shape[0]
        by_ticks, before = by_q[:, 1:].reshape(count, -1), run.q[:, :2].reshape(count, -1)
        by_transition = (by_ticks @ before.T).astype(np.float64)
        by_gain = np.vecdot(by_ticks, self.uncontrolled.reshape(count, -1))
        by_gain = -by_gain - np.vecdot(by_transition, self.x)
        return (by_q[:, 1] + by_q[:, 2]).reshape(count, -1), by_gain, np.diag(by_transition)
