"""Finding spikes and flipped signs, without mistaking a kettle or a cloud for one."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kernelvar._grid.feeder import Site
from kernelvar._readings.estimates import PV_OVER_RATING, PV_STANDBY
from kernelvar._readings.findings import Finding, Findings
from kernelvar._readings.tracks import Track, Tracks, value_during
from shared._types import Flags

_HOUR_S, _DAY_S = 3600, 86_400
_APPLIANCE_KW = 25.0  # no household's own reading is a spike below this
_OVERSIZED = 10.0  # times the nominal load, on average
_NEGATIVE_KW = 0.1
_LONGEST_DAY_H = 17
# (seconds of data, how many times the usual peak is a spike). A short span has not seen every
# appliance yet. Measured homes reach about half of each factor.
_SPIKE_FACTORS = ((2 * _DAY_S, 6.0), (_DAY_S, 10.0), (6 * _HOUR_S, 35.0), (0, 75.0))


def screen_sites(sites: Sequence[Site], tracks: Sequence[Tracks], findings: Findings) -> None:
    """Take spikes out of `tracks` and turn flipped signs back."""
    kva = [site.inverter.kva if site.inverter else 0.0 for site in sites]
    floors = [
        max(_APPLIANCE_KW, PV_OVER_RATING * rating, 2 * (site.nominal_load_kw or 0.0))
        for site, rating in zip(sites, kva, strict=True)
    ]
    ids = [site.id for site in sites]
    for field in ("load_kw", "load_kvar", "net_kw", "net_kvar", "pv_kw", "q_kvar"):
        rated = field in ("pv_kw", "q_kvar")
        limits = spike_limits(tracks, field, floors)
        for name, own, rating, limit in zip(ids, tracks, kva, limits, strict=True):
            most = PV_OVER_RATING * rating if rated and rating else limit
            drop_spikes(own, field, most, name, Finding.SPIKE, findings)
    for site, own, rating in zip(sites, tracks, kva, strict=True):
        _turn_pv(site.id, own, rating, findings)
        generates = rating > 0 or any(track.value.any() for track in own.get("pv_kw", ()))
        _turn_load(site.id, own, generates, findings)
        _turn_net(site.id, own, generates, findings)
        if site.nominal_load_kw:
            most = max(_APPLIANCE_KW, _OVERSIZED * site.nominal_load_kw)
            if any(t.value.mean() > most for f in ("load_kw", "net_kw") for t in own.get(f, ())):
                findings.add(Finding.OVERSIZED, site.id)


def spike_limits(tracks: Sequence[Tracks], field: str, floors: Sequence[float]) -> list[float]:
    """For each site, the size from which a value is a spike: far above its peak and others'."""
    peaks = [max(map(_usual_peak, own.get(field, ())), default=np.nan) for own in tracks]
    if np.isnan(peaks).all():
        return list(floors)
    typical = float(np.nanmean(peaks))
    limits = []
    for own, peak, floor in zip(tracks, peaks, floors, strict=True):
        seen_s = max((len(track.time) * track.reach_s for track in own.get(field, ())), default=0)
        factor = next(factor for least_s, factor in _SPIKE_FACTORS if seen_s >= least_s)
        limits.append(max(floor, factor * min(max(peak, typical), 5 * peak)))
    return limits


def _usual_peak(track: Track) -> float:
    """The 99th percentile of size, unless spikes are so many that they make it."""
    count = len(track.value)
    ranks = [int(0.9 * (count - 1)), min(int(0.99 * count), count - 1 - min(3, count // 4))]
    high, peak = np.partition(np.abs(track.value), ranks)[ranks]
    return float(high if peak > 100 * max(high, 1.0) else peak)


def drop_spikes(
    own: Tracks, field: str, limit: float, name: str, finding: Finding, findings: Findings
) -> None:
    if field not in own:
        return
    kept = []
    for track in own.pop(field):
        spike = np.abs(track.value) > limit
        if spike.any():
            findings.add(finding, name, track.take(spike))
            track = track.take(~spike)
        if len(track.time):
            kept.append(track)
    if kept:
        own[field] = kept


def _negative_runs(track: Track, depth_kw: float) -> Flags:
    """The negative values, in those stretches without a positive one that go below -depth."""
    run = np.cumsum(track.value > 0)
    return np.isin(run, run[track.value < -depth_kw]) & (track.value < 0)


def _turned(track: Track, flipped: Flags) -> Track:
    return replace(track, value=np.where(flipped, -track.value, track.value))


def _hours_of_day(track: Track, chosen: Flags) -> int:
    return len(np.unique(track.time[chosen] % _DAY_S // _HOUR_S))


def _turn_pv(name: str, own: Tracks, kva: float, findings: Findings) -> None:
    for index, track in enumerate(own.get("pv_kw", ())):
        if track.value.min() < 0:
            depth = PV_STANDBY * kva or max(_NEGATIVE_KW, PV_STANDBY * np.abs(track.value).max())
            flipped = _negative_runs(track, depth)
            if flipped.any():
                findings.add(Finding.PV_FLIPPED, name, track.take(flipped))
                own["pv_kw"][index] = _turned(track, flipped)


def _turn_load(name: str, own: Tracks, generates: bool, findings: Findings) -> None:
    for index, track in enumerate(own.get("load_kw", ())):
        if track.value.min() >= -_NEGATIVE_KW:
            continue
        flipped = _negative_runs(track, _NEGATIVE_KW)
        if not generates and _hours_of_day(track, flipped) <= _LONGEST_DAY_H:
            findings.add(Finding.LOAD_NEGATIVE, name, track.take(flipped))
            continue
        findings.add(Finding.LOAD_FLIPPED, name, track.take(flipped))
        own["load_kw"][index] = _turned(track, flipped)
        for at, kvar in enumerate(own.get("load_kvar", ())):
            together = np.isin(kvar.time, track.time[flipped])
            if kvar.value[together].sum() < 0:
                own["load_kvar"][at] = _turned(kvar, together)


def _turn_net(name: str, own: Tracks, generates: bool, findings: Findings) -> None:
    for index, net in enumerate(own.get("net_kw", ())):
        exports = net.value < -_NEGATIVE_KW
        if not exports.any():
            continue
        pv = value_during(own.get("pv_kw", ()), net)
        known = ~np.isnan(pv)
        if generates and known.mean() > 0.5:
            # Load cannot be negative, so the right sign is the one that keeps it positive.
            as_sent = np.mean((pv + net.value)[known] < -_NEGATIVE_KW)
            turned = np.mean((pv - net.value)[known] < -_NEGATIVE_KW)
            flipped = as_sent > 0.25 and turned < as_sent / 4
        else:
            flipped = exports.mean() > 0.55 and _hours_of_day(net, exports) > _LONGEST_DAY_H
        if flipped:
            findings.add(Finding.NET_FLIPPED, name, net)
            own["net_kw"][index] = replace(net, value=-net.value)
            for at, kvar in enumerate(own.get("net_kvar", ())):
                if kvar.interval_s == net.interval_s:
                    own["net_kvar"][at] = replace(kvar, value=-kvar.value)


def vars_are_flipped(net_kvar: Track, own: Tracks, kvar_per_kw: float) -> bool:
    """Whether net_kvar + q is no load's reactive power, while net_kvar - q is."""
    load_kw = value_during(own.get("load_kw", ()), net_kvar)
    given = value_during(own.get("q_kvar", ()), net_kvar)
    known = ~np.isnan(load_kw + given) & (given != 0)
    if known.sum() < 10:
        return False
    unexplained = (net_kvar.value - kvar_per_kw * load_kw)[known]
    as_sent, turned = (np.abs(unexplained + sign * given[known]).mean() for sign in (1, -1))
    return bool(as_sent > 4 * turned and as_sent > np.abs(load_kw[known]).mean() / 2)
