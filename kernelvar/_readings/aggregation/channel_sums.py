"""One value for a site from those of its meters, phases and registers."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np

from kernelvar._readings.limits import LONGEST_INTERVAL_S
from kernelvar._readings.table import Seconds
from shared._types import Flags, Floats, Indices

_KEY_WIDTH = LONGEST_INTERVAL_S + 1
_LONGEST_COMMON_S = 3600
_LONGEST_PAUSE_S = 20 * 3600  # of import, on a summer's day


def time_keys(time: Seconds, interval: Seconds) -> Seconds:
    """Numbers that sort as (time, interval) do."""
    return time * _KEY_WIDTH + interval


@dataclass(frozen=True, eq=False)
class Term:
    """The values of one meter's channel. `keys` are `time_keys`, and ascend."""

    meter: str
    channel: str
    keys: Seconds
    values: Floats

    @property
    def is_export(self) -> bool:
        return self.channel.startswith("export")

    @cached_property
    def _spans(self) -> tuple[Seconds, Seconds]:
        time, interval = np.divmod(self.keys, _KEY_WIDTH)
        return time, np.maximum.accumulate(time + np.maximum(interval, 1))

    def overlaps(self, time: Seconds, interval: Seconds, *, holding: bool = False) -> Flags:
        """Which intervals share time with a reading. Instants may be `holding` to the next."""
        starts, ends = self._spans
        if holding and len(starts) > 1 and not interval.any():
            ends = starts + int(np.median(np.diff(starts)))
        last = np.searchsorted(starts, time + np.maximum(interval, 1)) - 1
        return np.asarray((last >= 0) & (ends[last] > time))


@dataclass(frozen=True, eq=False)
class Total:
    time: Seconds
    interval: Seconds
    values: Floats  # NaN for a hole
    places: list[Indices]  # for each term, where each of its values went; -1 for nowhere
    notes: dict[str, int]  # notes with the place of the sites and of a count, and that count


def mean_voltage(terms: Sequence[Term]) -> Total:
    """The mean at the times that all have. Without one phase, it would jump."""
    fullest = max(terms, key=lambda term: len(term.keys))
    keys = reduce(np.intersect1d, (term.keys for term in terms))
    holes = len(fullest.keys) - len(keys)
    notes = {"Voltages that lack a phase or a meter were left out at {}: {:,}.": holes}
    chosen = terms
    if 2 * len(keys) < len(fullest.keys):
        keys, chosen = fullest.keys, [fullest]
        notes = {
            "The voltages of {} were seldom read together, "
            "so the phase or meter with the most readings was taken alone.": 1
        }
    values = np.mean([term.values[np.searchsorted(term.keys, keys)] for term in chosen], axis=0)
    places = [
        np.where(np.isin(term.keys, keys) & (term in chosen), np.searchsorted(keys, term.keys), -1)
        for term in terms
    ]
    time, interval = np.divmod(keys, _KEY_WIDTH)
    return Total(time, interval, values, places, notes)


def sum_power(terms: Sequence[Term], *, holes_are_zero: bool) -> Total:
    """A term counts from its first reading to its last, and a hole in it is a hole in the sum.

    Registers that take turns count as one term.
    """
    terms, moved = _on_common_intervals(terms)
    keys = np.unique(np.concatenate([term.keys for term in terms]))
    time, interval = np.divmod(keys, _KEY_WIDTH)
    places = [np.searchsorted(keys, term.keys) for term in terms]
    total, hole = np.zeros(len(keys)), np.zeros(len(keys), dtype=bool)
    present = np.zeros((len(terms), len(keys)), dtype=bool)
    for index, (term, place) in enumerate(zip(terms, places, strict=True)):
        total[place] += term.values
        present[index, place] = True
        absent = np.flatnonzero(~present[index])
        hole[absent] |= term.overlaps(time[absent], interval[absent])  # on another clock
    groups = _taking_turns(terms, present, time, interval)
    # Export may start later than import, when a roof is fitted; the reverse is a hole.
    founded = np.full(len(keys), all(term.is_export for term in terms))
    lacking, spans_differ = np.zeros(len(keys), dtype=bool), False
    for group in groups:
        held = present[group].any(axis=0)
        running = (time >= time[held][0]) & (time < (time + np.maximum(interval, 1))[held].max())
        lacking |= running & ~held
        spans_differ |= not running.all()
        if not all(terms[index].is_export for index in group):
            founded |= running
    lacking = (lacking | ~founded) & ~hole
    if not holes_are_zero:
        hole |= lacking
    notes = {
        "Times at which a meter or channel has no value were left out at {}: {:,}.": hole.sum(),
        "Times at which a meter or channel without a value counted as zero at {}: {:,}.": (
            holes_are_zero and lacking.sum()
        ),
        "The meters or channels of {} cover different spans: "
        "each counts from its first reading to its last.": spans_differ,
        "The registers of {} take turns, as tariffs do, so a pause in one is no hole.": (
            len(groups) < len(terms)
        ),
        "The channels of {} have different intervals, and were added up over the longer.": any(
            own is not None for own in moved
        ),
    }
    places = [p if own is None else p[own] for p, own in zip(places, moved, strict=True)]
    counts = {note: int(count) for note, count in notes.items()}
    return Total(time, interval, np.where(hole, np.nan, total), places, counts)


def _taking_turns(
    terms: Sequence[Term], present: Flags, time: Seconds, interval: Seconds
) -> list[list[int]]:
    """Groups of one meter's registers that seldom count together: tariffs, or import and export.

    They may share the interval in which one hands over. Phases and whole meters never take turns.
    """
    if present.all():
        return [[index] for index in range(len(terms))]
    busy = np.array([term.overlaps(time, interval, holding=True) for term in terms])

    def apart(one: list[int], other: list[int]) -> bool:
        both = [terms[index] for index in (*one, *other)]
        are_registers = all(t.channel and "phase" not in t.channel.lower() for t in both)
        if not are_registers or len({term.meter for term in both}) > 1:
            return False
        first, second = busy[one].any(axis=0), busy[other].any(axis=0)
        shared, fewer = (first & second).sum(), min(first.sum(), second.sum())
        if both[0].is_export == both[-1].is_export:
            return bool(4 * shared <= fewer)
        # Some meters write no zeros. But export alone for days means that import is missing.
        is_zero_left_out = 2 * shared <= fewer and all(term.values.all() for term in both)
        longest_pause = np.diff(time[first], prepend=time[0], append=time[-1]).max()
        return bool((4 * shared <= fewer or is_zero_left_out) and longest_pause < _LONGEST_PAUSE_S)

    def joined(groups: list[list[int]]) -> list[list[int]]:
        result: list[list[int]] = []
        for group in groups:
            if (partner := next((own for own in result if apart(own, group)), None)) is None:
                result.append(group)
            else:
                partner += group
        return result

    order = np.argsort(-present.sum(axis=1), kind="stable").tolist()
    imports, exports = (
        joined([[index] for index in order if terms[index].is_export == way])
        for way in (False, True)
    )
    return joined([*imports, *exports])


def _on_common_intervals(terms: Sequence[Term]) -> tuple[list[Term], list[Indices | None]]:
    """Readings that exactly fill a longer interval of another term become their mean over it.

    Also gives, for each term that changed, the new place of each of its values.
    """
    result, moved = list(terms), list[Indices | None]([None] * len(terms))
    keys = np.concatenate([term.keys for term in terms])
    lengths = keys % _KEY_WIDTH
    longer = np.unique(keys[(lengths > lengths.min()) & (lengths <= _LONGEST_COMMON_S)])
    if not len(longer) or not lengths.min():
        return result, moved
    starts, lengths = np.divmod(longer, _KEY_WIDTH)
    reach = np.maximum.accumulate(starts + lengths)
    outer = (np.diff(reach, prepend=0) > 0) & (np.diff(starts, append=reach[-1]) > 0)
    longer, starts, lengths = longer[outer], starts[outer], lengths[outer]
    for index, term in enumerate(terms):
        time, interval = np.divmod(term.keys, _KEY_WIDTH)
        slot = (np.searchsorted(starts, time, "right") - 1).clip(0)
        inside = (time >= starts[slot]) & (time + interval <= (starts + lengths)[slot])
        filled = np.bincount(slot, interval * inside, len(longer)) == lengths
        own = np.where(inside & filled[slot], longer[slot], term.keys)
        if (own != term.keys).any():
            common, place = np.unique(own, return_inverse=True)
            shares = term.values * (interval / (own % _KEY_WIDTH))
            values = np.asarray(np.bincount(place, shares), dtype=np.float64)
            result[index], moved[index] = replace(term, keys=common, values=values), place
    return result, moved
