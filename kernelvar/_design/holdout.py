"""The checks on finished rules: against no control, and against the band."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from kernelvar._design.inputs import input_values
from kernelvar._design.learned import sampling
from kernelvar._design.learned.descent import Singles
from kernelvar._design.learned.linear_loop import SETTLING_MINUTES, LinearLoop, Run
from kernelvar._design.objective.cost import Scenarios
from kernelvar._design.objective.objective import Objective
from kernelvar._design.result import HoldoutCheck
from kernelvar._design.sensors import Sensors
from kernelvar._feeder import Feeder
from kernelvar._grid import CurveArrays
from kernelvar._snapshots import Snapshots
from shared._rule import Evaluator, Expansion
from shared._types import Flags, Floats
from shared._wording import listed

_MINUTES = 6
# Stretches times inverters is held to a budget, within these counts of stretches.
_STRETCH_BUDGET = 40_000
_STRETCH_COUNTS = (40, 120)
_UNSEEN_EVERY = 11
_SETTLING_RUNS = 8
_STRAY_SHARE = 0.005


@dataclass(frozen=True, eq=False)
class Evaluation:
    """What rules output (N, T) in T scenarios, which came from so many distinct snapshots."""

    objective: Objective
    scenarios: Scenarios
    q: Floats
    snapshots: int

    def check(self) -> HoldoutCheck:
        cost_rules, cost_none = (
            float(self.objective.cost(self.scenarios, q).mean())
            for q in (self.q, self.objective.settled(self.scenarios))
        )
        return HoldoutCheck(snapshots=self.snapshots, cost_rules=cost_rules, cost_none=cost_none)

    @property
    def negligible_cost(self) -> float:
        """What 1 % of every rating would cost. On an idle feeder, no control is optimal."""
        objective = self.objective
        return 1e-4 * float(objective.rating @ np.abs(objective.g) @ objective.rating)

    def beats_no_control(self) -> bool:
        check = self.check()
        return check.cost_rules - check.cost_none <= self.negligible_cost

    def nodes_outside_band(self) -> tuple[str, ...]:
        """Nodes that leave the band in more than a stray scenario, worst first."""
        voltage = self.objective.voltages(self.scenarios, self.q)
        low, high = self.objective.feeder.objective.voltage_band_pu
        excess = np.quantile(np.maximum(voltage - high, low - voltage), 1 - _STRAY_SHARE, axis=1)
        return tuple(self.objective.model.nodes[m] for m in np.argsort(-excess) if excess[m] > 1e-6)


def unseen_blocks(snapshots: Snapshots) -> Flags:
    """Short blocks from all through the history, which training must leave for the check.

    The newest minutes alone would be the night's, with meters that report once a day, or chance.
    """
    return sampling.held_out_blocks(snapshots, 60 * _MINUTES, _UNSEEN_EVERY)


class Replay:
    """Stretches of the history as it happened, drawn by `weights`, to run finished rules on."""

    def __init__(self, sensors: Sensors, snapshots: Snapshots, weights: Floats) -> None:
        self._objective = objective = sensors.objective
        count = int(np.clip(_STRETCH_BUDGET // len(objective.sites), *_STRETCH_COUNTS))
        rows = sampling.stretches(snapshots, weights, count, _MINUTES).ravel()
        self._snapshots = snapshots.take(rows)
        self._scored = slice(SETTLING_MINUTES * count, None)
        self._distinct = len(np.unique(rows[self._scored]))
        distinct, places = np.unique(rows, return_inverse=True)
        scenarios = objective.scenarios(snapshots.take(distinct)).take(places)
        self._loop = LinearLoop(sensors, scenarios, _MINUTES)
        self._meter_pu = sensors.meters_pu(scenarios)

    def evaluate(self, expansions: Sequence[Expansion]) -> Evaluation:
        """After each minute's first tick, from the very numbers that agents will get."""
        objective, loop = self._objective, self._loop
        feeder, names = objective.feeder, [each.inputs for each in expansions]
        values = input_values(feeder, self._snapshots, objective.sites, names, self._meter_pu)
        evaluators = [Evaluator(each) for each in expansions]
        gain_kvar, memory = np.array([each.feedback for each in evaluators]).T
        at_no_voltage = [
            each.series_kvar(own[:, : len(each.inputs)])
            for each, own in zip(evaluators, values, strict=True)
        ]
        wanted = ((at_no_voltage - gain_kvar[:, None]) / feeder.base_kva).astype(np.float32)
        return self._settled(partial(loop.run, wanted, gain_kvar / feeder.base_kva, memory))

    def evaluate_curves(self, curves: CurveArrays) -> Evaluation:
        return self._settled(partial(self._loop.run_curves, curves))

    def _settled(self, run: Callable[[Singles], Run]) -> Evaluation:
        loop = self._loop
        start = np.zeros((loop.shape[0], loop.shape[2]), dtype=np.float32)
        for _ in range(_SETTLING_RUNS):
            q = run(start).q
            start = q[:, 2, 0]
        scored = q[:, 1].reshape(len(q), -1)[:, self._scored].astype(np.float64)
        return Evaluation(
            self._objective, loop.scenarios.take(self._scored), scored, self._distinct
        )


def band_warning(feeder: Feeder, nodes: tuple[str, ...], what: str) -> tuple[str, ...]:
    if not nodes:
        return ()
    low, high = feeder.objective.voltage_band_pu
    return (f"the {what} cannot always hold {low}-{high} pu at buses {listed(nodes, 10)}",)
