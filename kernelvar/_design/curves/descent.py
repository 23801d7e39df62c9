"""Training curves: L-BFGS on the cost of what the inverters will really give, tick by tick."""

import numpy as np
from scipy import optimize

from kernelvar._design.curves.shapes import REACHES, REFERENCE, SLOPES, Shapes
from kernelvar._design.learned.descent import Singles, StepCost, minimise, nodes_to_watch
from kernelvar._design.learned.linear_loop import LinearLoop, Run
from kernelvar._design.objective.objective import Objective
from kernelvar._design.objective.rough_optimum import rough_optimum
from kernelvar._grid import CurveArrays
from shared._curve import CURVE_STEP
from shared._types import Flags, Floats, Indices

# Iterations. Each round settles the loop afresh, and looks for nodes that leave the band.
_ROUNDS = (15, 25, 30)
_FIRST_REACH_PU = 0.01
_FIRST_SHARE = 0.5  # of the steepest slope
# A step of 1 in a variable moves an output by about this share of its rating.
_STEP_SHARE = 0.1
_REACH_STEP_PU = 0.01
# Holds the segments that the readings never reach at the first slope, which is steep.
_PRIOR = 1e-4
_NUDGE = 1e-6


class CurveCost:
    """The loop's cost and its slope by the shapes of the `tuned` inverters, in even steps.

    `watched` grows by the nodes that come near the band's edge at `shape`.
    """

    def __init__(
        self,
        objective: Objective,
        loop: LinearLoop,
        shapes: Shapes,
        tuned: Flags,
        shape: Floats,
        watched: Indices,
    ) -> None:
        self._objective, self._loop, self._shapes, self._tuned = objective, loop, shapes, tuned
        self._shape = shape
        curves = self.curves(shape)
        self._first = loop.settled(curves)
        q = loop.run_curves(curves, self._first).q[:, 1].reshape(len(curves), -1)
        near = nodes_to_watch(objective, loop.scenarios, q.astype(np.float64))
        self._origin, self.watched = np.tile(q, 3), np.union1d(watched, near)
        self._cost = StepCost(objective, loop.scenarios, self._origin, self.watched)
        size = _STEP_SHARE * objective.rating
        self._unit = float(np.mean(objective.curvatures * size**2))
        step = np.sqrt(self._unit / objective.curvatures)[tuned]
        self._steps = np.empty_like(shape)
        self._steps[:, REFERENCE] = np.minimum(step / np.exp(shape[:, SLOPES][:, 1]), 0.01)
        self._steps[:, REACHES] = _REACH_STEP_PU
        self._steps[:, SLOPES] = 0.5 * (step / size[tuned]).clip(max=3)[:, None]
        low, high = shapes.bounds()
        self._usual = high[:, SLOPES] + np.log(_FIRST_SHARE)
        self.bounds = optimize.Bounds(*(((x - shape) / self._steps).ravel() for x in (low, high)))

    def shape(self, variables: Floats) -> Floats:
        return self._shape + self._steps * variables.reshape(self._shape.shape)

    def curves(self, shape: Floats) -> CurveArrays:
        return self._objective.every_curve(self._tuned, self._shapes.curves(shape))

    def __call__(self, variables: Floats) -> tuple[float, Floats]:
        loop, shape = self._loop, self.shape(variables)
        run = loop.run_curves(self.curves(shape), self._first)
        step = run.q.reshape(self._origin.shape) - self._origin
        value, by_q = self._cost(step, loop.shares.ravel())
        by_q = by_q.reshape(run.q.shape)
        loop.sweep_back(run, by_q)
        by_shape = self._by_shape(run, CURVE_STEP * by_q[:, 1:] * run.within, shape) / self._unit
        stray = shape[:, SLOPES] - self._usual
        by_shape[:, SLOPES] += _PRIOR * stray
        value = value / self._unit + _PRIOR * float(np.vdot(stray, stray))
        return value, 2 * (by_shape * self._steps).ravel()

    def _by_shape(self, run: Run, by_target: Singles, shape: Floats) -> Floats:
        """A curve is Q1 - sum_i bend_i max(v - V_i, 0), so sums over the ticks above each point
        give the cost's change for any small change of its points."""
        count, tuned = len(by_target), self._tuned
        pull, voltage = by_target.reshape(count, -1), run.voltage.reshape(count, -1)
        above = [pull * (voltage > point[:, None]) for point in run.curves.voltage.T]
        total = pull.sum(axis=1, dtype=np.float64)[tuned]
        sums = np.column_stack([each.sum(axis=1, dtype=np.float64) for each in above])[tuned]
        moments = np.column_stack([np.vecdot(each, voltage) for each in above])[tuned]

        def effect(shape: Floats) -> Floats:
            curves = self._shapes.curves(shape)
            hinges = moments - (curves.voltage - 1) * sums
            return np.asarray(curves.q[:, 0] * total - np.vecdot(curves.bends, hinges))

        nudges = _NUDGE * np.eye(shape.shape[1])
        changes = [effect(shape + nudge) - effect(shape - nudge) for nudge in nudges]
        return np.column_stack(changes) / (2 * _NUDGE)


def descend_curves(objective: Objective, loop: LinearLoop, shapes: Shapes, tuned: Flags) -> Floats:
    """Shapes (n, 6) for the n inverters that are `tuned`, which lower the loop's cost."""
    scenarios, (low, high) = loop.scenarios, shapes.bounds()
    # Start from lines through the mean of the optima.
    q = rough_optimum(objective, scenarios, np.zeros_like(scenarios.h))
    voltage = 1 + loop.uncontrolled.mean(axis=(1, 2, 3)) + loop.x @ q.mean(axis=1)
    shape = np.full_like(low, _FIRST_REACH_PU)
    shape[:, SLOPES] = high[:, SLOPES] + np.log(_FIRST_SHARE)
    shape[:, REFERENCE] = voltage[tuned] + q[tuned].mean(axis=1) / np.exp(shape[:, SLOPES][:, 1])
    shape, watched = shape.clip(low, high), np.zeros(0, dtype=np.intp)
    for iterations in _ROUNDS:
        cost = CurveCost(objective, loop, shapes, tuned, shape, watched)
        best = minimise(cost, np.zeros(low.size), iterations, cost.bounds)
        shape, watched = cost.shape(best).clip(low, high), cost.watched
    return shape
