"""Why the loop through the inverters' voltages settles.

At a tick the outputs become q_next = clip(f + M q - K X q), with gains K = diag(k), memories
M = diag(m) and the inverters' voltage sensitivities X (N, N), all per unit. That is a contraction,
clip included, if the spectral norm of M - K^1/2 X K^1/2 is under 1. The norm is convex in X, so it
is enough to check no reactance and the most, and it only shrinks when inverters drop out.

A curve that moves a share c of the way at a tick counts as m = 1 - c and k = c times its steepest
slope. For a symmetric X, each tick of rules and curves then lowers one convex potential, bends and
all. For an asymmetric X the certificate holds on any one segment of each curve.
"""

from collections.abc import Collection, Sequence

import numpy as np
from scipy import linalg

from kernelvar._design.objective.objective import Objective
from kernelvar._design.result import Certificate
from kernelvar._grid import CurveArrays
from shared._curve import CURVE_STEP
from shared._rule import Evaluator, Expansion
from shared._types import Floats

REACTANCE_FACTOR = 1.5
MAX_MEMORY = 0.9
# The steepest that a curve may be, for each unit of `gain_budget`.
SLOPE_PER_BUDGET = (2 - CURVE_STEP) / CURVE_STEP
# What is left of an output that alternates, after a tick.
_FAST_CONTRACTION = 0.9
# Above the memory, or a reactance that is not positive definite would leave no gain at all.
_SLOW_CONTRACTION = 0.98
_BISECTIONS = 7
_LEAST_REACH = 0.02


def contraction(gain: Floats, memory: Floats, reactances: Sequence[Floats]) -> float:
    """The largest |M - f K^1/2 X K^1/2|, for f from 0 to `REACTANCE_FACTOR`.

    `gain` and `memory` are (N,), and each X among the `reactances` is (N, N).
    """
    root = np.sqrt(gain)
    norms = [float(np.abs(memory).max(initial=0.0))]
    for x in reactances:
        loop = np.diag(memory) - REACTANCE_FACTOR * root[:, None] * x * root
        top = linalg.eigvalsh(loop.T @ loop, subset_by_index=[len(loop) - 1] * 2)
        norms.append(float(np.sqrt(top[0])))
    return max(norms)


def certify(
    objective: Objective,
    expansions: Sequence[Sequence[Expansion]],
    curves: CurveArrays | None = None,
) -> Certificate | None:
    """The certificate of the rules, each set of companions and `curves`, if one holds.

    It takes in the curves of the inverters without an agent.

    A rule answers a steady voltage with k / (1 - m), and one that alternates with k / (1 + m). By
    the circle criterion, one rule that answers both more covers all that an inverter may run.
    """
    slopes = np.array([[Evaluator(each).feedback for each in own] for own in expansions])
    slopes = slopes.reshape(len(expansions), len(objective.sites), 2)
    gains, memories = slopes[:, :, 0] / objective.feeder.base_kva, slopes[:, :, 1]
    if not ((gains >= 0).all() and np.isfinite(gains).all() and (np.abs(memories) < 1).all()):
        return None
    answers = np.maximum((gains / (1 + memories)).max(axis=0, initial=0.0), _autonomous(objective))
    if curves is not None:
        answers = np.maximum(answers, curves.slopes.max(axis=1) / SLOPE_PER_BUDGET)
    memory = float(memories.max(initial=MAX_MEMORY))
    closed = answers > 0
    norm = contraction(answers * (1 + memory), memory * closed, objective.terminal_reactances)
    if not norm < 1:
        return None
    inverters = int((gains.any(axis=0) if expansions else closed).sum())
    return Certificate(contraction=norm, reactance_factor=REACTANCE_FACTOR, inverters=inverters)


def _autonomous(objective: Objective) -> Floats:
    """k / (1 + m) (N,) of the inverters that run a curve without an agent."""
    answers = np.zeros(len(objective.sites))
    answers[objective.on_curves] = objective.curves.slopes.max(axis=1) / SLOPE_PER_BUDGET
    return answers


def gain_budget(objective: Objective, closed: Collection[str], absent: Collection[str]) -> Floats:
    """The most that k / (1 + m) may be (N,), for any memories up to `MAX_MEMORY`.

    The inverters in `closed` share it with those in `absent`, which the objective lacks, after the
    curves of those without an agent. It depends on the feeder alone, so it also holds while some
    agents still run an earlier design's rules.
    """
    sites = [*objective.sites, *sorted(absent)]
    everyone = Objective(objective.feeder, sites) if absent else objective
    reactances, taken = everyone.terminal_reactances, _autonomous(everyone)
    sharing = np.isin(sites, [*closed, *absent]).astype(np.float64)
    # For any y > 0, gains of y / (|X| y) make a loop gain of 1 (Perron and Frobenius).
    shares = sharing * everyone.rating
    reach = np.max([np.abs(x) for x in reactances], axis=0) @ shares
    # An inverter at the source moves no voltage, which is no reason for an unbounded gain.
    budget = shares / np.maximum(reach, _LEAST_REACH * reach.max() or np.inf)

    def fits(scale: float) -> bool:
        gain = (scale * budget + taken) * (1 + MAX_MEMORY)
        memory = np.where(sharing + taken > 0, MAX_MEMORY, 0.0)
        return contraction(gain, memory, reactances) <= _SLOW_CONTRACTION

    scale = (_FAST_CONTRACTION + MAX_MEMORY) / (1 + MAX_MEMORY) / REACTANCE_FACTOR
    if not fits(scale):
        # Coupling between phases is asymmetric, and line-drop compensation feeds back positively.
        scale, high = 0.0, scale
        for _ in range(_BISECTIONS):
            middle = (scale + high) / 2
            scale, high = (middle, high) if fits(middle) else (scale, middle)
    return np.asarray(scale * budget[: len(objective.sites)])
