"""Finding spikes and frozen values, without mistaking a kettle or a cloud for one."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from kernelvar._feeder import Site
from kernelvar._readings import SITE_VALUES
from kernelvar._snapshots.estimates import PV_OVER_RATING
from kernelvar._snapshots.notes import Note, Notes
from kernelvar._snapshots.plausibility import (
    PlausibleRange,
    PlausibleRanges,
    base_load_kw,
    longest_hold_s,
)
from kernelvar._snapshots.signs import correct_signs
from kernelvar._snapshots.tracks import Track, Tracks
from shared._types import Flags

_HOUR_S, _DAY_S = 3600, 86_400
_APPLIANCE_KW = 25.0  # no household's own reading is a spike below this
_OVERSIZED = 10.0  # times the nominal load, for most of the time
_CLIPPED = 0.98  # of a roof's highest output
# (seconds of data, how many times the usual peak is a spike). A short span has not seen every
# appliance yet. Measured homes reach about half of each factor.
_SPIKE_FACTORS = ((2 * _DAY_S, 6.0), (_DAY_S, 10.0), (6 * _HOUR_S, 35.0), (0, 75.0))


def remove_bad_data(
    sites: Sequence[Site], tracks: Sequence[Tracks], ranges: PlausibleRanges, notes: Notes
) -> None:
    """Take spikes and frozen values out of `tracks`, turn flipped signs back, narrow `ranges`."""
    kva = [site.inverter.kva if site.inverter else 0.0 for site in sites]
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
            plausible = known[site.id] if rated and rating else known[site.id]._replace(most=limit)
            known[site.id] = drop_faulty(own, field, plausible, site.id, notes)
    for site, own, rating in zip(sites, tracks, kva, strict=True):
        correct_signs(site.id, own, rating, notes)


def spike_limits(
    tracks: Sequence[Tracks],
    field: str,
    floors: Sequence[float],
    physical: Sequence[PlausibleRange],
) -> list[float]:
    """For each meter, the size from which a value is a spike: far above its peak and others'."""
    peaks = [
        max((_usual_peak(track, plausible) for track in own.get(field, ())), default=np.nan)
        for own, plausible in zip(tracks, physical, strict=True)
    ]
    typical = 0.0 if np.isnan(peaks).all() else float(np.nanmean(peaks))
    limits = []
    for own, peak, floor, plausible in zip(tracks, peaks, floors, physical, strict=True):
        seen_s = max((len(track.time) * track.reach_s for track in own.get(field, ())), default=0)
        factor = next(factor for least_s, factor in _SPIKE_FACTORS if seen_s >= least_s)
        usual = max(floor, factor * min(max(peak, typical), 5 * peak)) if seen_s else math.inf
        limits.append(min(usual, float(plausible.most)))
    return limits


def _usual_peak(track: Track, physical: PlausibleRange) -> float:
    """The 99th percentile of size, unless spikes are so many that they make it."""
    size, impossible = np.abs(track.value), physical.spikes(track.value)
    if impossible.sum() > 1:
        # A meter that sends watts has small readings too, which must not set its usual peak.
        hour = (track.time - track.time[0]) // _HOUR_S
        size = size[(np.bincount(hour, impossible) <= 0.1 * np.bincount(hour))[hour]]
    if not (count := len(size)):
        return 0.0
    ranks = [int(0.9 * (count - 1)), min(int(0.99 * count), count - 1 - min(3, count // 4))]
    high, peak = np.partition(size, ranks)[ranks]
    return float(high if peak > 100 * max(high, 1.0) else peak)


def drop_faulty(
    own: Tracks, field: str, plausible: PlausibleRange, name: str, notes: Notes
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
    drop(lambda t: plausible.spikes(t.value), Note.FLOW_SPIKE if is_flow else Note.SPIKE)
    if field == "q_kvar" or field not in own:
        return plausible
    if field == "pv_kw":
        plausible = plausible._replace(
            clipped=_CLIPPED * max(float(t.value.max()) for t in own[field])
        )
    elif not is_flow:
        plausible = plausible._replace(
            quiet=max(float(plausible.quiet), *map(base_load_kw, own[field]))
        )
    if field == "load_kw":  # one that is held at a limit reads exactly its highest
        plausible = plausible._replace(clipped=max(float(t.value.max()) for t in own[field]))
    plausible = plausible._replace(hold_s=longest_hold_s(own[field], plausible))
    if any(np.count_nonzero(t.value[1:] == t.value[:-1]) for t in own[field]):
        drop(
            lambda t: plausible.frozen(t.time, t.value),
            Note.FLOW_FROZEN if is_flow else Note.FROZEN,
        )
    return plausible
