"""The kernel QP by OSQP: the paper's solver, and the reference for our own."""

import numpy as np
import osqp
from scipy import sparse

from kernelvar._design.objective.cost import curvatures
from kernelvar._design.qp.problem import KernelQP, Solution


def solve_osqp(
    problem: KernelQP, tolerance: float = 1e-5, max_iterations: int = 100_000
) -> Solution:
    """Solve over the outputs Q and each rule's coordinates in its kernel's eigenvectors."""
    inverters, rank, scenarios = problem.spectrum.vectors.shape
    # OSQP's tolerances are partly absolute, so outputs and cost are both scaled to about 1.
    scale = problem.output_scale
    curvature = curvatures(problem.g) * scale**2
    unit = curvature.mean()
    ridge = problem.mu * scenarios * scale**2 / unit
    # A coordinate's length keeps both its penalty and its effect on Q at most about 1.
    values = problem.spectrum.values
    lengths = np.sqrt(values / (values + ridge[:, None]))
    penalties = np.column_stack([ridge[:, None] / (values + ridge[:, None]), np.zeros(inverters)])
    constant = np.full((scenarios, 1), scenarios**-0.5)
    bases = sparse.block_diag(
        [
            np.hstack([vectors.T * length, constant])
            for vectors, length in zip(problem.spectrum.vectors, lengths, strict=True)
        ]
    )
    identity = sparse.identity(inverters * scenarios)
    coupling = sparse.kron(problem.g * np.outer(scale, scale) / unit, sparse.identity(scenarios))
    hessian = sparse.block_diag([coupling, sparse.diags(penalties.ravel())])
    zeros = np.zeros(inverters * scenarios)

    solver = osqp.OSQP()
    solver.setup(
        P=sparse.csc_matrix(sparse.triu(hessian)),
        q=np.concatenate([(problem.h * scale[:, None] / unit).ravel(), np.zeros(penalties.size)]),
        A=sparse.csc_matrix(sparse.bmat([[identity, -bases], [identity, None]])),
        l=np.concatenate([zeros, (problem.lower / scale[:, None]).ravel()]),
        u=np.concatenate([zeros, (problem.upper / scale[:, None]).ravel()]),
        eps_abs=tolerance / 10,
        eps_rel=tolerance / 10,
        max_iter=max_iterations,
        # By default OSQP adapts its step by the wall clock, which no second run would repeat.
        adaptive_rho_interval=50,
        verbose=False,
    )
    result = solver.solve(raise_error=False)
    coordinates = result.x[zeros.size :].reshape(inverters, rank + 1) * scale[:, None]
    weights = coordinates[:, :rank] * lengths / np.where(values > 0, values, np.inf)
    converged = result.info.status_val == osqp.SolverStatus.OSQP_SOLVED
    return Solution(
        problem, weights, coordinates[:, rank] * scenarios**-0.5, converged, result.info.iter
    )
