"""The recipe of Garg et al. (2018): the last 30 readings, and 5-fold cross-validation."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from kernelvar._design.fit import SOLVERS, Fit
from kernelvar._design.inputs import input_values, standardise
from kernelvar._design.objective.cost import Scenarios
from kernelvar._design.objective.objective import Objective
from kernelvar._design.qp.problem import KernelQP, Solution, Spectrum
from kernelvar._errors import DesignError
from kernelvar._snapshots import Snapshots
from shared._kernel import Kernel, KernelType
from shared._types import Floats

SCENARIOS = 30
_FOLDS = 5
# mu is searched as a share of G's mean diagonal, so the grid suits any feeder and base.
_MU_SHARES = (1e-5, 1e-4, 1e-3, 1e-2, 1e-1)
_GAMMAS_PER_INPUT = (2.0, 10.0, 50.0)
# ADMM stops as soon as the objective is within its tolerance. A rule's outputs beyond its scenarios
# settle later than that, so it gets a tighter one than OSQP, whose tolerance is on the slopes.
_FOLD_TOLERANCE = {"admm": 1e-6, "osqp": 1e-3}
_FINAL_TOLERANCE = {"admm": 1e-7, "osqp": 2e-5}
_ALLOWED_LIMIT_VIOLATION = 1e-3


def _candidate_kernels(kind: KernelType, inputs: int) -> Iterator[Kernel]:
    if kind == "linear":
        yield Kernel(type=kind)
    else:
        yield from (Kernel(type=kind, gamma=g * max(inputs, 1)) for g in _GAMMAS_PER_INPUT)


def _problem(objective: Objective, scenarios: Scenarios, spectrum: Spectrum, mu: float) -> KernelQP:
    return KernelQP(objective.g, scenarios.h, scenarios.lower, scenarios.upper, spectrum, mu)


def _coefficients(solution: Solution, matrices: Floats) -> tuple[Floats, Floats]:
    """(a, b) for the uncentred kernel matrices (N, T, T)."""
    a = solution.a
    return a, solution.mean - np.einsum("nt,nt->n", matrices.mean(axis=1), a)


def _held_out_outputs(
    objective: Objective, scenarios: Scenarios, matrices: Floats, mus: Floats
) -> Floats:
    """Outputs (mus, N, T), each from rules that were not trained on that scenario's fold."""
    solver = objective.feeder.design.solver
    outputs = np.empty((len(mus), *scenarios.h.shape))
    everything = np.arange(len(scenarios))
    for fold in np.array_split(everything, _FOLDS):
        rest = np.setdiff1d(everything, fold)
        inner = matrices[:, rest][:, :, rest]
        problem = _problem(objective, scenarios.take(rest), Spectrum.of_kernels(inner), mus[0])
        start = None
        for index, mu in enumerate(mus):
            solution = SOLVERS[solver](
                replace(problem, mu=mu, start=start), _FOLD_TOLERANCE[solver]
            )
            start = solution.checkpoint
            a, b = _coefficients(solution, inner)
            across = matrices[:, fold][:, :, rest]
            outputs[index][:, fold] = np.einsum("nft,nt->nf", across, a) + b[:, None]
    return scenarios.clip(outputs)


def fit_paper(
    objective: Objective, snapshots: Snapshots, names: list[list[str]], kind: KernelType
) -> tuple[Fit, Floats]:
    """The rules, and their cross-validated outputs (N, T) in per unit."""
    scenarios = objective.scenarios(snapshots)
    values = input_values(objective.feeder, snapshots, objective.sites, names)
    inputs, offset, scale = standardise(values, objective.kva, names)
    mus = np.array(_MU_SHARES) * objective.curvatures.mean()

    trials = []
    for kernel in _candidate_kernels(kind, inputs.shape[2]):
        matrices = kernel.matrix(inputs, inputs)
        # A polynomial kernel's values grow with gamma, and mu has to keep up.
        size = kernel.gamma ** (kernel.beta - 1) if kind == "polynomial" else 1.0
        outputs = _held_out_outputs(objective, scenarios, matrices, mus * size)
        for mu, output in zip(mus * size, outputs, strict=True):
            trials.append((objective.change(scenarios, output).sum(), kernel, float(mu), output))
    _, kernel, mu, held_out = min(trials, key=lambda trial: trial[0])

    matrices = kernel.matrix(inputs, inputs)
    problem = _problem(objective, scenarios, Spectrum.of_kernels(matrices), mu)
    solver = objective.feeder.design.solver
    solution = SOLVERS[solver](problem, _FINAL_TOLERANCE[solver])
    if not solution.converged:
        raise DesignError(f"{solver} did not converge in {solution.iterations} iterations")
    if not solution.limit_violation <= _ALLOWED_LIMIT_VIOLATION:
        raise DesignError(f"the solution exceeds a var limit by {solution.limit_violation:.2%}")
    a, b = _coefficients(solution, matrices)
    base = objective.feeder.base_kva
    return Fit(kernel, mu, names, offset, scale, inputs, a * base, b * base), held_out
