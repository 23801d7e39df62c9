"""The kernel QP by ADMM, split along its structure.

G couples inverters within a scenario, K_n couples scenarios within an inverter, and the limits are
a box. Each of the three has a cheap exact step of its own, so nothing of size NT is ever factored.
"""

import numpy as np
from scipy.linalg import lapack

from kernelvar._design.objective import curvatures
from kernelvar._design.qp import KernelQP, Solution
from shared._types import Floats

_FIRST_STEP = 0.15
_MEMORY = 10
_CHECK_EVERY = 5
_REBALANCE_EVERY = 100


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

    Outputs are scaled so that G has a unit diagonal, which lets one step suit every inverter.
    """

    def __init__(self, problem: KernelQP) -> None:
        curvature = curvatures(problem.g)
        self.scale = np.sqrt(curvature)[:, None]
        self.g = problem.g / (self.scale * self.scale.T)
        self.h = problem.h / self.scale
        self.lower, self.upper = problem.lower * self.scale, problem.upper * self.scale
        inverters, scenarios = problem.h.shape
        self._values = problem.spectrum.values
        self._ridge = (problem.mu * scenarios / curvature)[:, None]
        constant = np.full((inverters, 1, scenarios), scenarios**-0.5)
        self._basis = np.concatenate([problem.spectrum.vectors, constant], axis=1)
        self.copies = np.empty((2, inverters, scenarios))
        self.set_step(_FIRST_STEP)

    def set_step(self, step: float) -> None:
        self.step = step
        inverse = np.linalg.inv(self.g + 2 * step * np.eye(len(self.g)))
        self._pull, self._push = step * inverse, inverse @ self.h
        self._gain = 1 / (self._values + self._ridge / step)
        self._shrink = np.column_stack([self._values * self._gain, np.ones(len(self.g))])

    def residual(self, state: Floats) -> Floats:
        """Update `copies` from `state` (2, N, T), and return how far the state should move."""
        fitted, boxed = self.copies
        coordinates = (self._basis @ state[0, :, :, None])[:, :, 0]
        coordinates *= self._shrink
        np.matmul(coordinates[:, None], self._basis, out=fitted[:, None])
        np.minimum(np.maximum(state[1], self.lower, out=boxed), self.upper, out=boxed)
        reflected = fitted + boxed
        reflected *= 2
        reflected -= state[0]
        reflected -= state[1]
        consensus = self._pull @ reflected
        consensus -= self._push
        return consensus - self.copies

    def rule(self, state: Floats) -> tuple[Floats, Floats]:
        """The weights and means of the copy in the kernels' span."""
        unscaled = state[0] / self.scale
        coordinates = (self._basis[:, :-1] @ unscaled[:, :, None])[:, :, 0]
        return coordinates * self._gain, unscaled.mean(axis=1)


def solve_admm(
    problem: KernelQP, tolerance: float = 1e-5, max_iterations: int = 20_000
) -> Solution:
    """Solve until limits hold within 10 `tolerance` and the objective is within about it."""
    splitting = _Splitting(problem)
    state = np.zeros_like(splitting.copies)
    anderson = _Anderson(state.size)
    allowed_excess = 10 * tolerance * problem.output_scale[:, None] * splitting.scale
    converged = False
    for iteration in range(1, max_iterations + 1):
        residual = splitting.residual(state)
        if iteration % _CHECK_EVERY == 0:
            fitted, boxed = splitting.copies
            infeasibility = float(np.max(np.abs(fitted - boxed) / allowed_excess))
            suboptimality = _objective_error(splitting, state, residual) / tolerance
            converged = infeasibility <= 1 and suboptimality <= 1
            if converged:
                break
        state = anderson.next(state.ravel(), residual.ravel()).reshape(state.shape)
    return Solution(problem, *splitting.rule(state), converged, iteration)


def _objective_error(splitting: _Splitting, state: Floats, residual: Floats) -> float:
    """An estimate of the objective's relative error, from the multipliers and residuals."""
    fitted, boxed = splitting.copies
    benefit = abs(float(np.vdot(splitting.h, fitted)))
    box_multipliers = splitting.step * (state[1] - boxed)
    from_limits = 2 * abs(float(np.vdot(box_multipliers, fitted - boxed)))
    from_stationarity = 100 * float(np.vdot(residual, residual))
    floor = 1e-12 * float(np.vdot(splitting.h, splitting.h)) + 1e-300
    return 2 * (from_limits + from_stationarity) / (benefit + floor)
