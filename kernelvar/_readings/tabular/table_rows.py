"""Readings from long and wide tables."""

from dataclasses import replace

import numpy as np

from kernelvar._readings.containers.delimited import Sheet, distinct
from kernelvar._readings.errors import quoted
from kernelvar._readings.file_account import Reason
from kernelvar._readings.raw_rows import UNREAD_TIME, RawRows, side_by_side
from kernelvar._readings.source import Source
from kernelvar._readings.table import Rows, Seconds
from kernelvar._readings.tabular.advice import role_advice
from kernelvar._readings.tabular.body import BodyReader
from kernelvar._readings.tabular.column_measures import account_for_unread
from kernelvar._readings.tabular.column_roles import find_layout
from kernelvar._readings.tabular.layout import Layout
from kernelvar._readings.tabular.quantities import meter_names, quantities
from kernelvar._readings.tabular.row_times import row_times
from kernelvar._readings.tabular.voltage_columns import (
    find_voltages,
    voltage_columns,
    voltage_stamp,
)
from kernelvar._readings.values.measures import Measure, VoltageMeasure
from kernelvar._readings.values.numbers import is_number
from kernelvar._readings.values.power import mean_power, mean_powers
from kernelvar._readings.values.series import Series
from shared._types import Floats
from shared._wording import listed


def table_rows(sheet: Sheet, source: Source) -> list[RawRows]:
    sheet.check_size(source)
    layout = find_layout(sheet, source)
    find_voltages(layout, source)
    account_for_unread(layout, source)
    meters = len({measure.meter for measure in (layout.measures or layout.voltages).values()})
    source.limits.check_rows(
        (sheet.data.count(b"\n") - layout.last_line) * meters, source.log.origin
    )
    body = BodyReader(sheet, layout, source).read()
    if not len(body.rows):
        return []
    if "synthetic" in body.texts.pop("origin", [()])[0]:
        source.notes.append("The readings are labelled synthetic: generated, not measured.")
    empty = np.ones(len(body.rows), dtype=bool)
    for column in layout.measures or body.values:
        empty &= np.isnan(body.values[column])
    # Whether a voltage, or a sum of a named format's columns, is usable shows only later.
    is_open = not layout.measures or layout.export.derive
    source.account.pass_over(Reason.NO_VALUE, body.rows if is_open else body.rows[empty])
    if layout.measures and layout.unknown and empty.any():
        _pass_over_unread(body.rows[empty], sheet, layout, source)
    time, interval, stamp = row_times(body, empty, layout, source)

    def series_of(header: str, measure: Measure, values: Floats, key: str) -> Series | None:
        held = ~np.isnan(values)
        if not held.any():
            return None
        rows = slice(None) if held.all() else held
        names, code = meter_names(body, measure, key, source)
        own = code[rows], time[rows], interval[rows], values[rows], body.rows[rows]
        # A time that is unread for another cause refuses the file.
        return Series(header, measure, names, *own, {Reason.CLOCK_CHANGE: own[1] == UNREAD_TIME})

    powers = []
    blank: dict[str, None] = {}
    voltages = [
        (layout.name(c), g, body.values[c]) for c, g in layout.voltages.items() if c in body.values
    ]
    for header, measure, values in quantities(body, layout, source):
        if isinstance(measure, VoltageMeasure):
            voltages.append((header, measure, values))
            source.account.pass_over(Reason.NO_VALUE, body.rows[~np.isnan(values)])
        elif series := series_of(header, measure, values, measure.key):
            _refuse_many_corrections(series, layout, source)
            powers.append(series)
        else:
            blank[header] = None
    raws = side_by_side(mean_powers(powers, stamp, source))
    with source.tolerating(layout.unasked) as tolerant:
        measured = []
        for key, (header, voltage, values) in voltage_columns(voltages, body, source):
            if series := series_of(header, voltage, values, key):
                _refuse_many_corrections(series, layout, tolerant)
                raw = mean_power(series, stamp or voltage_stamp(voltage, layout), tolerant)
                measured.append(replace(raw, key=key, unasked=layout.unasked))
        raws += measured
    if blank and layout.export.derive is None:
        source.notes.append(f"Columns without a value: {listed(blank)}.")
    return raws


def _pass_over_unread(rows: Seconds, sheet: Sheet, layout: Layout, source: Source) -> None:
    """Of rows without a value, find those with one in a column that the others leave empty."""
    unread = [c for c in range(layout.header.width) if layout.name(c) in layout.unknown]
    first = (row for row in sheet.head if row.number > layout.last_line)
    read = [row for row in first if row.number not in rows[: len(sheet.head)]]
    columns = [c for c in unread if not read or not all(row.cell(c) for row in read)]
    count = 0
    for whole in sheet.blocks(layout.last_line, source) if columns else ():
        block = whole.take(np.isin(whole.numbers, rows))
        if len(block.numbers):
            cells = map(distinct, (cells for _, cells in block.frame(columns).items()))
            held = np.any(
                [np.array([*map(is_number, texts)])[code] for texts, code in cells], axis=0
            )
            source.account.pass_over(Reason.UNREAD_COLUMN, block.numbers[held])
            count += held.sum()
    if count:
        source.notes.append(f"Rows with numbers only in columns that were not read: {count:,}.")


def _refuse_many_corrections(series: Series, layout: Layout, source: Source) -> None:
    """Many rows with another value for the same meter and time are not corrections."""
    if not layout.unknown:
        return
    kept = np.flatnonzero(series.kept)
    rows = Rows(series.time, series.interval, series.names, series.code, {"value": series.value})
    changed = kept[rows.take(kept).corrections("value")]
    if len(changed) >= max(4, len(kept) / 3):
        name = layout.unknown[0]
        message = (
            f"{len(changed):,} rows give another value for a time that an earlier row has. If a "
            f"column that was not read ({listed(layout.unknown)}) tells them apart, name its role: "
            f"site, date, time or quantity, as in {role_advice(name)}. If they are "
            f"corrections, give {quoted(f'{name}=ignore')}"
        )
        source.log.stop_at(series.problem(int(changed.min()), message))
