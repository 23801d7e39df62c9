"""The kernel QP by ADMM, split along its structure.

G couples inverters within a scenario, K_n couples scenarios within an inverter, and the limits are
a box. Each of the three has a cheap exact step of its own, so nothing of size NT is ever factored.
"""

import numpy as np
from scipy.linalg import lapack

from kernelvar._design.objective import curvatures
from kernelvar._design.qp import KernelQP, Solution
from shared._types import Floats

_MEMORY = 10
_CHECK_EVERY = 5
_FIRST_REBALANCE = 15


class _Anderson:
    """Extrapolates a fixed-point iteration from its last few steps (Walker and Ni, 2011)."""

    def __init__(self, size: int) -> None:
        self._images = np.empty((_MEMORY, size))
        self._residuals = np.empty((_MEMORY, size))
        self._gram = np.zeros((_MEMORY, _MEMORY))
        self._ones = np.ones(_MEMORY)
        self._count = 0

    def reset(self) -> None:
        self._count = 0

    def next(self, state: Floats, residual: Floats) -> Floats:
        """The next state, given that the plain iteration would go to `state + residual`."""
        size = float(residual @ residual)
        last = (self._count - 1) % _MEMORY
        if self._count > 1 and size > 4 * self._gram[last, last]:
            # The extrapolation crossed a kink and made things worse: take the plain step instead.
            self._count = 0
            return np.array(self._images[last])
        slot = self._count % _MEMORY
        self._count += 1
        held = min(self._count, _MEMORY)
        self._residuals[slot] = residual
        np.add(state, residual, out=self._images[slot])
        self._gram[slot, :held] = self._gram[:held, slot] = self._residuals[:held] @ residual
        self._gram[slot, slot] *= 1 + 1e-8
        _, mix, failed = lapack.dposv(self._gram[:held, :held], self._ones[:held])
        if failed:
            self._count = 0
            return state + residual
        return np.asarray((mix / mix.sum()) @ self._images[:held])


class _Splitting:
    """Douglas-Rachford on two copies of Q: one in the kernels' span, one in the box.

    Each inverter has its own step. Its outputs are scaled by the step's root, which makes the
    step 1 in every formula and gives Anderson's extrapolation the right norm.
    """

    def __init__(self, problem: KernelQP, basis: Floats, steps: Floats) -> None:
        self.steps = steps
        self.scale = np.sqrt(steps)[:, None]
        self._g = problem.g / (self.scale * self.scale.T)
        self._h = problem.h / self.scale
        self._lower, self._upper = problem.lower * self.scale, problem.upper * self.scale
        self._widest = problem.output_scale[:, None] * self.scale
        self._pull = np.linalg.inv(self._g + 2 * np.eye(len(steps)))
        self._push = self._pull @ self._h
        values = problem.spectrum.values
        self._basis = basis
        self._gain = 1 / (values + problem.mu * basis.shape[2] / steps[:, None])
        self._shrink = np.column_stack([values * self._gain, np.ones(len(steps))])[:, :, None]
        self.copies = np.empty((2, *problem.h.shape))

    def residual(self, state: Floats) -> Floats:
        """Update `copies` from `state` (2, N, T), and return how far the state should move."""
        fitted, boxed = self.copies
        coordinates = self._basis @ state[0, :, :, None]
        coordinates *= self._shrink
        np.matmul(coordinates.transpose(0, 2, 1), self._basis, out=fitted[:, None])
        np.minimum(np.maximum(state[1], self._lower, out=boxed), self._upper, out=boxed)
        reflected = fitted + boxed
        reflected *= 2
        reflected -= state[0]
        reflected -= state[1]
        consensus = self._pull @ reflected
        consensus -= self._push
        return np.asarray(consensus - self.copies)

    def is_solved(self, state: Floats, tolerance: float) -> bool:
        """Whether the fitted copy keeps its limits, and a duality gap vouches for its objective."""
        fitted = self.copies[0]
        excess = fitted - np.minimum(np.maximum(fitted, self._lower), self._upper)
        if np.any(np.abs(excess) > 10 * tolerance * self._widest):
            return False
        coupled, penalty_slope = self._g @ fitted, state[0] - fitted
        objective = np.vdot(fitted, coupled + 2 * self._h + penalty_slope)
        slope = coupled + self._h + penalty_slope
        best_corner = np.where(slope > 0, self._lower, self._upper)
        above = 2 * np.vdot(slope, fitted - best_corner)
        below = -2 * np.vdot(slope, excess)
        # With nothing to gain the objective is zero, and no relative error could be small.
        floor = 1e-7 * np.vdot(self._widest, self._widest) * fitted.shape[1]
        return bool(max(above, below) <= tolerance * (abs(objective) + floor))

    def rule(self, state: Floats) -> tuple[Floats, Floats]:
        """The weights and means of the copy in the kernels' span."""
        unscaled = state[0] / self.scale
        coordinates = (self._basis[:, :-1] @ unscaled[:, :, None])[:, :, 0]
        return coordinates * self._gain, unscaled.mean(axis=1)


def _balanced_steps(steps: Floats, moved: Floats, pushed: Floats, curvature: Floats) -> Floats:
    """Steps under which outputs and multipliers would have moved equally far.

    The best step varies a thousandfold with how hard the limits bind. The update follows the
    primal weight of PDLP (Applegate et al., 2021), for each inverter.
    """
    primal = np.einsum("cnt,cnt->n", moved, moved) * steps
    dual = np.einsum("cnt,cnt->n", pushed, pushed) / steps
    # A share of the mean steadies the inverters that hardly moved.
    ratio = (dual + 0.02 * dual.mean() + 1e-150) / (primal + 0.02 * primal.mean() + 1e-150)
    change = np.clip((4 * ratio) ** 0.25, 0.2, 5.0)
    return np.asarray(np.clip(steps * change, 1e-3 * curvature, 1e4 * curvature))


def solve_admm(
    problem: KernelQP, tolerance: float = 1e-5, max_iterations: int = 20_000
) -> Solution:
    """Solve to an objective within `tolerance` and limits within ten times that, both relative."""
    inverters, scenarios = problem.h.shape
    constant = np.full((inverters, 1, scenarios), scenarios**-0.5)
    basis = np.concatenate([problem.spectrum.vectors, constant], axis=1)
    curvature = curvatures(problem.g)
    splitting = _Splitting(problem, basis, curvature)
    state = outputs = multipliers = np.zeros((2, inverters, scenarios))
    anderson = _Anderson(state.size)
    rebalance_at = _FIRST_REBALANCE
    for iteration in range(1, max_iterations + 1):
        residual = splitting.residual(state)
        if iteration % _CHECK_EVERY == 0 and splitting.is_solved(state, tolerance):
            return Solution(problem, *splitting.rule(state), True, iteration)
        if iteration < rebalance_at:
            state = anderson.next(state.ravel(), residual.ravel()).reshape(state.shape)
            continue
        rebalance_at += _FIRST_REBALANCE + iteration // 7
        before = outputs, multipliers
        outputs = splitting.copies / splitting.scale
        multipliers = (state - splitting.copies) * splitting.scale
        steps = _balanced_steps(
            splitting.steps, outputs - before[0], multipliers - before[1], curvature
        )
        splitting = _Splitting(problem, basis, steps)
        state = outputs * splitting.scale + multipliers / splitting.scale
        anderson.reset()
    return Solution(problem, *splitting.rule(state), False, max_iterations)
