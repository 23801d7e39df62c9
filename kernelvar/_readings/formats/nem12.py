"""NEM12, the interval data format of Australia's electricity market."""

import csv
import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from kernelvar._readings.containers.delimited import Row, Sheet
from kernelvar._readings.errors import Problem, quoted
from kernelvar._readings.file_account import Reason
from kernelvar._readings.raw_rows import RawRows
from kernelvar._readings.source import Source
from kernelvar._readings.values import numbers
from kernelvar._readings.values.dates import DAY_S, read_time
from kernelvar._readings.values.directions import with_usual_sign
from kernelvar._readings.values.measures import UNITS, Measure, VoltageMeasure
from kernelvar._readings.values.power import mean_power
from kernelvar._readings.values.series import Series
from shared._wording import listed

_MARKET_OFFSET_S = 10 * 3600  # from UTC, in every state, all year
# By a suffix's letter. The format's own words are the network's: it calls E export.
_DIRECTIONS = {"E": "import", "B": "export", "Q": "import", "K": "export"}
_QUALITIES = tuple("AEFNSV")
_INTERVAL_MINUTES = {str(minutes) for minutes in range(1, 1441) if 1440 % minutes == 0}


def is_nem(sheet: Sheet) -> bool:
    return any(
        (row.cell(0) == "100" and row.cell(1).upper() in ("NEM12", "NEM13"))
        or (row.cell(0) == "200" and row.cell(8).isdigit() and below.cell(0) == "300")
        for row, below in zip(sheet.head[:10], [*sheet.head[1:], Row(0, [])], strict=False)
    )


def nem12_rows(sheet: Sheet, source: Source) -> list[RawRows]:
    source.limits.check_rows(sheet.data.count(sheet.delimiter.encode()), source.log.origin)
    samples = ([c for row in sheet.head if row.cell(0) == "300" for c in row.cells[2:]],)
    mark = (
        "." if sheet.delimiter == "," else numbers.decimal_mark(samples, source, comma_parted=False)
    )
    raws = []
    others: dict[str, None] = {}
    unread: dict[str, list[int]] = {}  # by NMI, the days of other channels of energy
    for details, records in _channels(sheet, source):
        suffix, unit = details.cell(4).upper(), details.cell(7).lower()
        days = [row.number for row in records if row.cell(0) == "300"]
        if suffix[:1] == "V" and unit in ("", "v", "kv"):
            source.account.pass_over(Reason.NO_VALUE, days)
            with source.tolerating(unasked=True) as tolerant:
                voltage = VoltageMeasure("voltage", unit or "v", part=suffix[1:])
                raw = _channel(details, records, voltage, mark, tolerant)
                raws.append(raw and replace(raw, unasked=True))
        elif suffix[:1] not in _DIRECTIONS:
            others[f"{suffix} ({details.cell(7)})"] = None
            source.account.pass_over(Reason.OTHER_QUANTITY, days)
            unread.setdefault(details.cell(1), []).extend(days if unit.endswith("wh") else ())
        elif unit not in UNITS or ("var" in unit) != (suffix[0] in "QK"):
            message = f"{quoted(details.cell(7))} is not a unit of channel {suffix}"
            source.log.add(Problem(message, details.number, "UOM"))
        else:
            measure = Measure(_DIRECTIONS[suffix[0]], unit, "interval", part=suffix[1:])
            raws.append(_channel(details, records, measure, mark, source))
    if others:
        source.notes.append(f"Channels that were not read: {listed(others)}.")
    read = [raw for raw in raws if raw is not None]
    for name in unread.keys() - {s.rows.names[0] for s in read if "net_kw" in s.rows.values}:
        source.account.pass_over(Reason.UNREAD_CHANNEL, unread[name])
    return read


def _channels(sheet: Sheet, source: Source) -> Iterator[tuple[Row, list[Row]]]:
    """Each 200 record, with the days and events below it."""
    details, records, last = None, list[Row](), ""
    line = 0
    try:
        for row in sheet.rows():
            kind = row.cell(0)
            if any(re.search(r"\n[23]00\W", cell) for cell in row.cells if row.number > line + 1):
                raise source.log.refusal("a quotation mark is opened and not closed", line + 1)
            source.account.pass_over(Reason.CONTINUED, range(line + 1, row.number))
            if kind != "300":
                reason = Reason.HEADER if row.width else Reason.EMPTY
                source.account.pass_over(reason, [row.number])
            line = row.number
            if kind == "250" or (kind == "100" and row.cell(1).upper() == "NEM13"):
                message = "it is NEM13, which holds only totals between reads: ask for NEM12"
                raise source.log.refusal(message, row.number)
            if kind == "200":
                if details:
                    yield details, records
                details, records = row, []
            elif (kind == "300" and details) or (kind == "400" and records):
                records.append(row)
            elif kind in ("300", "400"):
                raise source.log.refusal(f"this {kind} record belongs to no channel", row.number)
            elif row.width and details and last != "900" and kind not in ("500", "900"):
                raise source.log.refusal(f"{quoted(kind)} is no NEM12 record", row.number)
            last = kind if kind.isdigit() and kind != "100" else last
    except csv.Error as error:
        raise source.log.refusal(f"it is not sound CSV ({error})") from None
    if details is None:
        raise source.log.refusal("it has no 200 record, so it holds no NEM12 channel")
    if last != "900":
        source.notes.append("The closing 900 record is missing, so the file may be cut short.")
    yield details, records


def _channel(
    details: Row, records: list[Row], measure: Measure, mark: str, source: Source
) -> RawRows | None:
    from nemreader import NEMFile  # slow to import, and seldom needed

    if details.cell(8).lstrip("0") not in _INTERVAL_MINUTES:
        message = f"{quoted(details.cell(8))} is not a number of minutes that divides a day"
        source.log.add(Problem(message, details.number, "IntervalLength"))
        return None
    minutes = int(details.cell(8).lstrip("0"))
    # nemreader passes over a short day or a bad number with only a line in its log.
    checked = [_checked(row, 1440 // minutes, mark, source) for row in records]
    if not records or None in checked:
        return None
    lines = ["100,NEM12,,,", f"200,meter,,,channel,,,,{minutes},", *checked, "900"]
    readings = NEMFile("").parse_nem_file(lines).readings["meter"]["channel"]
    value = np.array([reading.read_value for reading in readings], float)
    null = np.array([reading.quality_method == "N" for reading in readings])
    start = np.array([r.t_start for r in readings[:: 1440 // minutes]], "datetime64[s]")
    time = (start.view(np.int64)[:, None] + np.arange(0, DAY_S, 60 * minutes)).ravel()
    rows = np.repeat([row.number for row in records if row.cell(0) == "300"], 1440 // minutes)
    held = ~np.isnan(value)
    source.account.pass_over(Reason.NO_VALUE, np.setdiff1d(rows, rows[held]))
    if gaps := np.count_nonzero(null | ~held):
        name = f"{details.cell(1)} {details.cell(4)}"
        source.notes.append(f"Intervals of {name} that are empty or null were left out: {gaps:,}.")
    if any(reading.quality_method in "EFS" for reading in readings):
        source.notes.append("Some values are the meter data provider's estimates or substitutes.")
    count = int(held.sum())
    series = Series(
        details.cell(4),
        replace(measure, meter=details.cell(1)),
        (details.cell(1),),
        np.zeros(count, dtype=np.int32),
        time[held] - _MARKET_OFFSET_S,
        np.full(count, 60 * minutes),
        value[held],
        rows[held],
        {Reason.NULL: null[held]},
    )
    return mean_power(with_usual_sign(series, source, defined=True), "start", source)


def _checked(row: Row, count: int, mark: str, source: Source) -> str | None:
    """A 300 or 400 record in its plain form, or None once its fault is logged."""

    def fault(field: str, message: str) -> None:
        source.log.add(Problem(message, row.number, field))

    if row.cell(0) == "400":
        first, last = (int(c) if c.isdecimal() and len(c) < 5 else 0 for c in map(row.cell, (1, 2)))
        if 1 <= first <= last <= count and row.cell(3).upper().startswith(_QUALITIES):
            return f"400,{first},{last},{row.cell(3)[0].upper()},,"
        fault("StartInterval", f"the event needs a range within 1 to {count}, and a quality flag")
        return None
    day = read_time(row.cell(1)) if len(row.cell(1)) == 8 and row.cell(1).isdecimal() else None
    quality = row.cell(2 + count).upper()
    cells = row.cells[2 : 2 + count]
    values = [numbers.read_number(cell, mark) if cell else "" for cell in cells]
    if day is None:
        fault("IntervalDate", f"{quoted(row.cell(1))} is not a date such as 20260621")
    elif not quality.startswith(_QUALITIES):
        fault("IntervalValue", f"the day needs {count} values and then a quality flag")
    elif None in values:
        index = values.index(None)
        fault(f"IntervalValue{index + 1}", f"{quoted(cells[index])} is not a finite number")
    else:
        return f"300,{row.cell(1)},{','.join(map(str, values))},{quality[0]},,,,"
    return None
