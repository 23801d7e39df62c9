"""Whether a point solves the kernel QP, by its duality gap. Costs here are T times the objective.

For any outputs Z and multipliers Y (N, T) with which each row of R = G Z + h + Y sums to zero,
no rules within the limits cost less than

    -<Z, G Z>  -  sum_n r_n' K_n r_n / (mu T)  -  2 sum max(Y lower, Y upper)
"""

from dataclasses import dataclass

import numpy as np

from kernelvar._design.qp.problem import KernelQP
from shared._types import Floats


@dataclass(frozen=True, eq=False)
class Iterate:
    """The rules' outputs, and estimates of the three slopes that cancel at the optimum.

    All are (N, T), and slopes are half the cost's.
    """

    output: Floats  # Q
    penalty_slope: Floats  # its rows sum to zero, and <Q, this> is the penalty
    coupled: Floats  # Z, near Q
    coupled_slope: Floats  # G Z + h
    multipliers: Floats  # Y: positive at an upper limit, negative at a lower, else zero


def is_optimal(problem: KernelQP, iterate: Iterate, tolerance: float) -> bool:
    """Whether the cost is within `tolerance` of the least, as a share of it.

    That it is no higher is proved. That exceeding the limits has made it no lower is an estimate.
    """
    q, y = iterate.output, iterate.multipliers
    slope = problem.g @ q + problem.h
    balancing = -(slope + iterate.penalty_slope)  # the Y with which the three slopes cancel
    cost = np.vdot(q, problem.h - balancing)
    # With nothing to gain the cost is zero, and no relative error could be small.
    allowed = tolerance * (abs(cost) + 1e-7 * q.shape[1] * problem.objective_scale)
    # By each inverter's worst excess, since a multiplier may still sit on a limit's neighbour.
    excess = np.maximum(q - problem.upper, problem.lower - q).max(axis=1, initial=0.0)
    if 2 * np.maximum(np.abs(y), np.abs(balancing)).sum(axis=1) @ excess > allowed:
        return False
    # The gap at Z = Q and Y = `balancing`. It falls slowly, but however small mu is.
    if 2 * (_support(problem, balancing).sum() - np.vdot(balancing, q)) <= allowed:
        return True
    bound = lower_bound(problem, iterate.coupled, iterate.coupled_slope, y)
    return bool(abs(cost - bound) <= allowed)


def lower_bound(problem: KernelQP, z: Floats, slope: Floats, y: Floats) -> float:
    """The bound above, for `slope` = G Z + h and any Y.

    What a row of R sums to is taken off Y in the scenario where that weakens the bound least.
    """
    surplus = (slope + y).sum(axis=1, keepdims=True)
    weakening = _support(problem, y - surplus) - _support(problem, y) + surplus * z
    y = y - surplus * (np.arange(y.shape[1]) == weakening.argmin(axis=1, keepdims=True))
    along = problem.spectrum.vectors @ (slope + y)[:, :, None]
    penalty = np.vdot(problem.spectrum.values, along**2) / (problem.mu * y.shape[1])
    return float(-np.vdot(z, slope - problem.h) - penalty - 2 * _support(problem, y).sum())


def _support(problem: KernelQP, y: Floats) -> Floats:
    """max(Y lower, Y upper) (N, T): the most that Y Q can be within the limits."""
    return np.asarray(np.maximum(y * problem.lower, y * problem.upper))
