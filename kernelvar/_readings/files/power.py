"""From a column's power, energy or counter to mean power over known intervals."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from kernelvar._readings.checks import Sent
from kernelvar._readings.files.counters import counter_steps, looks_cumulative, looks_like_intervals
from kernelvar._readings.files.measures import Measure
from kernelvar._readings.files.source import Source
from kernelvar._readings.problems import InvalidReadingsError, listed, option
from kernelvar._readings.table import Rows, Seconds
from shared._types import Floats, Indices

_ABSURD = 1e100  # refused later like any other value that is too large, but cannot overflow
_SLOWER_RUN = 12  # this many equal longer steps in a row are a changed interval, not gaps


@dataclass(frozen=True, eq=False)
class Series:
    """One column's values, without its empty cells."""

    header: str
    measure: Measure
    names: tuple[str, ...]
    code: Indices
    time: Seconds
    interval: Seconds  # 0 where the file does not say
    value: Floats
    rows: Seconds

    def meters(self) -> Iterator[Indices]:
        """Each meter's rows in time order. Of two at one time, the later counts."""
        order = np.lexsort((self.time, self.code))
        last = np.diff(self.time[order], append=-1) != 0
        last |= np.diff(self.code[order], append=-1) != 0
        order = order[last]
        yield from np.split(order, np.flatnonzero(np.diff(self.code[order])) + 1)

    def sent(self, rows: Indices | slice, time: Seconds, interval: Seconds, power: Floats) -> Sent:
        measure = self.measure
        table = Rows(time, interval, self.names, self.code[rows], {measure.field: power + 0.0})
        return Sent(measure.key, table, self.rows[rows], channel=measure.channel)

    def refusal(self, row: int, message: str, source: Source) -> InvalidReadingsError:
        return source.log.refusal(message, int(self.rows[row]), self.header)

    def mapping(self, kind: str) -> str:
        measure = self.measure
        meaning = f"{measure.quantity}:{measure.unit.replace('w', 'W')}:{kind}"
        if measure.meter == self.header:
            return option("values", meaning)
        return option("column", f"{self.header}={meaning}")


def mean_power(series: Series, stamp: str | None, source: Source) -> Sent:
    """`stamp` is "start" or "end" where something says which the times mark."""
    measure = series.measure
    if measure.is_energy and measure.kind == "counter":
        return _from_counter(series, source)
    if measure.is_energy and measure.kind is None:
        for rows in series.meters():
            if looks_cumulative(series.value[rows]):
                message = (
                    f"keeps rising, as a counter does. If it is one, give "
                    f"{series.mapping('counter')}; "
                    "if it is energy per interval, end that in :interval"
                )
                raise series.refusal(rows[0], message, source)
    interval = series.interval
    if (measure.is_energy or stamp) and not interval.all():
        interval = np.where(interval == 0, _spacings(series, source)[series.code], interval)
    if interval.any() and stamp is None and measure.is_energy:
        source.notes.append(
            "Each time was taken as the start of its interval; "
            f"if it is the end, give {option('stamp', 'end')}."
        )
    power = _scaled(series.value, measure)
    if measure.is_energy:
        power = power * (3600 / interval)
    time = series.time - interval if stamp == "end" else series.time
    return series.sent(slice(None), time, interval, power)


def _scaled(value: Floats, measure: Measure) -> Floats:
    value = value.clip(-_ABSURD, _ABSURD)
    # Dividing gives 1234 W the very value that 1.234 kW has.
    return value * measure.scale if abs(measure.scale) >= 1 else value / round(1 / measure.scale)


def _spacings(series: Series, source: Source) -> Seconds:
    """Each meter's interval, by its code, from the spacing of its times."""
    spacing = np.zeros(len(series.names), dtype=np.int64)
    remedy = f"give it, as in {option('interval', '15min')}, or add a column interval_s"
    for rows in series.meters():
        if series.interval[rows].all():
            continue
        steps = np.diff(series.time[rows])
        if not len(steps):
            raise series.refusal(rows[0], f"one time does not show the interval: {remedy}", source)
        if steps.min() >= 50:
            steps = np.where(np.abs((steps + 30) % 60 - 30) <= 10, (steps + 30) // 60 * 60, steps)
        lengths, counts = np.unique(steps, return_counts=True)
        starts = np.flatnonzero(np.diff(steps, prepend=0))
        slower = (np.diff(starts, append=len(steps)) >= _SLOWER_RUN) & (steps[starts] > lengths[0])
        if (lengths % lengths[0]).any() or counts[0] < counts.max() or slower.any():
            row = rows[1 + np.argmax(steps != steps[0])]
            seen = listed(map(_duration, lengths[np.argsort(-counts)]), 3)
            message = f"times are {seen} apart, which shows no one interval: {remedy}"
            raise series.refusal(row, message, source)
        spacing[series.code[rows[0]]] = lengths[0]
    found = listed(map(_duration, np.unique(spacing[spacing > 0])))
    source.notes.append(f"The interval was taken from the spacing of the times: {found}.")
    return spacing


def _duration(seconds: int) -> str:
    return f"{seconds} s" if seconds % 60 else f"{seconds // 60} min"


def _from_counter(series: Series, source: Source) -> Sent:
    measure = series.measure
    energy = np.sign(measure.scale) * _scaled(series.value, measure)
    starts, intervals, powers, faults = [np.zeros(0, np.intp)], [series.time[:0]], [energy[:0]], 0
    for rows in series.meters():
        if len(rows) == 1:
            source.notes.append(
                f"A counter needs two readings to give power; {series.header} has one, of "
                f"{energy[rows[0]]:,.3f} {'kvarh' if 'var' in measure.unit else 'kWh'}."
            )
            continue
        if not measure.channel and not energy[rows].any():
            source.notes.append(f"{series.header} stays at zero, and was taken as not measured.")
            continue
        if not measure.runs_backwards and looks_like_intervals(energy[rows]):
            message = f"falls too often for a counter: give {series.mapping('interval')}"
            raise series.refusal(rows[0], message, source)
        steps = counter_steps(
            series.time[rows], energy[rows], runs_backwards=measure.runs_backwards
        )
        starts.append(rows[steps.start])
        intervals.append(steps.interval_s)
        powers.append(steps.power_kw * np.sign(measure.scale))
        faults += steps.faults
    if faults:
        source.notes.append(f"Resets, dropouts and jumps left out of {series.header}: {faults:,}.")
    start = np.concatenate(starts)
    return series.sent(start, series.time[start], np.concatenate(intervals), np.concatenate(powers))


def side_by_side(sents: list[Sent]) -> list[Sent]:
    """Put fields that were read from the same rows into one table, which is quicker to merge."""
    result: list[Sent] = []
    for sent in sents:
        last = result[-1] if result else None
        if (
            last is not None
            and (last.key, last.channel, last.rows.names)
            == (sent.key, sent.channel, sent.rows.names)
            and last.rows.values.keys().isdisjoint(sent.rows.values)
            and np.array_equal(last.row_numbers, sent.row_numbers)
            and np.array_equal(last.rows.time, sent.rows.time)
            and np.array_equal(last.rows.interval, sent.rows.interval)
        ):
            values = {**last.rows.values, **sent.rows.values}
            result[-1] = replace(last, rows=replace(last.rows, values=values))
        else:
            result.append(sent)
    return result
