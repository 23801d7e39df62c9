"""Without voltages: start from the kernel QP, train through the clip, select on held-out time."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from datetime import datetime

import numpy as np

from kernelvar._design.fit import SOLVERS, Fit
from kernelvar._design.inputs import input_values
from kernelvar._design.learned import sampling
from kernelvar._design.learned.basis import Basis
from kernelvar._design.learned.descent import Singles, descend, outputs
from kernelvar._design.objective.cost import Scenarios
from kernelvar._design.objective.objective import Objective
from kernelvar._design.qp.problem import KernelQP, Spectrum
from kernelvar._grid import flow_shares
from kernelvar._snapshots import Snapshots
from shared._types import Floats

# Scenarios times inverters is held to a budget, within these counts of scenarios.
_SCENARIO_BUDGET = 1_000_000
_SCENARIO_COUNTS = (600, 2400)
_TRIAL_SHARE = 0.4

_QP_SCENARIOS = 150
_QP_MU_SHARE = 1e-4
_QP_TOLERANCE = 1e-3
_QP_ITERATIONS = 45
# Iterations, and rounds of finding the nodes that leave the band. A trial needs only one round,
# since the next trial starts from it and looks again.
_TRIAL_EFFORT = (25, 1)
_FINAL_EFFORT = (80, 3)


@dataclass(frozen=True)
class _Model:
    """`mu` is a share of each inverter's own entry in G, so it suits any feeder and base."""

    gaussian: bool
    mu: float


# From the stiffest to the most supple. Each starts from the one before.
_MODELS = (
    _Model(False, 1e-1),
    _Model(False, 1e-3),
    *(_Model(True, mu) for mu in (1e-2, 1e-3, 1e-4, 1e-5)),
)


@dataclass(frozen=True, eq=False)
class _Sample:
    snapshots: Snapshots
    scenarios: Scenarios


@dataclass(frozen=True, eq=False)
class _Trial:
    held_out_cost: float
    mix: sampling.Mix
    model: _Model
    weights: Floats


def learn_rules(
    objective: Objective, snapshots: Snapshots, at: datetime, input_sets: list[list[list[str]]]
) -> tuple[list[Fit], Snapshots]:
    """Rules for each set of inputs, and the snapshots trained on."""
    learner = _Learner(objective, snapshots, at)
    with ThreadPoolExecutor() as threads:
        fits = list(threads.map(learner.learn, input_sets))
    return fits, learner.distinct_scenarios()


class _Learner:
    """Holds what does not depend on the inputs, for a rule and its companion to share."""

    def __init__(self, objective: Objective, history: Snapshots, at: datetime) -> None:
        self._objective, self._history = objective, history
        self._flow_shares = flow_shares(objective.feeder, objective.feeder.flow_meters)
        count = int(np.clip(_SCENARIO_BUDGET // len(objective.sites), *_SCENARIO_COUNTS))
        relevance = sampling.relevance(history, at.timestamp())
        self._rows = sampling.draw(relevance, count)

        held_out, trial_count = sampling.held_out_blocks(history), int(_TRIAL_SHARE * count)
        self._held_out = self._sample(
            history.take(sampling.draw(relevance * held_out, trial_count))
        )
        rest = history.take(sampling.draw(relevance * ~held_out, trial_count))
        self._trial_samples = {
            mix: self._sample(self._mixed(rest, mix)) for mix in sampling.candidate_mixes(history)
        }

    def distinct_scenarios(self) -> Snapshots:
        return self._history.take(np.unique(self._rows))

    def learn(self, names: list[list[str]]) -> Fit:
        objective = self._objective
        nearest = next(iter(self._trial_samples.values()))
        basis = Basis(names, self._values(nearest.snapshots, names), objective.kva)
        best = min(self._trials(basis, names), key=lambda trial: trial.held_out_cost)

        final = self._sample(self._mixed(self._history.take(self._rows), best.mix))
        features = basis.features(self._values(final.snapshots, names))
        weights = self._train(basis, best.model, final, features, best.weights, _FINAL_EFFORT)
        mu = best.model.mu * float(objective.curvatures.mean())
        return basis.fit(weights * objective.feeder.base_kva, mu)

    def _trials(self, basis: Basis, names: list[list[str]]) -> Iterator[_Trial]:
        held_out = self._held_out.scenarios
        held_out_features = basis.features(self._values(self._held_out.snapshots, names))
        bends = basis.size > basis.linear_size
        for mix, sample in self._trial_samples.items():
            features = basis.features(self._values(sample.snapshots, names))
            weights = self._solve_qp(sample.scenarios, features[:, 1 : basis.linear_size])
            costs: list[float] = []
            for model in (model for model in _MODELS if bends or not model.gaussian):
                weights = self._train(basis, model, sample, features, weights, _TRIAL_EFFORT)
                wanted = outputs(held_out_features[:, : weights.shape[1]], weights)
                q = held_out.clip(wanted.astype(np.float64))
                costs.append(float(self._objective.cost(held_out, q).mean()))
                yield _Trial(costs[-1], mix, model, weights)
                if model.gaussian and min(costs[-2:]) > min(costs):
                    break

    def _solve_qp(self, scenarios: Scenarios, inputs: Singles) -> Floats:
        """Linear weights from the kernel QP. It keeps outputs off the clip, where descent is blind.

        This is only a start, so a rough solution on a few of the scenarios will do.
        """
        objective = self._objective
        few = slice(None, None, max(1, len(scenarios) // _QP_SCENARIOS))
        scenarios, points = scenarios.take(few), inputs[:, :, few].astype(np.float64)
        mu = _QP_MU_SHARE * float(objective.curvatures.mean())
        spectrum = Spectrum.of_features(points.mT)
        problem = KernelQP(objective.g, scenarios.h, scenarios.lower, scenarios.upper, spectrum, mu)
        solution = SOLVERS[objective.feeder.design.solver](problem, _QP_TOLERANCE, _QP_ITERATIONS)
        slope = np.einsum("ndt,nt->nd", points, solution.a)
        return np.column_stack([solution.mean - np.vecdot(slope, points.mean(axis=2)), slope])

    def _train(
        self,
        basis: Basis,
        model: _Model,
        sample: _Sample,
        features: Singles,
        start: Floats,
        effort: tuple[int, int],
    ) -> Floats:
        ridge = basis.ridge(model.mu, gaussian=model.gaussian)
        start = np.pad(start, ((0, 0), (0, len(ridge) - start.shape[1])))
        used = features[:, : len(ridge)]
        return descend(self._objective, sample.scenarios, used, ridge, start, *effort)

    def _mixed(self, drawn: Snapshots, mix: sampling.Mix) -> Snapshots:
        return sampling.mixed(self._objective.feeder, drawn, self._flow_shares, mix)

    def _sample(self, snapshots: Snapshots) -> _Sample:
        return _Sample(snapshots, self._objective.scenarios(snapshots))

    def _values(self, snapshots: Snapshots, names: list[list[str]]) -> Floats:
        return input_values(self._objective.feeder, snapshots, self._objective.sites, names)
