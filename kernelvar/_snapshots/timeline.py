"""The times of the snapshots, and each track's place on them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Self

import numpy as np

from kernelvar._readings import Seconds
from kernelvar._snapshots.tracks import MINUTE_S, SLOWEST_METER_S, Track
from shared._types import Flags, Floats, Indices


@dataclass(frozen=True, eq=False)
class Timeline:
    """The steps that some reading speaks for."""

    step_s: int
    steps: Seconds  # (T,) counted from the epoch

    @classmethod
    def covering(cls, tracks: Sequence[Track], end: datetime | None) -> Self:
        """The longest step, of a minute to an hour, on which every reading starts and ends."""
        if not tracks:
            return cls(MINUTE_S, np.zeros(0, dtype=np.int64))
        minutes = 60
        for track in tracks:
            if track.interval_s or len(track.time) > 2:
                minutes = math.gcd(minutes, track.reach_s // MINUTE_S)
            if minutes > 1:
                minutes = math.gcd(minutes, int(np.gcd.reduce(track.minute)))
        if all(not track.interval_s and len(track.time) <= 2 for track in tracks):
            minutes = 1
        step_s = minutes * MINUTE_S
        first = min(int(track.minute[0]) for track in tracks) // minutes
        last = max(int(t.minute[-1]) + t.reach_s // MINUTE_S for t in tracks) // minutes
        spoken = np.zeros(last - first + 1, dtype=bool)
        for track in tracks:
            spoken[_steps(track, step_s, track.reach_s) - first] = True
        steps = np.flatnonzero(spoken) + first
        return cls(step_s, steps if end is None else steps[steps * step_s < end.timestamp()])

    def __len__(self) -> int:
        return len(self.steps)

    @property
    def seconds(self) -> Seconds:
        return self.steps * self.step_s

    def _find(self, steps: Seconds) -> tuple[Indices, Flags]:
        if self.steps[-1] - self.steps[0] == len(self) - 1:
            index = (steps - self.steps[0]).clip(0, len(self) - 1)
        else:
            index = np.searchsorted(self.steps, steps).clip(max=len(self) - 1)
        return index, self.steps[index] == steps

    def spread(self, track: Track) -> tuple[Indices, Indices]:
        """Pairs of a snapshot and a reading of `track` that gives its value."""
        index, found = self._find(_steps(track, self.step_s, track.interval_s))
        reading = np.arange(len(track.time)).repeat(max(track.interval_s // self.step_s, 1))
        return index[found], reading[found]

    def values(self, track: Track) -> Floats:
        """(T,): the mean of the track's values at each snapshot, NaN where it has none."""
        if self._is_complete(track):
            return track.value
        index, reading = self.spread(track)
        count = np.bincount(index, minlength=len(self))
        total = np.bincount(index, track.value[reading], minlength=len(self))
        return np.where(count > 0, total / np.maximum(count, 1), np.nan)

    def reached(self, track: Track) -> Flags:
        """(T,): where the track has a value, or is between two readings of a slower meter."""
        if track.interval_s > SLOWEST_METER_S:  # a mean over hours says little of any one time
            return np.zeros(len(self), dtype=bool)
        if self._is_complete(track):
            return np.ones(len(self), dtype=bool)
        index, found = self._find(_steps(track, self.step_s, track.reach_s))
        reached = np.zeros(len(self), dtype=bool)
        reached[index[found]] = True
        return reached

    def _is_complete(self, track: Track) -> bool:
        return (
            len(track.time) == len(self)
            and track.interval_s <= self.step_s
            and np.array_equal(track.time, self.seconds)
        )


def _steps(track: Track, step_s: int, length_s: int) -> Seconds:
    """The steps in `length_s` from each reading."""
    first = track.minute if step_s == MINUTE_S else track.minute // (step_s // MINUTE_S)
    if length_s <= step_s:
        return first
    return (first[:, None] + np.arange(length_s // step_s)).ravel()
