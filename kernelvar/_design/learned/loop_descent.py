"""Training in closed loop: L-BFGS on the cost of what the agents' ticks will really give."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from kernelvar._design.learned.descent import (
    Singles,
    StepCost,
    minimise,
    nodes_to_watch,
    outputs,
    whitening,
)
from kernelvar._design.learned.linear_loop import LinearLoop, Run
from kernelvar._design.objective.objective import Objective
from kernelvar._design.stability import MAX_MEMORY
from shared._types import Floats, Indices

# Iterations. Each round centres the variables afresh, and looks for nodes that leave the band.
_ROUNDS = (15, 30, 45)
_FEEDBACK_STEP = 3.0
_LEAST_SHARE = 0.01


@dataclass(frozen=True, eq=False)
class LoopRules:
    """q_next = clip(weights'features + memory q - gain v); gain = share budget (1 + memory)."""

    weights: Floats  # (N, F)
    share: Floats  # (N,) from 0 to 1
    memory: Floats  # (N,)
    gain: Floats  # (N,)
    q: Singles  # (N, T) what they give in the middle of each minute


class LoopCost:
    """The loop's cost and its slope, in variables that are nearly independent and of one size.

    The weights are whitened, and the feedback acts on what the features do not show of the voltage
    and the output: otherwise every change of gain would need its own change of all the weights.
    """

    def __init__(
        self,
        objective: Objective,
        loop: LinearLoop,
        features: Singles,
        gram: Floats,
        ridge: Floats,
        budget: Floats,
        start: LoopRules,
        watched: Indices,
    ) -> None:
        self._loop, self._features, self._budget = loop, features, budget
        curvature = objective.curvatures
        self._ridge = curvature[:, None] * ridge
        self._whitening = whitening(gram, ridge + 1e-6)
        voltage = loop.uncontrolled[:, 1].reshape(start.q.shape) + loop.x @ start.q
        self._usual_q, self._usual_v = self._regressed(start.q), self._regressed(voltage)
        self._first = outputs(features[:, :, : loop.shape[2]], self._usual_q)
        self._origin = np.tile(start.q, 3)
        self._cost = StepCost(objective, loop.scenarios, self._origin, watched)
        self._shares = loop.shares.ravel()
        # A step of 1 in any variable moves the cost by about 1.
        size = 0.1 * objective.rating
        self._unit = float(np.mean(curvature * size**2))
        self._steps = np.sqrt(self._unit / curvature)[:, None]
        whole = start.weights + self._explained(start.gain, start.memory)
        white = np.linalg.solve(self._whitening, whole[:, :, None])[:, :, 0] / self._steps

        def variables(white: Floats, share: Floats | float, memory: Floats | float) -> Floats:
            feedback = np.column_stack([share * (budget > 0), memory * (budget > 0)])
            return np.hstack([white, feedback / _FEEDBACK_STEP]).ravel()

        self.start = variables(white, start.share, start.memory)
        free = np.full(white.shape, np.inf)
        self.bounds = optimize.Bounds(
            variables(-free, _LEAST_SHARE, 0.0), variables(free, 1.0, MAX_MEMORY)
        )

    def _regressed(self, series: Singles) -> Floats:
        moments = (self._features @ series[:, :, None]).astype(np.float64) / series.shape[1]
        return np.asarray((self._whitening @ (self._whitening.mT @ moments))[:, :, 0])

    def _explained(self, gain: Floats, memory: Floats) -> Floats:
        """The weights that would do on average what the feedback does."""
        return memory[:, None] * self._usual_q - gain[:, None] * self._usual_v

    def _run(self, variables: Floats) -> tuple[Floats, LoopRules, Run]:
        table = variables.reshape(len(self._budget), -1)
        share, memory = table[:, -2:].T * _FEEDBACK_STEP
        gain = share * self._budget * (1 + memory)
        whole = (self._whitening @ (table[:, :-2] * self._steps)[:, :, None])[:, :, 0]
        weights = whole - self._explained(gain, memory)
        run = self._loop.run(outputs(self._features, weights), gain, memory, self._first)
        q = run.q[:, 1].reshape(len(table), -1)
        return whole, LoopRules(weights, share, memory, gain, q), run

    def rules(self, variables: Floats) -> LoopRules:
        return self._run(variables)[1]

    def __call__(self, variables: Floats) -> tuple[float, Floats]:
        whole, rules, run = self._run(variables)
        value, by_q = self._cost(run.q.reshape(self._origin.shape) - self._origin, self._shares)
        by_wanted, by_gain, by_memory = self._loop.slopes(run, by_q.reshape(run.q.shape))
        by_weights = (self._features @ by_wanted[:, :, None])[:, :, 0].astype(np.float64)
        by_gain = (by_gain + np.vecdot(by_weights, self._usual_v)) * self._budget
        by_memory = by_memory - np.vecdot(by_weights, self._usual_q) + by_gain * rules.share
        pull = self._ridge * whole
        by_white = (self._whitening.mT @ (by_weights + pull)[:, :, None])[:, :, 0] * self._steps
        by_feedback = np.column_stack([by_gain * (1 + rules.memory), by_memory]) * _FEEDBACK_STEP
        value += float(np.vdot(pull, whole))
        return value / self._unit, np.hstack([by_white, by_feedback]).ravel() * (2 / self._unit)


def descend_loop(
    objective: Objective,
    loop: LinearLoop,
    features: Singles,
    ridge: Floats,
    budget: Floats,
) -> LoopRules:
    """Rules that lower the loop's cost, for features (N, F, T), a ridge (F,) and a `budget` (N,)
    that is zero for the inverters without feedback."""
    gram = (features @ features.mT).astype(np.float64) / features.shape[2]
    share, memory = np.outer((0.5, MAX_MEMORY / 2), budget > 0)
    idle = objective.settled(loop.scenarios).astype(np.float32)
    rules = LoopRules(np.zeros(features.shape[:2]), share, memory, 0 * share, idle)
    watched = np.zeros(0, dtype=np.intp)
    for iterations in _ROUNDS:
        near = nodes_to_watch(objective, loop.scenarios, rules.q.astype(np.float64))
        watched = np.union1d(watched, near)
        cost = LoopCost(objective, loop, features, gram, ridge, budget, rules, watched)
        rules = cost.rules(minimise(cost, cost.start, iterations, cost.bounds))
    return rules
