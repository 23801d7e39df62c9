"""What each meter may read. A design learns it, and holds live readings to the same."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kernelvar._feeder import Feeder, edges, walk
from kernelvar._grid import flow_shares
from kernelvar._readings import SITE_VALUES, Seconds
from kernelvar._snapshots import estimates
from kernelvar._snapshots.tracks import Track
from shared._types import Flags, Floats

NEGATIVE_KW = 0.1
STILL_KW = 1.0  # a standby draw may be the same for ever
_NOMINAL_LOADS = 30.0  # midway between a true load and one in watts
_LEAST_CEILING_KW = 100.0
_FROZEN_READINGS = 8
_FROZEN_S = 900
_LONGEST_HOLD_S = 6000  # live readings are kept for two hours
_CHANGES_SEEN = 20


class PlausibleRange(NamedTuple):
    """Of one quantity at one meter, in kW or kvar. Live, each part has a value for each reading."""

    most: float | Floats  # a larger size is a spike
    least: float | Floats = -math.inf  # a lower value has the wrong sign
    hold_s: float | Floats = math.inf  # a value that lasts longer is frozen,
    quiet: float | Floats = STILL_KW  # unless it is no larger than this,
    clipped: float | Floats = math.inf  # or at least this, as PV at its limit

    def spikes(self, value: Floats) -> Flags:
        return np.abs(value) > self.most

    def frozen(self, time: Seconds, value: Floats, first: Flags | bool = False) -> Flags:
        """For readings in time order. `first` marks where another meter's begin."""
        index, moved = np.arange(len(value)), (np.diff(value, prepend=np.nan) != 0) | first
        start = np.maximum.accumulate(np.where(moved, index, 0))
        lasts = (index - start >= _FROZEN_READINGS - 1) & (time - time[start] > self.hold_s)
        return np.asarray(lasts & (np.abs(value) > self.quiet) & (value < self.clipped))


PlausibleRanges = dict[str, dict[str, PlausibleRange]]  # by quantity, then by site or line


def base_load_kw(track: Track) -> float:
    """min(1.5 x 10th percentile, median) of size: up to it, a load may rightly stand still."""
    low, middle = np.quantile(
        np.abs(track.value[np.diff(track.value, prepend=np.nan) != 0]), [0.1, 0.5]
    )
    return float(min(1.5 * low, middle))


def longest_hold_s(tracks: Sequence[Track], bounds: PlausibleRange) -> float:
    """Three times the meter's own long holds. A meter that has seldom moved never freezes."""
    longest = 0.0 if tracks else math.inf
    for track in tracks:
        starts = np.flatnonzero(np.diff(track.value, prepend=np.nan))
        if len(starts) < _CHANGES_SEEN:
            return math.inf
        level = track.value[starts]
        counts = np.diff(starts, append=len(track.time))
        counts = counts[(np.abs(level) > bounds.quiet) & (level < bounds.clipped) & (counts > 1)]
        if len(counts) >= 3:
            longest = max(longest, 3.0 * np.partition(counts, -3)[-3] * track.reach_s)
    return max(float(longest), _FROZEN_S) if longest <= _LONGEST_HOLD_S else math.inf


def physical_ranges(feeder: Feeder) -> PlausibleRanges:
    """What the feeder file alone allows, however long a meter has read more."""
    ids, kva = [site.id for site in feeder.sites], estimates.ratings_kva(feeder)
    ceiling = _NOMINAL_LOADS * estimates.nominal_loads_kw(feeder)
    if np.isnan(ceiling).any():
        ceiling = np.where(np.isnan(ceiling), _short_circuit_kva(feeder), ceiling)
    ceiling = np.maximum(ceiling, np.maximum(3 * kva, _LEAST_CEILING_KW))
    ranges: PlausibleRanges = {field: {} for field in SITE_VALUES}
    for site, most, rating in zip(ids, ceiling.tolist(), kva.tolist(), strict=True):
        for field in SITE_VALUES:
            ranges[field][site] = PlausibleRange(most)
        ranges["load_kw"][site] = PlausibleRange(most, -NEGATIVE_KW)
        if rating:
            most, standby = estimates.PV_OVER_RATING * rating, estimates.PV_STANDBY * rating
            ranges["pv_kw"][site] = PlausibleRange(most, -standby, quiet=max(standby, STILL_KW))
            ranges["q_kvar"][site] = PlausibleRange(most)
    shares = np.abs(flow_shares(feeder, feeder.flow_meters))
    ranges["flow_kw"] = {
        line: PlausibleRange(float(row[row > 0] @ ceiling[row > 0]) or math.inf)
        for line, row in zip(feeder.flow_meters, shares, strict=True)
    }
    return ranges


def _short_circuit_kva(feeder: Feeder) -> Floats:
    """(S,): 1000 kV^2 / |Z_ohm| from the source, twice what a site could draw; inf if unknown."""
    if feeder.network is not None or feeder.base_kv is None:
        return np.full(len(feeder.sites), np.inf)
    ohms = {line.id: complex(line.r_ohm, line.x_ohm) for line in feeder.lines}
    path: dict[str, complex] = {}
    for bus, step in walk(feeder.source.bus, edges(feeder)).items():
        path[bus] = path[step[0]] + ohms[step[1].id] if step else 0j
    size = np.abs([path[site.bus] for site in feeder.sites])
    return np.asarray(1000 * feeder.base_kv**2 / np.maximum(size, 1e-9))
