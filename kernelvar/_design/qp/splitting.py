"""One ADMM iteration on the kernel QP, at fixed steps.

The rules' outputs Q have two copies: Z bears the cost in G, and C keeps the limits. With a step
rho_n for each inverter's Z, a step d_nt for each limit, and the state (S, U), Douglas-Rachford is

    Z = (G + diag rho)^-1 (rho S - h)
    C = clip(U)
    Q = argmin  mu T sum_n a_n' K_n a_n  +  sum rho (Q - 2 Z + S)^2  +  sum d (Q - 2 C + U)^2
    (S, U) += (Q - Z, Q - C)

The third line is a small linear system for each inverter, so nothing of size NT is factored.
"""

import numpy as np
from scipy.linalg import blas, lapack

from kernelvar._design.qp.duality_gap import Iterate
from kernelvar._design.qp.problem import KernelQP
from shared._types import Floats


class Splitting:
    """`steps` (2, N, T) holds rho, the same in all scenarios, and d.

    States and residuals (2, N, T) are scaled by the steps' roots: in that norm the iteration
    never expands, which extrapolation relies on.
    """

    def __init__(self, problem: KernelQP, steps: Floats) -> None:
        self._roots = np.sqrt(steps)
        self._lower, self._upper = problem.lower * self._roots[1], problem.upper * self._roots[1]
        self._pull = _shifted_inverse(problem.g, self._roots[0, :, 0])
        self._push = self._pull @ (problem.h / self._roots[0])

        # Inverter n's system is B_n diag(rho_n + d_n) B_n' + diag(ridge_n) = L L'.
        basis, ridge = problem.spectrum.basis, problem.ridge
        self._reciprocals = problem.spectrum.reciprocals
        self._stiffness = steps[0] + steps[1]
        # It is diagonal where the steps are even, as they are far from all limits.
        self._diagonal = (ridge + self._stiffness[:, :1]) ** -0.5
        self._whitened = basis * self._diagonal[:, :, None]  # L^-1 B
        uneven = np.flatnonzero((steps[1] != steps[1, :, :1]).any(axis=1))
        rows = basis[uneven]
        systems = (rows * self._stiffness[uneven, None]) @ rows.mT
        np.einsum("nii->ni", systems)[:] += ridge[uneven]
        self._factors = {n: _factor(system) for n, system in zip(uneven, systems, strict=True)}
        for n, factor in self._factors.items():
            self._whitened[n] = blas.dtrsm(1.0, factor, basis[n].T, side=1).T
        self._copies = np.empty_like(steps)

    def state(self, copies: Floats, slopes: Floats) -> Floats:
        """The state at which (Z, C) would be `copies`, and their costs' slopes `slopes`."""
        return np.asarray(copies * self._roots + slopes / self._roots)

    def residual(self, state: Floats) -> Floats:
        """How far the state should move. `output` and the methods below then describe it."""
        coupled, boxed = copies = self._copies
        np.matmul(self._pull, state[0], out=coupled)
        coupled -= self._push
        np.minimum(np.maximum(state[1], self._lower, out=boxed), self._upper, out=boxed)
        self._slopes = state - copies
        reflected = copies - self._slopes
        reflected *= self._roots
        self._target = reflected[0] + reflected[1]
        self._coordinates = (self._whitened @ self._target[:, :, None]).mT
        self.output = (self._coordinates @ self._whitened)[:, 0]
        residual = self._roots * self.output
        residual -= copies
        return np.asarray(residual)

    def copies_and_slopes(self) -> tuple[Floats, Floats]:
        """(Z, C), and (G Z + h, the limits' multipliers)."""
        return self._copies / self._roots, self._slopes * self._roots

    def iterate(self) -> Iterate:
        copies, slopes = self.copies_and_slopes()
        penalty_slope = self._target - self._stiffness * self.output
        return Iterate(self.output, penalty_slope, copies[0], slopes[0], slopes[1])

    def rule(self) -> tuple[Floats, Floats]:
        """The weights (N, r) and means (N,) that give `output`."""
        coordinates = self._coordinates[:, 0] * self._diagonal
        for n, factor in self._factors.items():
            coordinates[n] = blas.dtrsv(factor, self._coordinates[n, 0])
        return coordinates[:, :-1] * self._reciprocals, self.output.mean(axis=1)


def _shifted_inverse(g: Floats, roots: Floats) -> Floats:
    """(I + G / (roots roots'))^-1, by Cholesky."""
    shifted = g / roots
    shifted /= roots[:, None]
    np.einsum("ii->i", shifted)[:] += 1
    triangle = lapack.dpotri(_factor(shifted), overwrite_c=True)[0]
    np.einsum("ii->i", triangle)[:] /= 2
    return np.asarray(triangle + triangle.T)


def _factor(matrix: Floats) -> Floats:
    """L', written over the symmetric matrix L L'."""
    factor: Floats
    factor, failed = lapack.dpotrf(matrix.T, overwrite_a=True)
    if failed:
        raise np.linalg.LinAlgError("the kernel QP is not convex")
    return factor
