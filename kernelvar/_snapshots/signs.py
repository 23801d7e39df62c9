"""Finding flipped signs, and turning them back."""

from dataclasses import replace

import numpy as np

from kernelvar._snapshots.estimates import PV_STANDBY
from kernelvar._snapshots.notes import Note, Notes
from kernelvar._snapshots.plausibility import NEGATIVE_KW
from kernelvar._snapshots.tracks import DAY_S, HOUR_S, Track, Tracks, value_during
from shared._types import Flags, Floats

_LONGEST_DAY_H = 17


def correct_signs(name: str, own: Tracks, kva: float, notes: Notes) -> None:
    _turn_pv(name, own, kva, notes)
    generates = kva > 0 or any(track.value.any() for track in own.get("pv_kw", ()))
    _turn_load(name, own, generates, notes)
    _turn_net(name, own, generates, notes)


def looks_flipped(flow_kw: Floats, summed_kw: Floats) -> Flags:
    """|flow + sum| < 0.3 |flow - sum|: a line's meter reads the opposite of its sites' sum."""
    return np.asarray(np.abs(flow_kw + summed_kw) < 0.3 * np.abs(flow_kw - summed_kw))


def _negative_runs(track: Track, depth_kw: float) -> Flags:
    """The negative values, in those stretches without a positive one that go below -depth."""
    run = np.cumsum(track.value > 0)
    return np.isin(run, run[track.value < -depth_kw]) & (track.value < 0)


def _turned(track: Track, flipped: Flags) -> Track:
    return replace(track, value=np.where(flipped, -track.value, track.value))


def _hours_of_day(track: Track, chosen: Flags) -> int:
    return len(np.unique(track.time[chosen] % DAY_S // HOUR_S))


def _turn_pv(name: str, own: Tracks, kva: float, notes: Notes) -> None:
    for index, track in enumerate(own.get("pv_kw", ())):
        if track.value.min() < 0:
            depth = PV_STANDBY * kva or max(NEGATIVE_KW, PV_STANDBY * np.abs(track.value).max())
            flipped = _negative_runs(track, depth)
            if flipped.any():
                notes.add(Note.PV_FLIPPED, name, track.take(flipped))
                own["pv_kw"][index] = _turned(track, flipped)


def _turn_load(name: str, own: Tracks, generates: bool, notes: Notes) -> None:
    for index, track in enumerate(own.get("load_kw", ())):
        if track.value.min() >= -NEGATIVE_KW:
            continue
        flipped = _negative_runs(track, NEGATIVE_KW)
        if not generates and _hours_of_day(track, flipped) <= _LONGEST_DAY_H:
            notes.add(Note.LOAD_NEGATIVE, name, track.take(flipped))
            continue
        notes.add(Note.LOAD_FLIPPED, name, track.take(flipped))
        own["load_kw"][index] = _turned(track, flipped)
        for at, kvar in enumerate(own.get("load_kvar", ())):
            together = np.isin(kvar.time, track.time[flipped])
            if kvar.value[together].sum() < 0:
                own["load_kvar"][at] = _turned(kvar, together)


def _turn_net(name: str, own: Tracks, generates: bool, notes: Notes) -> None:
    for index, net in enumerate(own.get("net_kw", ())):
        exports = net.value < -NEGATIVE_KW
        if not exports.any():
            continue
        pv = value_during(own.get("pv_kw", ()), net)
        known = ~np.isnan(pv)
        if generates and known.mean() > 0.5:
            # Load cannot be negative, so the right sign is the one that keeps it positive.
            as_sent = np.mean((pv + net.value)[known] < -NEGATIVE_KW)
            turned = np.mean((pv - net.value)[known] < -NEGATIVE_KW)
            flipped = as_sent > 0.25 and turned < as_sent / 4
        else:
            flipped = exports.mean() > 0.55 and _hours_of_day(net, exports) > _LONGEST_DAY_H
        if flipped:
            notes.add(Note.NET_FLIPPED, name, net)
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
