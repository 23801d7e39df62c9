"""Readings from long and wide tables."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from kernelvar._readings.checks import LONGEST_INTERVAL_S, UNNAMED, UNREAD_TIME, Sent
from kernelvar._readings.files import headers
from kernelvar._readings.files.body import Body, BodyReader
from kernelvar._readings.files.delimited import Sheet
from kernelvar._readings.files.gauges import header_gauge, voltage_unit
from kernelvar._readings.files.layout import Layout, account_for_unread, find_layout
from kernelvar._readings.files.mapping import EXAMPLE, given_interval_s
from kernelvar._readings.files.measures import UNIT_NAMES, Gauge, Measure
from kernelvar._readings.files.power import Series, mean_power, side_by_side
from kernelvar._readings.files.source import Source
from kernelvar._readings.files.spellings import DAY_S
from kernelvar._readings.files.times import instants, wall_clock
from kernelvar._readings.files.voltage_columns import find_gauges, voltage_columns, voltage_stamp
from kernelvar._readings.problems import Problem, listed, option, quoted
from kernelvar._readings.table import Rows, Seconds
from shared._types import Floats, Indices

_MOST_LABELS = 200


def table_rows(sheet: Sheet, source: Source) -> list[Sent]:
    sheet.check_size(source)
    layout = find_layout(sheet, source)
    find_gauges(layout, source)
    account_for_unread(layout, source)
    meters = len({measure.meter for measure in (layout.measures or layout.gauges).values()})
    source.limits.check_rows(
        (sheet.data.count(b"\n") - layout.last_line) * meters, source.log.origin
    )
    body = BodyReader(sheet, layout, source).read()
    if not len(body.rows):
        return []
    if "synthetic" in body.texts.pop("origin", [()])[0]:
        source.notes.append("The readings are labelled synthetic: generated, not measured.")
    time, interval, stamp = _times(body, layout, source)

    def series_of(header: str, measure: Measure, values: Floats, key: str) -> Series | None:
        held = ~np.isnan(values) & (time != UNREAD_TIME)
        if not held.any():
            return None
        rows = slice(None) if held.all() else held
        names, code = _names(body, measure, key, source)
        own = code[rows], time[rows], interval[rows], values[rows], body.rows[rows]
        return Series(header, measure, names, *own)

    sents, repeats = [], 0
    blank: dict[str, None] = {}
    gauges = [
        (layout.name(c), g, body.values[c]) for c, g in layout.gauges.items() if c in body.values
    ]
    for header, measure, values in _columns(body, layout, source):
        if isinstance(measure, Gauge):
            gauges.append((header, measure, values))
        elif series := series_of(header, measure, values, measure.key):
            repeats = max(repeats, _count_corrections(series, layout, source))
            sents.append(mean_power(series, stamp, source))
        else:
            blank[header] = None
    sents = side_by_side(sents)
    with source.sparing(layout.unasked) as spared:
        voltages = []
        for key, (header, gauge, values) in voltage_columns(gauges, body, source):
            if series := series_of(header, gauge, values, key):
                repeats = max(repeats, _count_corrections(series, layout, spared))
                sent = mean_power(series, stamp or voltage_stamp(gauge, layout), spared)
                voltages.append(replace(sent, key=key, unasked=layout.unasked))
        sents += voltages
    if repeats:
        source.notes.append(f"Rows that correct an earlier row of their time: {repeats:,}.")
    if blank and layout.export.derive is None:
        source.notes.append(f"Columns without a value: {listed(blank)}.")
    return sents


def _names(
    body: Body, measure: Measure, key: str, source: Source
) -> tuple[tuple[str, ...], Indices]:
    if measure.meter is None and key in body.texts:
        return body.texts[key]
    if measure.meter is None and key == "line":
        raise source.log.refusal("flows need a column that names their line: add it", field="line")
    return (measure.meter or UNNAMED,), np.zeros(len(body.rows), dtype=np.int32)


def _times(body: Body, layout: Layout, source: Source) -> tuple[Seconds, Seconds, str | None]:
    """Each row's time and interval (0 if unknown), and which end of it the time marks if known."""
    caption = layout.time_caption()
    meter = body.meters(body.texts)
    walls, moments = {}, {}
    for role, column in body.times.items():
        said = f"{caption} {column.header}"
        walls[role] = wall_clock(column, headers.stated_order(said), source)
        moments[role] = instants(column, walls[role], meter, headers.stated_zone(said), source)
    stamp = source.options.stamp or layout.export.stamp
    interval = np.full(len(meter), given_interval_s(source) or layout.export.interval_s or 0)
    if len(moments) == 2:
        start, end = (walls[role][body.times[role].code] for role in ("time", "end"))
        unread = (moments["time"] == UNREAD_TIME) | (moments["end"] == UNREAD_TIME)
        interval = _between(moments["time"], moments["end"], end - start, layout)
        source.log.add_each(
            ~unread & (interval <= 0),
            lambda i: body.times["end"].problem(i, "is not after the start"),
        )
        return np.where(unread | (interval <= 0), UNREAD_TIME, moments["time"]), interval, "start"
    for role, unit_s in headers.INTERVAL_ROLES.items():
        if role in layout.roles:
            seconds = np.nan_to_num(body.values[layout.roles[role]]) * unit_s
            interval = _stated_intervals(
                seconds, interval, body, layout.name(layout.roles[role]), source
            )
    if "end" in moments:
        return moments["end"], interval, stamp or "end"
    says_start = {"start", "starting", "beginning"} & set(headers.words(caption))
    is_energy = any(measure.is_energy for measure in layout.measures.values())
    return moments["time"], interval, stamp or ("start" if says_start and is_energy else None)


def _between(start: Seconds, end: Seconds, by_clock: Seconds, layout: Layout) -> Seconds:
    interval = end - start
    if "date" in layout.roles and "end-date" not in layout.roles:
        interval[interval < 0] += DAY_S  # an end at midnight has the next day's date
    # Some meters write the end by the clock that the start was on, although it has gone back.
    interval = np.where(
        (by_clock > 0) & (by_clock < 3600), np.minimum(interval, by_clock), interval
    )
    if not np.isin(end, start).any():  # 00:00 to 00:14, or to 00:14:59, is a quarter of an hour
        interval[interval % 60 == 59] += 1
        interval[interval % 300 == 240] += 60
    return interval


def _stated_intervals(
    seconds: Floats, default: Seconds, body: Body, header: str, source: Source
) -> Seconds:
    bad = (seconds != np.round(seconds)) | (seconds < 0) | (seconds > LONGEST_INTERVAL_S)
    message = "is not a whole number of seconds from 0 to a day"
    source.log.add_each(
        bad, lambda i: Problem(f"{seconds[i]:g} {message}", int(body.rows[i]), header)
    )
    return np.where(bad | (seconds == 0), default, seconds).astype(np.int64)


def _columns(body: Body, layout: Layout, source: Source) -> Iterator[tuple[str, Measure, Floats]]:
    """Header, measure and values of each column, or of each label in a column of quantities."""
    if layout.export.derive is not None:
        columns = [(measure, body.values[c]) for c, measure in layout.measures.items()]
        _, site = _names(body, Measure("load", "kw"), "site", source)
        for measure, values in layout.export.derive(columns, site):
            yield measure.field, measure, values
        return
    nothing = (("",), np.zeros(len(body.rows), dtype=np.int32))
    for column, measure in layout.measures.items():
        is_stacked = len(layout.measures) == 1 and body.texts.keys() & {"quantity", "unit"}
        if measure.quantity and measure.unit and not is_stacked:
            yield layout.name(column), measure, body.values[column]
            continue
        labels, label = body.texts.get("quantity", nothing)
        units, unit = body.texts.get("unit", nothing)
        group = np.where(
            np.isnan(body.values[column]), -1, label.astype(np.intp) * len(units) + unit
        )
        groups, firsts = np.unique(group, return_index=True)
        for each, first in zip(
            groups[groups >= 0][:_MOST_LABELS], firsts[groups >= 0], strict=False
        ):
            name = labels[label[first]] or layout.name(column)
            own = _labelled(
                measure, name, units[unit[first]], int(body.rows[first]), layout, source
            )
            if own is not None:
                yield name, own, np.where(group == each, body.values[column], np.nan)
        if len(groups) > _MOST_LABELS:
            raise source.log.refusal(f"it names more than {_MOST_LABELS} quantities and units")


def _labelled(
    column: Measure, label: str, unit: str, row: int, layout: Layout, source: Source
) -> Measure | None:
    """The measure of the rows that have this quantity and unit in their cells."""
    key = headers.folded(label)
    if key in layout.labels:
        measure = layout.labels[key]
        if measure is None:
            return None
        twins = sum(other == measure for other in layout.labels.values())
        measure = replace(measure, part=label if twins > 1 else "")
    else:
        named = headers.header_measure(label) or header_gauge(label)
        measure = named if "quantity" in layout.roles else column
    if isinstance(measure, Gauge):
        if column.unit or (unit and not voltage_unit(unit)):
            message = f"{quoted(label)} has the unit {column.unit or unit}: give V, kV or pu"
            source.log.add(Problem(message, row, "unit"))
        return replace(measure, unit=voltage_unit(unit) or measure.unit)
    if measure is None:
        message = (
            f"{quoted(label)} is not a known quantity: say what it is, as in "
            f"{option('column', f'{label}={EXAMPLE}')}, "
            f"or leave it out with {quoted(f'{label}=ignore')}"
        )
        source.log.add(Problem(message, row, "quantity"))
        return None
    stated = {measure.unit, column.unit, headers.header_unit(unit) or unit} - {""}
    if len(stated) != 1 or not headers.header_unit(min(stated)):
        found = f"has the units {listed(sorted(stated))}" if stated else "has no unit"
        source.log.add(Problem(f"{quoted(label)} {found}: give one of {UNIT_NAMES}", row, "unit"))
        return None
    return replace(measure, unit=stated.pop())


def _count_corrections(series: Series, layout: Layout, source: Source) -> int:
    """Rows that give another value for the same meter and time. Too many are not corrections."""
    rows = Rows(series.time, series.interval, series.names, series.code, {"value": series.value})
    changed = rows.corrections("value")
    if layout.unknown and len(changed) >= max(4, len(rows) / 3):
        name = layout.unknown[0]
        message = (
            f"{len(changed):,} rows give another value for a time that an earlier row has. If a "
            f"column that was not read ({listed(layout.unknown)}) tells them apart, name its role: "
            f"site, date, time or quantity, as in {option('column', f'{name}=site')}. If they are "
            f"corrections, give {quoted(f'{name}=ignore')}"
        )
        raise series.refusal(int(changed.min()), message, source)
    return len(changed)
