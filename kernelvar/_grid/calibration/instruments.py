"""The voltage drops that the lines are fitted to, and instruments for them.

Under control the inverters' vars answer the supply and the sensors' noise, so least squares would
take part of those for the lines' doing. The residuals are instead made uncorrelated with the drops
that the loads and the sun cause, directly and through the vars that they call for.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kernelvar._grid.calibration.measurements import Measurements
from kernelvar._grid.calibration.sensitivity import Sensitivity
from kernelvar._grid.calibration.time_scales import TimeScales
from shared._types import Flags, Floats, Indices

# Over hours the supply follows the sun and the load of the whole region, which proves nothing.
FOLLOWS_THE_DAY_S = 3600


@dataclass(frozen=True, eq=False)
class Instruments:
    """Z (rows, K) for one scale's drops F (rows, K) in each term."""

    values: Floats
    gram: Floats  # (K, K) Z'Z
    cross: Floats  # (K, K) Z'F
    shares: Floats  # (rows,) of the sum of Z's squares


def instruments(
    data: Measurements,
    terms: Sensitivity,
    scales: TimeScales,
    unknown: Sequence[Flags],
    rows: Sequence[Indices],
) -> tuple[Floats, dict[int, Instruments]]:
    """The drops (T, K), and the instruments in these `rows` of each scale but the last."""
    curvature = terms.curvature(data.pv - data.load_p, -data.load_q)
    drops = data.injections() @ terms.drops.T + curvature
    series = (data.load_p, data.load_q, data.pv, data.inverter_q, curvature)
    parts = zip(*(_without_ramps(each, scales, data.step_s) for each in series), strict=True)
    found = {}
    for n, (own_drops, powers) in enumerate(zip(scales.split(drops)[:-1], parts, strict=False)):
        if len(rows[n]):
            load_p, load_q, pv, inverter_q, curve = (power[rows[n]] for power in powers)
            load_p, load_q = (load * ~unknown[n][rows[n]] for load in (load_p, load_q))
            predicted_q = _predicted_vars(inverter_q, (load_p, load_q, pv))
            z = np.c_[pv - load_p, predicted_q - load_q] @ terms.drops.T + curve
            energy = (z**2).sum(axis=1)
            shares = energy / max(energy.sum(), 1e-300)
            found[n] = Instruments(z, z.T @ z, z.T @ own_drops[rows[n]], shares)
    return drops, found


def _without_ramps(series: Floats, scales: TimeScales, step_s: int) -> list[Floats]:
    """Split by scale. The day's slow ramps show in the fast scales too, and are taken out."""
    from scipy.ndimage import uniform_filter1d  # slow to load, and only calibration needs it

    width = 2 * (FOLLOWS_THE_DAY_S // step_s) + 1
    count = int(np.searchsorted(scales.lengths_s, FOLLOWS_THE_DAY_S))
    slow = scales.split(series)[count:]
    return scales.split(series - uniform_filter1d(series, width, 0, mode="nearest"))[:count] + slow


def _predicted_vars(inverter_q: Floats, powers: Sequence[Floats]) -> Floats:
    """(rows, S): each inverter's vars as its own and the feeder's powers predict them.

    A row is left out of its own prediction, or a short history would predict the noise too.
    """
    predicted = np.zeros_like(inverter_q)
    totals = np.array([power.sum(axis=1) for power in powers])
    for site in np.flatnonzero(inverter_q.any(axis=0)):
        known, q = np.r_[totals, [power[:, site] for power in powers]], inverter_q[:, site]
        gram = known @ known.T
        fitted = np.linalg.solve(gram + np.diag(1e-6 * np.diag(gram) + 1e-30), known)
        predicted[:, site] = (known @ q) @ fitted - (known * fitted).sum(axis=0) * q
    return predicted
