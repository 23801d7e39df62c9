"""Why the loop through the inverters' voltages settles.

At a tick the outputs become q_next = clip(f + M q - K X q), with gains K = diag(k), memories
M = diag(m) and the inverters' voltage sensitivities X (N, N), all per unit. That is a contraction,
clip included, if the spectral norm of M - K^1/2 X K^1/2 is under 1. The norm is convex in X, so it
is enough to check no reactance and the most, and it only shrinks when inverters drop out.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import linalg

from kernelvar._design.objective import Objective
from kernelvar._design.result import Certificate
from shared._rule import Evaluator, Expansion
from shared._types import Floats

REACTANCE_FACTOR = 1.5
MAX_MEMORY = 0.8
_DESIGN_CONTRACTION = 0.95
_BISECTIONS = 7


def contraction(gain: Floats, memory: Floats, reactances: Sequence[Floats]) -> float:
    """The largest norm above, from no reactance to `REACTANCE_FACTOR` times each one given."""
    root = np.sqrt(gain)
    norms = [float(np.abs(memory).max(initial=0.0))]
    for x in reactances:
        loop = np.diag(memory) - REACTANCE_FACTOR * root[:, None] * x * root
        top = linalg.eigvalsh(loop.T @ loop, subset_by_index=[len(loop) - 1] * 2)
        norms.append(float(np.sqrt(top[0])))
    return max(norms)


def envelope(gains: Floats, memories: Floats) -> tuple[Floats, Floats]:
    """One gain and memory (N,) whose certificate covers any choice among C of them (C, N).

    A rule answers a steady voltage with k / (1 - m), and one that alternates with k / (1 + m). By
    the circle criterion, a rule that answers both less is covered by one that answers both more.
    """
    steady = (gains / (1 - memories)).max(axis=0)
    alternating = (gains / (1 + memories)).max(axis=0)
    both = np.where(steady > 0, steady + alternating, 1.0)
    return 2 * steady * alternating / both, (steady - alternating) / both


def certify(objective: Objective, rules: Mapping[str, Sequence[Expansion]]) -> Certificate | None:
    """The certificate of each site's rule and companions as they stand, or None if none holds."""
    slopes = np.zeros((2, max(map(len, rules.values())), len(objective.sites)))
    for n, site in enumerate(objective.sites):
        for c, expansion in enumerate(rules[site]):
            slopes[:, c, n] = Evaluator(expansion).feedback
    gains, memories = slopes[0] / objective.feeder.base_kva, slopes[1]
    if not (gains.any() and (gains >= 0).all() and (np.abs(memories) < 1).all()):
        return None
    worst = contraction(*envelope(gains, memories), objective.terminal_reactances)
    if not worst < 1:
        return None
    inverters = int(gains.any(axis=0).sum())
    return Certificate(contraction=worst, reactance_factor=REACTANCE_FACTOR, inverters=inverters)


def gain_budget(shares: Floats, reactances: Sequence[Floats]) -> Floats:
    """The most that k / (1 + m) may be (N,), for any memories up to `MAX_MEMORY`.

    With y = `shares`, which are zero for inverters without feedback, y / (|X| y) gives every
    inverter the same part in a loop gain of 1 (Perron and Frobenius). That is then scaled to fit.
    """
    reach = np.max([np.abs(x) for x in reactances], axis=0) @ shares
    # An inverter at the source moves no voltage, which is no reason for an unbounded gain.
    budget = shares / np.maximum(reach, 0.02 * reach.max() or 1.0)
    memory = MAX_MEMORY * (shares > 0)
    fitting = (_DESIGN_CONTRACTION + MAX_MEMORY) / (1 + MAX_MEMORY) / REACTANCE_FACTOR

    def fits(scale: float) -> bool:
        gain = scale * budget * (1 + memory)
        return contraction(gain, memory, reactances) <= _DESIGN_CONTRACTION + 1e-9

    if all(np.allclose(x, x.T) and (x >= 0).all() for x in reactances) and fits(fitting):
        return np.asarray(fitting * budget)
    # Coupling between phases helps by its signs, and harms by its asymmetry.
    low, high = 0.0, 2 * fitting
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        low, high = (middle, high) if fits(middle) else (low, middle)
    return np.asarray(low * budget)
