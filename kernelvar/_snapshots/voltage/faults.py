"""Finding one sensor's zeros, spikes, wrong base and frozen values.

A faulty voltage is left out and never mended: a rule would get it as the sensor gives it.
"""

import numpy as np
from scipy.ndimage import median_filter

from kernelvar._snapshots.notes import Note, Notes
from kernelvar._snapshots.tracks import Track
from shared._types import Flags, Floats

DEAD_PU = 0.05
POSSIBLE_PU = (0.8, 1.2)
_LASTING_PU = (0.88, 1.12)  # inverters disconnect about here, so no feeder stays outside
_VOLTS = 50.0
_SPIKE_SHARE = 0.05
_NEW_BASE_SHARE = 0.08  # a lasting step of this size is no tap change
_FROZEN_READINGS = 8
_FROZEN_S = 600
_FROZEN_S_PER_PU = 2.5e6  # of resolution: three hours more for whole volts at 230 V
_FROZEN_UNSEEN_S = 3600  # where too few steps show the resolution
_LONGEST_HOLD_S = 7200


def sound_readings(track: Track, sensor: str, steady_pu: float | None, notes: Notes) -> Track:
    """`track` without its faults. A sensor that only ever reads `steady_pu` is not frozen."""

    def without(track: Track, faulty: Flags, note: Note, name: str = sensor) -> Track:
        if not faulty.any():
            return track
        notes.add(note, name, track.take(faulty))
        return track.take(~faulty)

    track = without(track, track.value < DEAD_PU, Note.VOLTAGE_ZERO)
    track = without(track, _spikes(track.value), Note.VOLTAGE_SPIKE)
    wrong = _off_base(track.value)
    if wrong.any():
        level = np.median(track.value[wrong])
        note = Note.VOLTS_AS_PU if level > _VOLTS else Note.VOLTAGE_BASE
        track = without(track, wrong, note, f"{sensor}, which reads {level:.3g}")
    if steady_pu is not None and np.allclose(track.value, steady_pu, rtol=0, atol=1e-4):
        return track
    return without(track, _frozen(track), Note.VOLTAGE_FROZEN)


def _relative_steps(value: Floats) -> Floats:
    return np.abs(np.diff(value)) / np.minimum(value[1:], value[:-1])


def _spikes(value: Floats) -> Flags:
    """(N,): |v / median of 5 - 1| > 8 x its 90th percentile, held to between 5 and 10 %."""
    if len(value) < 3 or _relative_steps(value).max() < _SPIKE_SHARE:
        return np.zeros(len(value), dtype=bool)
    departure = np.abs(value / median_filter(value, 5, mode="mirror") - 1)
    usual = np.quantile(departure, 0.9, method="lower")
    return np.asarray(departure > np.clip(8 * usual, _SPIKE_SHARE, 2 * _SPIKE_SHARE))


def _off_base(value: Floats) -> Flags:
    """Impossible values, and whole stretches between large steps that are at no feeder's level."""
    if not len(value) or _LASTING_PU[0] <= value.min() <= value.max() <= _LASTING_PU[1]:
        return np.zeros(len(value), dtype=bool)
    stretch = np.concatenate([[0], np.cumsum(_relative_steps(value) > _NEW_BASE_SHARE)])
    level = (np.bincount(stretch, value) / np.bincount(stretch))[stretch]
    return np.asarray((level != level.clip(*_LASTING_PU)) | (value != value.clip(*POSSIBLE_PU)))


def _frozen(track: Track) -> Flags:
    """The repeats of a value that lasts longer than the sensor's resolution and polling explain."""
    steps = np.abs(np.diff(track.value))
    if np.count_nonzero(steps == 0) < _FROZEN_READINGS - 1:
        return np.zeros(len(track.time), dtype=bool)
    starts = np.concatenate([[0], np.flatnonzero(steps) + 1])
    counts = np.diff(starts, append=len(track.time))
    # By count, since an inverter may wake to the value that it fell asleep with.
    lasts_s = counts * float(np.median(np.diff(track.time)))
    limit_s: float = _FROZEN_UNSEEN_S
    if len(starts) > 5:
        limit_s = _FROZEN_S + _FROZEN_S_PER_PU * min(steps[steps > 0].min(), 0.01)
    if len(starts) > 10:  # some loggers always hold a value until they next poll the sensor
        limit_s = max(limit_s, min(3 * np.sort(lasts_s)[-10], _LONGEST_HOLD_S))
    frozen = ((counts >= _FROZEN_READINGS) & (lasts_s > limit_s)).repeat(counts)
    frozen[starts] = False
    return np.asarray(frozen)
