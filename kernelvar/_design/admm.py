"""The kernel QP by ADMM, in rounds between which the steps are set anew.

A rule is smooth, so a limit that binds has neighbours that nearly do. With one step for all, ADMM
takes thousands of iterations to tell them apart. So each limit has its own.
"""

import numpy as np

from kernelvar._design.objective import curvatures
from kernelvar._design.qp import KernelQP, Solution
from kernelvar._design.qp_anderson import Anderson
from kernelvar._design.qp_gap import is_optimal
from kernelvar._design.qp_splitting import Splitting
from shared._types import Floats

_RELAXATION = 1.9
_CHECK_EVERY = 4
_FIRST_ROUND = 10
# Steps, as multiples of each inverter's entry in G. Rounding would swamp the slopes past the last.
_FIRST_STEP = 0.5
_INVERTER_STEPS = (1e-3, 1e4)
_LARGEST_STEP = 1e8


def solve_admm(
    problem: KernelQP, tolerance: float = 1e-5, max_iterations: int = 20_000
) -> Solution:
    """Solve to an objective within `tolerance` and limits within ten times that, both relative."""
    inverters, scenarios = problem.h.shape
    constant = np.full((inverters, 1, scenarios), scenarios**-0.5)
    basis = np.concatenate([problem.spectrum.vectors, constant], axis=1)
    margin = 10 * tolerance * problem.output_scale[:, None]
    lowest, highest = problem.lower - margin, problem.upper + margin
    curvature = curvatures(problem.g)[:, None]
    zeros = np.zeros((2, inverters, scenarios))
    cold = zeros + _FIRST_STEP * curvature, zeros, zeros
    steps, copies, slopes = cold if problem.start is None else problem.start
    anderson, iteration = Anderson(copies.size), 0
    while True:
        splitting = Splitting(problem, basis, steps)
        state = splitting.state(copies, slopes)
        anderson.reset()
        # Rounds lengthen, since only at fixed steps is ADMM sure to converge.
        for left in reversed(range(_FIRST_ROUND + iteration // 10)):
            iteration += 1
            residual, output = splitting.residual(state), splitting.output
            solved = bool(
                left % _CHECK_EVERY == 0
                and ((lowest <= output) & (output <= highest)).all()
                and is_optimal(problem, splitting.iterate(), tolerance)
            )
            if solved or iteration >= max_iterations:
                checkpoint = np.stack([steps, *splitting.copies_and_slopes()]) if solved else None
                return Solution(problem, *splitting.rule(), solved, iteration, checkpoint)
            residual *= _RELAXATION
            state = anderson.next(state.ravel(), residual.ravel()).reshape(state.shape)
        if not np.isfinite(state).all():
            return Solution(problem, *splitting.rule(), False, iteration)
        before = copies[0], slopes[0]
        copies, slopes = splitting.copies_and_slopes()
        rho = _inverter_steps(steps[0, :, :1], copies[0] - before[0], slopes[0] - before[1])
        rho = curvature * np.clip(rho / curvature, *_INVERTER_STEPS)
        shares = _limit_shares(problem, copies - output, copies[1], slopes[1] / rho)
        steps = np.minimum(
            rho * np.stack([np.ones_like(shares), shares]), _LARGEST_STEP * curvature
        )


def _inverter_steps(rho: Floats, moved: Floats, pushed: Floats) -> Floats:
    """Steps (N, 1) nearer those under which Z and its slope (N, T) would have moved equally far.

    The best step varies a thousandfold with how hard the limits bind. The update follows the
    primal weight of PDLP (Applegate et al., 2021), for each inverter.
    """
    primal = np.vecdot(moved, moved)[:, None] * rho
    dual = np.vecdot(pushed, pushed)[:, None] / rho
    # A share of the mean steadies the inverters that hardly moved.
    ratio = (dual + 0.2 * dual.mean() + 1e-150) / (primal + 0.2 * primal.mean() + 1e-150)
    return np.asarray(rho * np.clip((ratio / 2) ** 0.25, 0.2, 5.0))


def _limit_shares(problem: KernelQP, mismatch: Floats, boxed: Floats, pressure: Floats) -> Floats:
    """Each limit's step d / rho (N, T) = 4 (|pressure| + e) / (slack + e), within bounds.

    `pressure` is its multiplier over rho, and e is in step with the copies' `mismatch` (2, N, T).
    As e falls, a limit that binds becomes an equation of the rule's linear system and a slack one
    drops out of it, as under an interior-point method's weights, multiplier / slack.
    """
    scale = problem.output_scale[:, None]
    squares = (mismatch**2).mean(axis=(0, 2))[:, None] / scale**2
    error = (np.sqrt(squares + squares.mean()) / 2 + 1e-15) * scale
    slack = np.abs(np.minimum(problem.upper - boxed, boxed - problem.lower))
    return np.asarray(np.clip(4 * (np.abs(pressure) + error) / (slack + error), 0.1, 1e6))
