"""Finding spikes and frozen values, without mistaking a kettle or a cloud for one."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from kernelvar._feeder import Feeder
from kernelvar._readings import SITE_VALUES
from kernelvar._snapshots.estimates import PV_OVER_RATING, ratings_kva
from kernelvar._snapshots.notes import Note, Notes
from kernelvar._snapshots.plausibility import (
    PlausibleRange,
    PlausibleRanges,
    base_load_kw,
    longest_hold_s,
)
from kernelvar._snapshots.signs import correct_signs
from kernelvar._snapshots.tracks import DAY_S, HOUR_S, Track, Tracks
from shared._types import Flags

_APPLIANCE_KW = 25.0  # no household's own reading is a spike below this
_OVERSIZED = 10.0  # times the nominal load, for most of the time
_CLIPPED = {"pv_kw": 0.98, "load_kw": 1.0}  # the share of its highest that is read at a limit
# (seconds of data, how many times the usual peak is a spike). A short span has not seen every
# appliance yet. Measured homes reach about half of each factor.
_SPIKE_FACTORS = ((2 * DAY_S, 6.0), (DAY_S, 10.0), (6 * HOUR_S, 35.0), (0, 75.0))


def remove_bad_data(
    feeder: Feeder, tracks: Sequence[Tracks], ranges: PlausibleRanges, notes: Notes
) -> None:
    """Take spikes and frozen values out of `tracks`, turn flipped signs back, narrow `ranges`."""
    sites, kva = feeder.sites, ratings_kva(feeder).tolist()
    floors = [
        max(_APPLIANCE_KW, PV_OVER_RATING * rating, 2 * (site.nominal_load_kw or 0.0))
        for site, rating in zip(sites, kva, strict=True)
    ]
    for site, own in zip(sites, tracks, strict=True):
        most = max(_APPLIANCE_KW, _OVERSIZED * (site.nominal_load_kw or math.inf))
        if any(
            np.mean(t.value > most) > 0.5 for f in ("load_kw", "net_kw") for t in own.get(f, ())
        ):
            notes.add(Note.OVERSIZED, site.id)
    for field in SITE_VALUES:
        rated, known = field in ("pv_kw", "q_kvar"), ranges[field]
        limits = spike_limits(tracks, field, floors, [known[site.id] for site in sites])
        for site, own, rating, limit in zip(sites, tracks, kva, limits, strict=True):
            bounds = known[site.id] if rated and rating else known[site.id]._replace(most=limit)
            known[site.id] = drop_faulty(own, field, bounds, site.id, notes)
    for site, own, rating in zip(sites, tracks, kva, strict=True):
        correct_signs(site.id, own, rating, notes)


def spike_limits(
    tracks: Sequence[Tracks], field: str, floors: Sequence[float], ranges: Sequence[PlausibleRange]
) -> list[float]:
    """Each meter's spike size in kW or kvar: max(floor, f min(max(peak, mean peak), 5 peak)).

    f is from `_SPIKE_FACTORS`, and each meter's range caps the result.
    """
    peaks = [
        max((_usual_peak(track, bounds) for track in own.get(field, ())), default=np.nan)
        for own, bounds in zip(tracks, ranges, strict=True)
    ]
    typical = 0.0 if np.isnan(peaks).all() else float(np.nanmean(peaks))
    limits = []
    for own, peak, floor, bounds in zip(tracks, peaks, floors, ranges, strict=True):
        seen_s = max((len(track.time) * track.reach_s for track in own.get(field, ())), default=0)
        factor = next(factor for least_s, factor in _SPIKE_FACTORS if seen_s >= least_s)
        usual = max(floor, factor * min(max(peak, typical), 5 * peak)) if seen_s else math.inf
        limits.append(min(usual, float(bounds.most)))
    return limits


def _usual_peak(track: Track, physical: PlausibleRange) -> float:
    """The 99th percentile of size, unless spikes are so many that they make it."""
    size, impossible = np.abs(track.value), physical.spikes(track.value)
    if impossible.sum() > 1:
        # A meter that sends watts has small readings too, which must not set its usual peak.
        hour = (track.time - track.time[0]) // HOUR_S
        size = size[(np.bincount(hour, impossible) <= 0.1 * np.bincount(hour))[hour]]
    if not (count := len(size)):
        return 0.0
    ranks = [int(0.9 * (count - 1)), min(int(0.99 * count), count - 1 - min(3, count // 4))]
    high, peak = np.partition(size, ranks)[ranks]
    return float(high if peak > 100 * max(high, 1.0) else peak)


def drop_faulty(
    own: Tracks, field: str, bounds: PlausibleRange, name: str, notes: Notes
) -> PlausibleRange:
    """Take out spikes and frozen values. The range returned has the meter's hold time."""

    def drop(faulty: Callable[[Track], Flags], note: Note) -> None:
        for track in own.pop(field, ()):
            if (found := faulty(track)).any():
                notes.add(note, name, track.take(found))
                track = track.take(~found)
            if len(track.time):
                own.setdefault(field, []).append(track)

    is_flow = field == "flow_kw"
    spike, frozen = (Note.FLOW_SPIKE, Note.FLOW_FROZEN) if is_flow else (Note.SPIKE, Note.FROZEN)
    drop(lambda t: bounds.spikes(t.value), spike)
    if field == "q_kvar" or field not in own:
        return bounds
    if field in _CLIPPED:
        highest = max(float(track.value.max()) for track in own[field])
        bounds = bounds._replace(clipped=_CLIPPED[field] * highest)
    if field != "pv_kw" and not is_flow:
        bounds = bounds._replace(quiet=max(float(bounds.quiet), *map(base_load_kw, own[field])))
    bounds = bounds._replace(hold_s=longest_hold_s(own[field], bounds))
    if any(np.count_nonzero(t.value[1:] == t.value[:-1]) for t in own[field]):
        drop(lambda t: bounds.frozen(t.time, t.value), frozen)
    return bounds
