from dataclasses import replace

import clarabel
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, sparse

from kernelvar._design.fit import SOLVERS
from kernelvar._design.qp.duality_gap import lower_bound
from kernelvar._design.qp.problem import KernelQP, Spectrum
from shared._kernel import Kernel

KERNELS = ["linear", "polynomial", "gaussian"]


def random_problem(seed, kind, inverters=4, scenarios=10, rank=None, mu_share=1e-2, room=1.0):
    """With the sizes of real ones: J near 1e-4. Also returns the kernel matrices."""
    random = np.random.default_rng(seed)
    root = random.uniform(0, 0.1, (rank or inverters + 2, inverters))
    g = root.T @ root
    inputs = random.normal(size=(inverters, scenarios, 3))
    wanted = 0.05 * (np.tanh(inputs[:, :, 0]) + 0.3 * random.normal(size=(inverters, scenarios)))
    lower, upper = room * random.uniform(0.01, 0.05, (2, inverters, scenarios))
    matrices = Kernel(type=kind, gamma=3).matrix(inputs, inputs)
    mu = mu_share * np.diag(g).mean()
    return KernelQP(g, -g @ wanted, -lower, upper, Spectrum.of_kernels(matrices), mu), matrices


def solve_paper_form(problem, matrices):
    """min (1/T) |C Q + Y|^2 + mu sum a'Ka over (a, b) by Clarabel: the outputs and the cost.

    Each a is taken in the range of its K, since Clarabel stalls on directions that change nothing.
    """
    inverters, scenarios = problem.h.shape
    c = linalg.sqrtm(problem.g).real
    y = np.linalg.solve(c, problem.h).ravel()
    spans = [(k, linalg.orth(k, 1e-12)) for k in matrices]
    spans = [(k, span / np.linalg.norm(k @ span, axis=0) ** 0.5) for k, span in spans]
    to_outputs = linalg.block_diag(*[np.c_[k @ span, np.ones(scenarios)] for k, span in spans])
    norm = linalg.block_diag(*[linalg.block_diag(span.T @ k @ span, 0) for k, span in spans])
    to_residual = np.kron(c, np.eye(scenarios)) @ to_outputs
    hessian = to_residual.T @ to_residual / scenarios + problem.mu * norm
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    solution = clarabel.DefaultSolver(
        sparse.csc_matrix(np.triu(2e5 * hessian)),
        2e5 * to_residual.T @ y / scenarios,
        sparse.csc_matrix(np.vstack([to_outputs, -to_outputs])),
        np.r_[problem.upper.ravel(), -problem.lower.ravel()],
        [clarabel.NonnegativeConeT(2 * inverters * scenarios)],
        settings,
    ).solve()
    assert str(solution.status) == "Solved"
    return (to_outputs @ solution.x).reshape(problem.h.shape), solution.obj_val / 1e5


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("kind", KERNELS)
def test_each_solver_agrees_with_clarabel_on_the_papers_form(solver, kind):
    problem, matrices = random_problem(1, kind)
    outputs, cost = solve_paper_form(problem, matrices)
    solution = SOLVERS[solver](problem, 1e-7)
    assert solution.converged
    assert np.isclose(outputs, problem.upper).any(), "the limits should bind"
    assert solution.objective == pytest.approx(cost, rel=1e-5)
    assert solution.output == pytest.approx(outputs, abs=1e-4)


@given(
    seed=st.integers(0, 10_000),
    kind=st.sampled_from(KERNELS),
    inverters=st.integers(1, 7),
    scenarios=st.integers(2, 16),
    rank=st.integers(1, 8),
    mu_share=st.sampled_from([1e-4, 1e-2, 1.0]),
    room=st.sampled_from([0.2, 1.0, 20.0]),
)
def test_admm_agrees_with_osqp_also_where_g_is_singular(**case):
    problem, _ = random_problem(**case)
    ours, reference = SOLVERS["admm"](problem), SOLVERS["osqp"](problem, 1e-7)
    assert ours.converged
    assert reference.converged
    assert ours.objective == pytest.approx(reference.objective, rel=1e-5, abs=1e-13)
    assert ours.limit_violation <= 1e-4


def with_no_headroom_at_times(problem, matrices, random):
    free = random.random(problem.h.shape) > 0.2
    return replace(problem, lower=problem.lower * free, upper=problem.upper * free), matrices


def with_repeated_inputs(problem, matrices, random):
    """The limits still differ, so of several on one output only the tightest binds."""
    rows = random.integers(0, 5, problem.h.shape[1])
    matrices = matrices[:, rows][:, :, rows]
    return replace(problem, spectrum=Spectrum.of_kernels(matrices)), matrices


def with_repeated_scenarios(problem, matrices, random):
    rows = random.integers(0, 5, problem.h.shape[1])
    matrices = matrices[:, rows][:, :, rows]
    columns = {name: getattr(problem, name)[:, rows] for name in ("h", "lower", "upper")}
    return replace(problem, spectrum=Spectrum.of_kernels(matrices), **columns), matrices


def with_unlike_ratings(problem, matrices, random):
    size = 10 ** random.uniform(-1.5, 1.5, (len(problem.g), 1))
    return replace(problem, lower=problem.lower * size, upper=problem.upper * size), matrices


@pytest.mark.parametrize("kind", KERNELS)
@pytest.mark.parametrize("mu_share", [1e-8, 1e-3, 1e3])
@pytest.mark.parametrize(
    "twist",
    [with_no_headroom_at_times, with_repeated_inputs, with_repeated_scenarios, with_unlike_ratings],
)
def test_admm_agrees_with_clarabel_on_degenerate_problems(twist, mu_share, kind):
    for seed in range(3):
        plain = random_problem(seed, kind, mu_share=mu_share)
        problem, matrices = twist(*plain, np.random.default_rng(seed))
        solution = SOLVERS["admm"](problem)
        assert solution.converged
        cost = solve_paper_form(problem, matrices)[1]
        assert solution.objective == pytest.approx(cost, rel=1e-5, abs=1e-12)
        assert solution.limit_violation <= 1e-4


@pytest.mark.parametrize("kind", KERNELS)
def test_the_lower_bound_holds_for_any_multipliers_and_is_tight_at_the_best(kind):
    problem, matrices = random_problem(4, kind)
    least = solve_paper_form(problem, matrices)[1] * problem.h.shape[1]
    _, (z, _), (_, y) = SOLVERS["admm"](problem, 1e-8).checkpoint
    assert lower_bound(problem, z, problem.g @ z + problem.h, y) == pytest.approx(least, rel=1e-6)
    random = np.random.default_rng(0)
    for size in np.logspace(-5, 0, 100):
        # The same error in all scenarios is the one that the free intercepts would exploit.
        errors = size * random.normal(size=(2, len(z), random.choice([1, z.shape[1]])))
        near, pushed = z + np.abs(z).max() * errors[0], y + np.abs(y).max() * errors[1]
        bound = lower_bound(problem, near, problem.g @ near + problem.h, pushed)
        assert bound <= least + 1e-7 * abs(least)


def test_a_start_from_another_mu_ends_at_the_same_optimum():
    problem, _ = random_problem(5, "gaussian", mu_share=1e-4)
    stiffer = replace(problem, mu=100 * problem.mu)
    start = SOLVERS["admm"](problem).checkpoint
    cold, warm = (SOLVERS["admm"](replace(stiffer, start=s), 1e-7) for s in (None, start))
    assert warm.converged
    assert warm.objective == pytest.approx(cold.objective, rel=2e-7)
    again = SOLVERS["admm"](replace(stiffer, start=cold.checkpoint), 1e-5, 10)
    assert again.converged, "from the optimum itself, one round should do"


def test_a_small_problem_whose_limits_do_not_bind_is_solved_exactly_at_once():
    problem, matrices = random_problem(8, "linear", room=20.0)
    solution = SOLVERS["admm"](problem, 1e-7, 2)
    assert solution.converged
    assert solution.output == pytest.approx(solve_paper_form(problem, matrices)[0], abs=1e-6)


def test_admm_repeats_itself_exactly():
    first, second = (SOLVERS["admm"](random_problem(6, "gaussian")[0]) for _ in range(2))
    assert np.array_equal(first.weights, second.weights)
    assert np.array_equal(first.mean, second.mean)


def test_admm_gives_up_on_a_missing_value_and_says_so():
    problem, _ = random_problem(7, "linear")
    problem.h[0, 0] = np.nan
    assert not SOLVERS["admm"](problem).converged


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_solve_that_ran_out_of_iterations_says_so(solver):
    assert not SOLVERS[solver](random_problem(2, "gaussian")[0], 1e-9, 5).converged


@pytest.mark.parametrize("solver", SOLVERS)
def test_inverters_with_no_headroom_give_nothing(solver):
    problem, _ = random_problem(3, "gaussian")
    solution = SOLVERS[solver](replace(problem, lower=0 * problem.h, upper=0 * problem.h))
    assert solution.converged
    assert solution.output == pytest.approx(0, abs=1e-4)


def test_the_spectrum_of_features_is_that_of_their_kernel():
    features = np.random.default_rng(0).normal(size=(2, 9, 3))
    direct, by_kernel = Spectrum.of_features(features), Spectrum.of_kernels(features @ features.mT)
    assert direct.values == pytest.approx(by_kernel.values)
    assert np.abs(direct.vectors) == pytest.approx(np.abs(by_kernel.vectors))
