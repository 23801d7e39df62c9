"""From a column's power, energy or counter to mean power over known intervals."""

from collections.abc import Sequence

import numpy as np

from kernelvar._readings.errors import option
from kernelvar._readings.file_account import KWH, MAGNITUDE, Reason, energy_tally, power_tally
from kernelvar._readings.limits import ABSURD
from kernelvar._readings.raw_rows import RawRows
from kernelvar._readings.source import Source
from kernelvar._readings.values.counters import (
    counter_steps,
    looks_cumulative,
    looks_like_intervals,
)
from kernelvar._readings.values.directions import with_usual_sign
from kernelvar._readings.values.measures import Measure, VoltageMeasure
from kernelvar._readings.values.series import Series
from kernelvar._readings.values.spacing import refuse_overlaps, spacings
from shared._types import Flags, Floats, Indices


def mean_powers(table: Sequence[Series], stamp: str | None, source: Source) -> list[RawRows]:
    """`mean_power` of one table's columns, which tell something of each other's sign and kind."""
    parts: dict[tuple[str | None, str], list[Series]] = {}
    for series in table:
        parts.setdefault((series.measure.meter, series.measure.field), []).append(series)

    def beside(series: Series) -> list[Series]:
        own = parts[series.measure.meter, series.measure.field]
        return [other for other in own if other.measure is not series.measure]

    def is_paired(series: Series) -> bool:
        return {"import", "export"} <= {s.measure.quantity for s in (series, *beside(series))}

    table = [with_usual_sign(series, source, paired=is_paired(series)) for series in table]
    _refuse_counters(table, source)
    return [mean_power(series, stamp, source, beside(series)) for series in table]


def _refuse_counters(table: Sequence[Series], source: Source) -> None:
    """Stop at energies that nobody has called a counter's, if they look like one."""
    unstated = [s for s in table if s.measure.is_energy and s.measure.kind is None]

    def suspects(counted: set[str | None]) -> list[tuple[Series, int]]:
        found = []
        for series in unstated:
            measure = series.measure
            energy = np.abs(_scaled(series.value, measure))
            said = {"mapped": measure.mapped, "beside_counter": measure.meter in counted}
            rows = (
                r for r in series.meters() if looks_cumulative(series.time[r], energy[r], **said)
            )
            if (first := next(rows, None)) is not None:
                found.append((series, int(first[0])))
        return found

    counted = {
        s.measure.meter for s in table if s.measure.is_energy and s.measure.kind == "counter"
    }
    if found := suspects(counted):
        for series, row in suspects(counted | {series.measure.meter for series, _ in found}):
            message = (
                f"only rises or stands still, as a counter does. If it is one, give "
                f"{series.mapping('counter')}; if it is energy per interval, give :interval "
                "in place of :counter"
            )
            source.log.add(series.problem(row, message))
        source.log.raise_if_any()


def mean_power(
    series: Series, stamp: str | None, source: Source, beside: Sequence[Series] = ()
) -> RawRows:
    """An energy becomes kW = 3600 kWh / interval_s. `stamp` is "start" or "end", if known."""
    measure = series.measure
    if measure.is_energy and measure.kind == "counter":
        return _from_counter(series, source)
    interval = series.interval
    if measure.is_energy and source.options.interval:
        refuse_overlaps(series, source)
    if (measure.is_energy or stamp) and not interval[series.kept].all():
        interval = np.where(interval == 0, spacings(series, beside, stamp, source), interval)
    if interval.any() and stamp is None and measure.is_energy:
        source.notes.append(
            "Each time was taken as the start of its interval; "
            f"if it is the end, give {option('stamp', 'end')}."
        )
    value = _scaled(series.value, measure)

    def tally(rows: Flags | slice) -> Floats:
        if measure.is_energy:
            return energy_tally(value[rows])
        return power_tally(value[rows], interval[rows])

    if not isinstance(measure, VoltageMeasure):
        source.account.enter_values(measure.field, tally(slice(None)))
        for reason, flags in series.omitted.items():
            _leave_out(series, flags, reason, tally(flags), source)
    rows = slice(None) if series.kept.all() else np.flatnonzero(series.kept)
    time, interval, power = series.time[rows], interval[rows], value[rows]
    if measure.is_energy:
        power = power * (3600 / interval)
    return series.raw(rows, time - interval if stamp == "end" else time, interval, power)


def _leave_out(
    series: Series, rows: Flags | Indices, reason: Reason, tally: Floats, source: Source
) -> None:
    source.account.leave_out(reason, series.rows[rows], series.measure.field, tally, series.part)


def _scaled(value: Floats, measure: Measure) -> Floats:
    value = value.clip(-ABSURD, ABSURD)
    # Dividing gives 1234 W the very value that 1.234 kW has.
    return value * measure.scale if abs(measure.scale) >= 1 else value / round(1 / measure.scale)


def _from_counter(series: Series, source: Source) -> RawRows:
    """Each reading stands for the step that it starts. The file holds the last less the first."""
    measure = series.measure
    sign = -1 if measure.quantity == "export" else 1
    energy = sign * _scaled(series.value, measure)

    def leave_out(rows: Indices, reason: Reason, energy_kwh: float = 0) -> None:
        tally = np.array([len(rows), sign * energy_kwh, 0, 0])
        _leave_out(series, rows, reason, tally, source)

    given = np.array([len(energy), 0.0, 0.0, 0.0])
    for rows in series.meters():
        given[KWH] += sign * (energy[rows[-1]] - energy[rows[0]])
        given[MAGNITUDE] += np.abs(np.diff(energy[rows])).sum()
    source.account.enter_values(measure.field, given)
    for reason, flags in series.omitted.items():
        leave_out(np.flatnonzero(flags), reason)
    for reason, rows in _replaced(series).items():
        leave_out(rows, reason)

    starts, intervals, powers, faults = [np.zeros(0, np.intp)], [series.time[:0]], [energy[:0]], 0
    for rows in series.meters():
        leave_out(rows[-1:], Reason.COUNTER_END)
        if len(rows) == 1:
            source.notes.append(
                f"A counter needs two readings to give power; {series.header} has one, of "
                f"{energy[rows[0]]:,.3f} {'kvarh' if 'var' in measure.unit else 'kWh'}."
            )
            continue
        if not measure.channel and not energy[rows].any():
            source.notes.append(f"{series.header} stays at zero, and was taken as not measured.")
            leave_out(rows[:-1], Reason.COUNTER_AT_ZERO)
            continue
        if not measure.runs_backwards and looks_like_intervals(energy[rows]):
            message = f"falls too often for a counter: give {series.mapping('interval')}"
            source.log.stop_at(series.problem(rows[0], message))
        steps = counter_steps(
            series.time[rows], energy[rows], runs_backwards=measure.runs_backwards
        )
        starts.append(rows[steps.start])
        intervals.append(steps.interval_s)
        powers.append(steps.power_kw * sign)
        leave_out(rows[steps.faulty], Reason.COUNTER_FAULT, steps.faulty_kwh)
        leave_out(rows[steps.dropped], Reason.COUNTER_DROPOUT)
        faults += len(steps.faulty) + len(steps.dropped)
    if faults:
        source.notes.append(f"Resets, dropouts and jumps left out of {series.header}: {faults:,}.")
    start = np.concatenate(starts)
    return series.raw(start, series.time[start], np.concatenate(intervals), np.concatenate(powers))


def _replaced(series: Series) -> dict[Reason, Indices]:
    """A counter's readings that a later row of their time replaces."""
    rows = np.setdiff1d(np.flatnonzero(series.kept), series.order, assume_unique=True)
    same = np.isin(series.value[rows], series.value[series.order])
    return {Reason.REPEATED: rows[same], Reason.CORRECTED: rows[~same]}
