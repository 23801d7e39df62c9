"""The kernel QP by ADMM, in rounds between which the steps are set anew.

A rule is smooth, so a limit that binds has neighbours that nearly do. With one step for all, ADMM
takes thousands of iterations to tell them apart. So each limit has its own.
"""

import numpy as np
from scipy.linalg import lapack

from kernelvar._design.objective.cost import curvatures
from kernelvar._design.qp.anderson import Anderson
from kernelvar._design.qp.duality_gap import is_optimal
from kernelvar._design.qp.problem import KernelQP, Solution
from kernelvar._design.qp.splitting import Splitting
from shared._types import Floats

_RELAXATION = 1.9
_CHECK_EVERY = 4
_FIRST_ROUND = 10
_MOST_DENSE_COORDINATES = 128  # a dense solve of this size takes a few iterations' time
# Steps, as multiples of each inverter's entry in G. Rounding would swamp the slopes past the last.
_FIRST_STEPS = np.array([0.3, 0.1])[:, None, None]  # the inverters', and the limits'
_INVERTER_STEPS = (1e-3, 1e4)
_LARGEST_STEP = 1e8


def solve_admm(
    problem: KernelQP, tolerance: float = 1e-5, max_iterations: int = 20_000
) -> Solution:
    """Solve to an objective within `tolerance` and limits within ten times that, both relative."""
    margin = 10 * tolerance * problem.output_scale[:, None]
    lowest, highest = problem.lower - margin, problem.upper + margin
    curvature = curvatures(problem.g)[:, None]
    steps, copies, slopes = _start(problem, curvature)
    anderson, iteration = Anderson(copies.size), 0
    while True:
        splitting = Splitting(problem, steps)
        state = splitting.state(copies, slopes)
        anderson.reset()
        # Rounds lengthen, since only at fixed steps is ADMM sure to converge.
        for left in reversed(range(_FIRST_ROUND + iteration // 10)):
            iteration += 1
            residual, output = splitting.residual(state), splitting.output
            solved = bool(
                left % _CHECK_EVERY == 0
                and (left == 0 or _has_settled(problem, output, residual, tolerance))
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


def _start(problem: KernelQP, curvature: Floats) -> Floats:
    """Steps, copies and slopes (3, 2, N, T) to begin with."""
    start = np.zeros((3, 2, *problem.h.shape))
    start[0] = _FIRST_STEPS * curvature
    if problem.ridge.size <= _MOST_DENSE_COORDINATES:
        q = _optimum_without_limits(problem, curvature)
        if ((problem.lower <= q) & (q <= problem.upper)).all():
            start[1], start[2, 0] = q, problem.g @ q + problem.h
            return start
    return start if problem.start is None else problem.start


def _optimum_without_limits(problem: KernelQP, curvature: Floats) -> Floats:
    """Q = B' x (N, T), where sum_m G_nm B_n B_m' x_m + ridge_n x_n = -B_n h_n for each n."""
    basis = problem.spectrum.basis
    inverters, rank, scenarios = basis.shape
    rows = basis.reshape(-1, scenarios)
    system = (rows @ rows.T) * problem.g.repeat(rank, axis=0).repeat(rank, axis=1)
    # Where G is singular, nothing else settles the intercepts.
    np.einsum("ii->i", system)[:] += (problem.ridge + 1e-9 * curvature).ravel()
    x = lapack.dposv(system, -(basis @ problem.h[:, :, None]).ravel())[1]
    return np.asarray((x.reshape(inverters, 1, rank) @ basis)[:, 0])


def _has_settled(problem: KernelQP, output: Floats, residual: Floats, tolerance: float) -> bool:
    """Whether the gap, which takes several iterations' time, is worth finding in mid-round."""
    return bool(np.vdot(residual, residual) <= tolerance / 100 * abs(np.vdot(problem.h, output)))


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
