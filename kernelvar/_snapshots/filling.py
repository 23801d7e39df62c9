"""Estimates for the snapshots that a meter missed."""

import numpy as np

from kernelvar._readings import Seconds
from kernelvar._snapshots.tracks import DAY_S
from shared._types import Floats, Indices

_PROFILE_BIN_S = 1800
_NEIGHBOUR_COUNTS_S, _NEIGHBOUR_FADES_S = 1800, 3600


def fill(values: Floats, seconds: Seconds, guide: Floats | None = None) -> Floats:
    """`values` (T,) with each NaN estimated. At least one value must be known.

    estimate = guide + w interp(values - guide), in the unit of `values`. w falls from 1 to 0 as
    the nearest reading goes from 30 to 90 minutes away. Without a `guide` (T,), it is
    w interp(values) + (1 - w) the series' own mean at that time of day.
    """
    absent = np.isnan(values)
    if not absent.any():
        return values
    known_s, absent_s = seconds[~absent], seconds[absent]
    after = np.searchsorted(known_s, absent_s).clip(max=len(known_s) - 1)
    before = (after - 1).clip(min=0)
    distance = np.minimum(np.abs(known_s[after] - absent_s), np.abs(known_s[before] - absent_s))
    trust = (1 - (distance - _NEIGHBOUR_COUNTS_S) / _NEIGHBOUR_FADES_S).clip(0, 1)
    filled = values.copy()
    if guide is None:
        filled[absent] = np.interp(absent_s, known_s, values[~absent])
        if trust.min() < 1:
            usual = _daily_profile(values[~absent], known_s, absent_s)
            filled[absent] = trust * filled[absent] + (1 - trust) * usual
    else:
        difference = np.interp(absent_s, known_s, (values - guide)[~absent])
        filled[absent] = guide[absent] + trust * difference
    return filled


def fill_in_proportion(values: Floats, seconds: Seconds, shape: Floats, ratio: float) -> Floats:
    """`fill`, guided by k `shape` (T,): k = sum(values) / sum|shape| where known, or `ratio`."""
    known = ~np.isnan(values)
    if known.all():
        return values
    # A little weight on `ratio` keeps a few readings at dawn from setting the scale of noon.
    prior = 0.1 * np.abs(shape).max()
    total = np.abs(shape[known]).sum() + prior
    scale = (values[known].sum() + ratio * prior) / total if total > 0 else ratio
    return fill(values, seconds, scale * shape) if known.any() else ratio * shape


def interval_means(values: Floats, snapshot: Indices, reading: Indices) -> Floats:
    """For each pair of `Timeline.spread`, the mean of `values` over that reading's snapshots."""
    count = np.maximum(np.bincount(reading), 1)
    return (np.bincount(reading, values[snapshot]) / count)[reading]


def _daily_profile(values: Floats, seconds: Seconds, wanted_s: Seconds) -> Floats:
    slot = seconds % DAY_S // _PROFILE_BIN_S
    count = np.bincount(slot)
    seen = np.flatnonzero(count)
    mean = np.bincount(slot, values)[seen] / count[seen]
    return np.interp(wanted_s, (seen + 0.5) * _PROFILE_BIN_S, mean, period=DAY_S)
