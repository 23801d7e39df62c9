"""The kernel QP written out for general solvers, in each way that might suit one.

All are scaled so that outputs and cost are near 1, and take each rule in its kernel's eigenvectors,
where the penalty is diagonal. They differ in how outputs and coupling enter:

reduced   only the rules' coordinates; the Hessian is dense
lifted    the outputs too, coupled by G within each scenario
network   the lines' reactive flows and the buses' voltages too; everything is sparse
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from kernelvar._design.objective.cost import curvatures
from kernelvar._design.objective.objective import Objective
from kernelvar._design.qp.problem import KernelQP, Solution
from kernelvar._feeder.topology import edges, walk


@dataclass(frozen=True)
class Program:
    """Minimise x'Px / 2 + c'x with Ax = 0 and lower <= Gx <= upper. The coordinates come first."""

    p: sparse.csc_matrix
    c: np.ndarray
    a: sparse.csc_matrix
    g: sparse.csc_matrix
    lower: np.ndarray
    upper: np.ndarray
    solution: Callable[[np.ndarray], Solution]
    bounded_from: int | None = None  # where G only picks out variables, the first of them


def formulate(objective: Objective, problem: KernelQP, form: str) -> Program:
    inverters, rank, scenarios = problem.spectrum.vectors.shape
    scale, values = problem.output_scale, problem.spectrum.values
    unit = float(np.mean(curvatures(problem.g) * scale**2))
    ridge = (problem.mu * scenarios * scale**2 / unit)[:, None]
    lengths = np.sqrt(values / (values + ridge))
    penalty = sparse.diags(np.c_[ridge / (values + ridge), np.zeros(inverters)].ravel())
    constant = np.full((inverters, 1, scenarios), scenarios**-0.5)
    blocks = np.concatenate([problem.spectrum.vectors * lengths[:, :, None], constant], axis=1)
    basis = sparse.block_diag([sparse.csr_matrix(block.T) for block in blocks], format="csc")
    outputs, size = basis.shape
    coupling = problem.g * np.outer(scale, scale) / unit
    slope = (problem.h * scale[:, None] / unit).ravel()
    limits = [(limit / scale[:, None]).ravel() for limit in (problem.lower, problem.upper)]

    def solution(x: np.ndarray) -> Solution:
        coordinates = x[:size].reshape(inverters, rank + 1) * scale[:, None]
        weights = coordinates[:, :rank] * lengths / np.where(values > 0, values, np.inf)
        return Solution(problem, weights, coordinates[:, rank] * scenarios**-0.5, True, 0)

    def each_scenario(matrix: object) -> sparse.csc_matrix:
        return sparse.kron(matrix, sparse.identity(scenarios), format="csc")

    if form == "reduced":
        flat = blocks.reshape(size, scenarios)
        dense = (flat @ flat.T) * np.kron(coupling, np.ones((rank + 1, rank + 1)))
        p = sparse.csc_matrix(dense) + penalty
        return Program(p, basis.T @ slope, sparse.csc_matrix((0, size)), basis, *limits, solution)
    identity = sparse.identity(outputs)
    if form == "lifted":
        p = sparse.block_diag([penalty, each_scenario(coupling)])
        a = sparse.hstack([basis, -identity])
    else:
        weights, laws = _network(objective, scale, unit)
        p = sparse.block_diag([penalty, each_scenario(sparse.diags(weights))])
        rules = sparse.hstack([basis, -sparse.eye(outputs, p.shape[0] - size)])
        a = sparse.vstack(
            [
                rules,
                sparse.hstack(
                    [sparse.csc_matrix((laws.shape[0] * scenarios, size)), each_scenario(laws)]
                ),
            ]
        )
    c = np.zeros(p.shape[0])
    c[size : size + outputs] = slope
    g = sparse.eye(outputs, len(c), size, format="csc")
    return Program(p.tocsc(), c, a.tocsc(), g, *limits, solution, size)


def _network(objective: Objective, scale: np.ndarray, unit: float) -> tuple[np.ndarray, object]:
    """Cost weights and Kirchhoff's laws over one scenario's (outputs, flows, voltages)."""
    feeder = objective.feeder
    tree = {bus: step for bus, step in walk(feeder.source.bus, edges(feeder)).items() if step}
    row = {bus: index for index, bus in enumerate(tree)}
    lines = {line.id: line for line in feeder.lines}
    ohms = np.array([(lines[edge.id].r_ohm, lines[edge.id].x_ohm) for _, edge in tree.values()])
    r, x = ohms.T * feeder.base_kva / 1000 / feeder.base_kv**2
    drop = sparse.lil_matrix(sparse.identity(len(row)))
    for bus, (parent, _) in tree.items():
        if parent in row:
            drop[row[bus], row[parent]] = -1
    feeds = sparse.lil_matrix((len(row), len(scale)))
    for n, column in enumerate(objective.columns):
        feeds[row[feeder.sites[column].bus], n] = scale[n] / scale.mean()
    volt = float(np.abs(objective.x).mean() * scale.mean() * len(scale) ** 0.5)
    laws = sparse.bmat(
        [[feeds, -drop.T, None], [None, sparse.diags(x * scale.mean() / volt), -drop]]
    )
    weight = feeder.objective.voltage_weight
    costs = [0 * scale, (1 - weight) * r * scale.mean() ** 2, np.full(len(row), weight * volt**2)]
    return np.concatenate(costs) / unit, laws
