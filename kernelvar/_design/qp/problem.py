"""The kernel QP, in the form that both solvers take.

    minimise    (1/T) sum_t (Q[:,t]' G Q[:,t] + 2 h_t' Q[:,t])  +  mu sum_n a_n' K_n a_n
    subject to  lower <= Q <= upper,  Q[n,:] = K_n a_n + b_n

The intercepts are free, so each a_n sums to zero and only the centred K_n matters.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kernelvar._design.objective.cost import curvatures
from shared._types import Floats

_NEGLIGIBLE_EIGENVALUE = 1e-11


@dataclass(frozen=True, eq=False)
class Spectrum:
    """Centred kernel matrices as vectors' diag(values) vectors. Unused rows are zero."""

    vectors: Floats  # (N, r, T) orthonormal rows, each summing to zero
    values: Floats  # (N, r)

    @cached_property
    def basis(self) -> Floats:
        """B (N, r + 1, T): the vectors and then the constant, which span each rule's outputs."""
        inverters, _, scenarios = self.vectors.shape
        return np.concatenate(
            [self.vectors, np.full((inverters, 1, scenarios), scenarios**-0.5)], 1
        )

    @cached_property
    def reciprocals(self) -> Floats:
        """1 / values, and 1 in unused rows."""
        return np.asarray(1 / np.where(self.values > 0, self.values, 1.0))

    @classmethod
    def of_kernels(cls, kernels: Floats) -> "Spectrum":
        """From kernel matrices (N, T, T)."""
        centred = kernels - kernels.mean(axis=1, keepdims=True)
        centred -= centred.mean(axis=2, keepdims=True)
        values, vectors = np.linalg.eigh(centred)
        size = np.einsum("ntt->n", kernels)
        return cls._trimmed(vectors.transpose(0, 2, 1), values, size)

    @classmethod
    def of_features(cls, features: Floats) -> "Spectrum":
        """From features (N, T, d) whose inner products are the kernel, without forming it."""
        centred = features - features.mean(axis=1, keepdims=True)
        values, rotation = np.linalg.eigh(centred.transpose(0, 2, 1) @ centred)
        lengths = np.sqrt(np.where(values > 0, values, np.inf))
        vectors = (centred @ rotation).transpose(0, 2, 1) / lengths[:, :, None]
        return cls._trimmed(vectors, values, np.einsum("ntd,ntd->n", features, features))

    @classmethod
    def _trimmed(cls, vectors: Floats, values: Floats, size: Floats) -> "Spectrum":
        kept = values > _NEGLIGIBLE_EIGENVALUE * size[:, None]
        used = kept.any(axis=0)
        vectors = np.ascontiguousarray((vectors * kept[:, :, None])[:, used])
        # Rounding mixes the constant, whose eigenvalue is zero, into the smallest ones' vectors.
        vectors -= vectors.mean(axis=2, keepdims=True)
        return cls(vectors, (values * kept)[:, used])


@dataclass(frozen=True, eq=False)
class KernelQP:
    g: Floats  # (N, N) positive semidefinite
    h: Floats  # (N, T)
    lower: Floats  # (N, T) <= 0
    upper: Floats  # (N, T) >= 0
    spectrum: Spectrum
    mu: float  # > 0
    start: Floats | None = None  # the `checkpoint` of a like problem's solution, to save iterations

    @cached_property
    def ridge(self) -> Floats:
        """(N, r + 1): for outputs B' x, T times the penalty is sum ridge x^2."""
        inverters, scenarios = self.h.shape
        return np.hstack(
            [self.mu * scenarios * self.spectrum.reciprocals, np.zeros((inverters, 1))]
        )

    @cached_property
    def output_scale(self) -> Floats:
        """Each inverter's widest limit (N,): what limit violations are measured against."""
        widest = np.maximum(self.upper, -self.lower).max(axis=1)
        return np.where(widest > 0, widest, widest.max() or 1.0)

    @cached_property
    def objective_scale(self) -> float:
        """What the objective would be in size if each inverter, alone, went to its widest limit."""
        return float(curvatures(self.g) @ self.output_scale**2)


@dataclass(frozen=True, eq=False)
class Solution:
    """Q[n,:] = mean[n] + centred K_n a_n, with a_n = weights[n] @ spectrum.vectors[n]."""

    problem: KernelQP
    weights: Floats  # (N, r)
    mean: Floats  # (N,)
    converged: bool
    iterations: int
    checkpoint: Floats | None = None  # the solver's own variables, if it can go on from them

    @property
    def a(self) -> Floats:
        """(N, T): the weight of each scenario's kernel."""
        return np.asarray(np.einsum("nr,nrt->nt", self.weights, self.problem.spectrum.vectors))

    @property
    def output(self) -> Floats:
        """Q (N, T), per unit."""
        spectrum = self.problem.spectrum
        varying = np.einsum("nr,nrt->nt", self.weights * spectrum.values, spectrum.vectors)
        return np.asarray(self.mean[:, None] + varying)

    @property
    def objective(self) -> float:
        problem, q = self.problem, self.output
        penalty = problem.mu * np.sum(problem.spectrum.values * self.weights**2)
        return float(np.sum(q * (problem.g @ q + 2 * problem.h)) / q.shape[1] + penalty)

    @property
    def limit_violation(self) -> float:
        """The worst excess over a limit, as a share of that inverter's widest limit."""
        problem, q = self.problem, self.output
        excess = np.abs(q - np.clip(q, problem.lower, problem.upper)).max(axis=1)
        return float((excess / problem.output_scale).max())
