"""The structured solver against OSQP, PIQP and Clarabel, on the paper's QP with 30 scenarios.

Each peer gets every formulation, and its loosest tolerance that meets the accuracy asked of ours:
the objective within 1e-5 and the limits within 1e-4. Its time is the processor's, for setup and
solve. Writing the matrices is free, and so are the kernels' eigenvectors, which all use.
"""

import argparse
import multiprocessing
import signal
import time
from collections.abc import Callable, Iterator
from datetime import UTC, datetime, timedelta
from functools import partial
from typing import TypeVar

import clarabel
import numpy as np
import osqp
import piqp
from scipy import sparse
from threadpoolctl import threadpool_limits

from benchmarks._formulations import Program, formulate
from benchmarks._support import hardware, print_table
from feeder_lab._feeders import random_feeder
from feeder_lab._synthetic import synthetic_readings
from kernelvar._design.inputs import input_values, standardise
from kernelvar._design.objective.cost import curvatures
from kernelvar._design.objective.objective import Objective
from kernelvar._design.qp.admm import solve_admm
from kernelvar._design.qp.problem import KernelQP, Solution, Spectrum
from kernelvar._feeder.selectors import select_inputs
from kernelvar._snapshots.alignment import align
from shared._kernel import Kernel

START = datetime(2024, 6, 10, 12, tzinfo=UTC) - timedelta(minutes=30)
TOLERANCES = (1e-3, 1e-4, 1e-5, 1e-6, 1e-7)
FORMS = ("network", "lifted", "reduced")
MOST_DENSE_ENTRIES = 20_000_000
REPEAT_S = 0.5
COLD_START_S = 0.05

Result = TypeVar("Result")


def make_problem(inverters: int, kind: str) -> tuple[Objective, KernelQP]:
    feeder = random_feeder(inverters, inverters)
    snapshots = align(feeder, synthetic_readings(feeder, START, 30))
    objective = Objective(feeder, list(feeder.inverters))
    names = select_inputs(feeder, objective.sites)
    values = input_values(feeder, snapshots, objective.sites, names)
    inputs = standardise(values, objective.kva, names)[0]
    spectrum = Spectrum.of_kernels(Kernel(type=kind, gamma=70).matrix(inputs, inputs))
    scenarios, mu = objective.scenarios(snapshots), 1e-3 * curvatures(objective.g).mean()
    return objective, KernelQP(
        objective.g, scenarios.h, scenarios.lower, scenarios.upper, spectrum, mu
    )


def by_osqp(qp: Program, tolerance: float) -> np.ndarray:
    zeros = np.zeros(qp.a.shape[0])
    solver = osqp.OSQP()
    solver.setup(
        sparse.triu(qp.p, format="csc"),
        qp.c,
        sparse.vstack([qp.a, qp.g], format="csc"),
        np.r_[zeros, qp.lower],
        np.r_[zeros, qp.upper],
        eps_abs=tolerance,
        eps_rel=tolerance,
        max_iter=100_000,
        verbose=False,
    )
    return solver.solve(raise_error=False).x


def by_piqp(qp: Program, tolerance: float) -> np.ndarray:
    if qp.bounded_from is None:
        solver = piqp.DenseSolver()
        data = {"P": qp.p.toarray("F"), "G": qp.g.toarray("F"), "h_l": qp.lower, "h_u": qp.upper}
    else:
        solver = piqp.SparseSolver()
        bounds = np.tile([[-np.inf], [np.inf]], len(qp.c))
        bounds[:, qp.bounded_from : qp.bounded_from + len(qp.lower)] = qp.lower, qp.upper
        data = {"P": qp.p, "A": qp.a, "b": np.zeros(qp.a.shape[0])}
        data |= {"x_l": bounds[0], "x_u": bounds[1]}
    for name in ("eps_abs", "eps_rel", "eps_duality_gap_abs", "eps_duality_gap_rel"):
        setattr(solver.settings, name, tolerance)
    solver.setup(c=qp.c, **data)
    solver.solve()
    return solver.result.x


def by_clarabel(qp: Program, tolerance: float) -> np.ndarray:
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = tolerance
    solver = clarabel.DefaultSolver(
        sparse.triu(qp.p, format="csc"),
        qp.c,
        sparse.vstack([qp.a, qp.g, -qp.g], format="csc"),
        np.r_[np.zeros(qp.a.shape[0]), qp.upper, -qp.lower],
        [clarabel.ZeroConeT(qp.a.shape[0]), clarabel.NonnegativeConeT(2 * len(qp.lower))],
        settings,
    )
    return np.array(solver.solve().x)


# The one that is most often fastest comes first, since it cuts the others short.
PEERS = {"PIQP": by_piqp, "Clarabel": by_clarabel, "OSQP": by_osqp}


def is_accurate(solution: Solution, best: float) -> bool:
    return abs(solution.objective / best - 1) <= 1e-5 and solution.limit_violation <= 1e-4


def timed(solve: Callable[[], Result]) -> tuple[float, Result]:
    """The least processor time of up to 20 runs, as many as begin within half a second."""
    times: list[float] = []
    while len(times) < 20 and sum(times) < REPEAT_S:
        began = time.thread_time()  # under an interval timer the process's clock is coarse
        result = solve()
        times.append(time.thread_time() - began)
    return min(times), result


def attempt(peer: str, qp: Program, tolerance: float, best: float, cap_s: float) -> tuple | None:
    """(seconds, accurate), or None past the cap. A child process does it, so it can be ended."""
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)

    def run() -> np.ndarray:
        signal.setitimer(signal.ITIMER_PROF, cap_s + COLD_START_S)  # which ends the process
        return PEERS[peer](qp, tolerance)

    def report() -> None:
        seconds, x = timed(run)
        signal.setitimer(signal.ITIMER_PROF, 0)
        sender.send((seconds, is_accurate(qp.solution(x), best)))

    child = context.Process(target=report)
    child.start()
    child.join()
    if child.exitcode not in (0, -signal.SIGPROF):
        raise SystemExit(f"{peer} failed with exit code {child.exitcode}")
    return receiver.recv() if child.exitcode == 0 else None


def fastest(
    peer: str, programs: dict[str, Program], best: float, cap_s: float
) -> tuple[float, str]:
    """Its least time and the formulation that gave it, or the cap and no formulation."""
    record = (cap_s, "")
    for form, qp in programs.items():
        for tolerance in TOLERANCES:
            outcome = attempt(peer, qp, tolerance, best, record[0])
            if outcome is None:
                break
            if outcome[1]:
                record = min(record, (outcome[0], form))
                break
    return record


def rows(
    sizes: list[int], kinds: list[str], wanted: list[str], cap_s: float, patience: float
) -> Iterator[list[object]]:
    for kind, inverters in ((kind, size) for kind in kinds for size in sizes):
        objective, problem = make_problem(inverters, kind)
        reference = solve_admm(problem, 1e-7)
        best = reference.objective
        ours, solution = timed(partial(solve_admm, problem))
        if not (reference.converged and solution.converged and is_accurate(solution, best)):
            raise SystemExit(f"our solver missed the accuracy at {inverters} inverters")
        coordinates = problem.spectrum.values.size
        entries = {"network": 0, "lifted": 30 * inverters**2, "reduced": coordinates**2}
        forms = [form for form in wanted if entries[form] <= MOST_DENSE_ENTRIES]
        programs = {form: formulate(objective, problem, form) for form in forms}
        peers: list[tuple[float, str]] = []
        for peer in PEERS:
            enough_s = max(patience * min(peers)[0], 1.0) if peers else cap_s
            peers.append(fastest(peer, programs, best, min(cap_s, enough_s)))
        cells = [
            f"{seconds:.3g} ({form})" if form else f"> {seconds:.3g}" for seconds, form in peers
        ]
        seconds, form = min([peer for peer in peers if peer[1]] or peers)
        ratio = f"{seconds / ours:.1f}" if form else f"> {seconds / ours:.0f}"
        yield [kind, inverters, f"{ours:.3g}", *cells, ratio]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--inverters", nargs="+", type=int, default=[10, 30, 100, 300, 1000])
    parser.add_argument("--kernels", nargs="+", default=["gaussian", "linear"])
    parser.add_argument("--forms", nargs="+", choices=FORMS, default=FORMS)
    parser.add_argument("--cap", type=float, default=45, help="seconds for one solve by a peer")
    parser.add_argument(
        "--patience",
        type=float,
        default=1.0,
        help="a peer that has had a second is stopped at this many times the fastest peer's time",
    )
    arguments = parser.parse_args()
    print(f"Processor seconds on one thread; {hardware()}\n")
    with threadpool_limits(1):
        table = rows(
            arguments.inverters,
            arguments.kernels,
            arguments.forms,
            arguments.cap,
            arguments.patience,
        )
        print_table(["Kernel", "Inverters", "Ours", *PEERS, "Fastest peer / ours"], table)


if __name__ == "__main__":
    main()
