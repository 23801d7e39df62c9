"""Each meter's series of each quantity, and load recovered from net meters."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kernelvar._readings import Rows, Seconds
from shared._types import Flags, Floats, Indices

MINUTE_S, HOUR_S, DAY_S = 60, 3600, 86_400
SLOWEST_METER_S = HOUR_S


@dataclass(frozen=True, eq=False)
class Track:
    """One quantity from one source, in time order: instants, or means over `interval_s`."""

    time: Seconds
    value: Floats
    interval_s: int  # whole minutes; 0 for instants and for means over a minute or less

    def take(self, rows: Flags) -> "Track":
        return Track(self.time[rows], self.value[rows], self.interval_s)

    @cached_property
    def reach_s(self) -> int:
        """How long a value stands for: its interval, else the meter's usual spacing."""
        if self.interval_s or len(self.time) < 3:
            return self.interval_s or MINUTE_S
        spacing = np.diff(self.time)
        if 4 * np.count_nonzero(spacing < 1.5 * MINUTE_S) >= len(spacing):
            return MINUTE_S
        # A low quantile, since lost readings only lengthen the spacing.
        usual = int(np.partition(spacing, len(spacing) // 4)[len(spacing) // 4])
        return MINUTE_S if usual > SLOWEST_METER_S + 30 else (usual + 30) // MINUTE_S * MINUTE_S

    @cached_property
    def minute(self) -> Seconds:
        """The minute, since the epoch, in which each value starts."""
        return (self.time + (MINUTE_S // 2 if self.interval_s else 0)) // MINUTE_S

    def during(self, other: "Track") -> Floats:
        """This track's value at each of `other`'s instants or intervals; NaN where it has none."""
        if other.interval_s > self.reach_s:
            return self._mean_during(other)
        moments = other.time + other.interval_s // 2
        before = np.searchsorted(self.time, moments, side="right") - 1
        age = moments - self.time[before]
        value = np.where((before >= 0) & (age < self.reach_s), self.value[before], np.nan)
        if self.interval_s:
            return value
        # An agent measures just before it writes, so its next report tells what was in force.
        following = self.next_within(other, MINUTE_S)
        return np.where(np.isnan(following), value, following)

    def next_within(self, other: "Track", wait_s: float) -> Floats:
        """The first value at or less than `wait_s` after each of `other`'s times, or NaN."""
        after = np.searchsorted(self.time, other.time).clip(max=len(self.time) - 1)
        wait = self.time[after] - other.time
        return np.where((wait >= 0) & (wait < wait_s), self.value[after], np.nan)

    def _mean_during(self, other: "Track") -> Floats:
        first = np.searchsorted(self.time, other.time)
        last = np.searchsorted(self.time, other.time + other.interval_s)
        total = np.concatenate([[0.0], np.cumsum(self.value)])
        spacing = float(np.median(np.diff(self.time))) if len(self.time) > 1 else 0.0
        count = last - first
        enough = count * (self.interval_s or min(spacing, self.reach_s)) >= other.interval_s / 2
        return np.where(enough, (total[last] - total[first]) / np.maximum(count, 1), np.nan)


Tracks = dict[str, list[Track]]  # by quantity, the most trusted first


def first_known(candidates: Iterable[Floats], count: int) -> Floats:
    """(count,): at each place, the first value that is not NaN."""
    value = np.full(count, np.nan)
    for candidate in candidates:
        np.copyto(value, candidate, where=np.isnan(value))
    return value


def split_tracks(rows: Rows, ids: Sequence[str]) -> list[Tracks]:
    """The tracks of each of `ids`, finest first. Rows of other names are left out."""
    tracks: list[Tracks] = [{} for _ in ids]
    for column, chosen in rows_by_name(rows, ids):
        time, interval = rows.time[chosen], rows.interval[chosen]
        groups: list[tuple[int, Flags | slice]] = [(0, slice(None))]
        if interval.max() >= 1.5 * MINUTE_S:
            minutes = np.where(interval < 1.5 * MINUTE_S, 0, (interval + 30) // MINUTE_S)
            groups = [(int(each) * MINUTE_S, minutes == each) for each in np.unique(minutes)]
        for field, values in rows.values.items():
            value = values[chosen]
            for interval_s, members in groups:
                track = Track(time[members], value[members], interval_s)
                absent = np.isnan(track.value)
                if not absent.all():
                    track = track.take(~absent) if absent.any() else track
                    tracks[column].setdefault(field, []).append(track)
    return tracks


def rows_by_name(rows: Rows, ids: Sequence[str]) -> Iterator[tuple[int, Indices]]:
    position = {name: index for index, name in enumerate(ids)}
    order = np.argsort(rows.code, kind="stable")
    edges = np.concatenate([[0], np.cumsum(np.bincount(rows.code, minlength=len(rows.names)))])
    for code, name in enumerate(rows.names):
        if name in position and edges[code + 1] > edges[code]:
            yield position[name], order[edges[code] : edges[code + 1]]


def value_during(sources: Sequence[Track], track: Track) -> Floats:
    """The first of `sources` that has a value, at each of `track`'s readings."""
    return first_known((source.during(track) for source in sources), len(track.time))


def behind_meter(net: Track, generation: Sequence[Track]) -> Track:
    """load = net + generation, in kW or kvar. Readings without the latter are left out."""
    load = replace(net, value=net.value + value_during(generation, net))
    return load.take(~np.isnan(load.value))


def reactive_behind_meter(net: Track, injected: Sequence[Track]) -> Track:
    """As `behind_meter`, but an inverter that never reports vars is taken to give none."""
    return behind_meter(net, injected) if injected else net
