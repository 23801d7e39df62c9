"""Readings from decoded JSON. Text in it is read as a table's cells are."""

import math
import re
from collections.abc import Sequence
from difflib import get_close_matches
from typing import Any

import numpy as np

from kernelvar._readings.errors import Problem, option, quoted
from kernelvar._readings.file_account import Reason, power_tally
from kernelvar._readings.frames import FIELDS, Describe, meter_name, moment, whole_seconds
from kernelvar._readings.limits import ABSURD
from kernelvar._readings.raw_rows import UNNAMED, UNREAD_TIME, RawRows
from kernelvar._readings.source import Source
from kernelvar._readings.table import VOLTAGE_FIELDS, Rows, Seconds
from kernelvar._readings.values import numbers
from kernelvar._readings.values.dates import read_time
from kernelvar._readings.values.times import TimeColumn, instants, wall_clock
from shared._types import Floats, Indices
from shared._wording import listed

_PARTS = {"readings": "site", "flows": "line", "voltages": "bus"}
_SHAPE = (
    'send {"readings": [{"time": ..., "site": ..., "load_kw": ...}], '
    '"flows": [...], "voltages": [...]}'
)
# Without such a field the others might mean something else.
_QUALIFIER = re.compile(
    r"(?:^|[\W_])(?:units?|uom|scale|multiplier|tz|(?:time)?zone|offset|interval|duration|period"
    r"|phase|channel|direction)(?:$|[\W_])"
)
_TABLE_OPTIONS = ("column", "values", "interval", "stamp")


def json_rows(document: object, source: Source) -> list[RawRows]:
    log = source.log
    if isinstance(document, list) and document:
        document = {"readings": document}
    if not isinstance(document, dict) or not document.keys() & _PARTS.keys():
        raise log.refusal(f"there is no list of readings: {_SHAPE}", field="readings")
    # A page of the API's own answer may be sent back, so `next` is known too.
    unknown = sorted(document.keys() - {*_PARTS, "next"})
    for name in unknown[:100]:
        held = document[name]
        is_table = isinstance(held, list) and any(isinstance(row, dict) for row in held)
        if is_table or name in ("time", *_PARTS.values()) or _QUALIFIER.search(name.lower()):
            log.add(Problem(f"is not a part of a batch: {_SHAPE}", field=name))
    if unknown:
        source.notes.append(f"Parts of the batch that were not read: {listed(unknown)}.")
    if unused := [name for name in _TABLE_OPTIONS if getattr(source.options, name)]:
        source.notes.append(f"Options that do not apply to JSON were not used: {listed(unused)}.")
    raws = []
    for part, key in _PARTS.items():
        records = [] if document.get(part) is None else document[part]
        if not isinstance(records, list):
            raise log.refusal(f"is not a list: {_SHAPE}", field=part)
        source.limits.check_rows(len(records), log.origin)
        if records:
            source.account.enter_rows(len(records), part, first=0)
            raws.append(_record_rows(records, key, part, source))
    return raws


def _record_rows(records: list[Any], key: str, part: str, source: Source) -> RawRows:
    log, fields = source.log, FIELDS[key]
    strays = np.array([not isinstance(record, dict) for record in records])
    log.add_each(strays, lambda i: Problem(f"is not an object: {_SHAPE}", i, part=part))
    rows = np.flatnonzero(~strays).astype(np.int64)
    records = [record for record in records if isinstance(record, dict)]
    used: set[str] = set().union(*records)

    position: dict[str, int] = {}
    names = [meter_name(record.get(key)) for record in records]
    code = np.array([position.setdefault(name, len(position)) for name in names], dtype=np.int32)
    is_default = key == "site" and key not in used and source.default_site
    meters = (UNNAMED,) if is_default and records else tuple(position)

    def describe(index: int, field: str, message: str) -> Problem:
        site = names[index] or None if key == "site" else None
        return Problem(message, int(rows[index]), field, site, part)

    known = ("time", key, "interval_s", *fields)
    if unknown := sorted(used.difference(known)):
        _account_for(unknown, records, known, describe, source)
    values = {
        field: _numbers([record.get(field) for record in records], field, describe, source)
        for field in (*fields, "interval_s")
        if field in used
    }
    interval = whole_seconds(values.pop("interval_s", np.zeros(len(records))), describe, log)
    empty, powerless = np.ones((2, len(records)), dtype=bool)
    for field, column in values.items():
        empty &= np.isnan(column)
        if field not in VOLTAGE_FIELDS:
            powerless &= np.isnan(column)
            source.account.enter_values(field, power_tally(column.clip(-ABSURD, ABSURD), interval))
    source.account.pass_over(Reason.NO_VALUE, rows[powerless], part)
    if empty.any():
        wanted = f"has no value: give {' or '.join(fields[:4])}, or leave the reading out"
        bare = np.array([not record.keys() & fields for record in records])
        log.add_each(bare, lambda i: describe(i, fields[0], wanted))
        source.notes.append(f"Rows of {part} without a value were left out: {empty.sum():,}.")
    texts = [record.get("time") for record in records]
    time = _times(texts, code.astype(np.intp), rows, part, describe, source)
    raw = RawRows(
        key, Rows(time, interval, meters, code, values), rows, part, account=source.account
    )
    if "skip" in (source.options.repeated_hour, source.options.skipped_hour):
        return raw.without(time == UNREAD_TIME, Reason.CLOCK_CHANGE)
    return raw


def _account_for(
    unknown: list[str], records: list[Any], known: Sequence[str], describe: Describe, source: Source
) -> None:
    """Unknown fields are left out, unless they look like a slip or like a key to the others."""
    if len(unknown) > 100:
        raise source.log.refusal(f"it has over 100 unknown fields, such as {listed(unknown, 3)}")
    left_out = []
    for name in unknown:
        first, lower = next(i for i, r in enumerate(records) if name in r), name[:50].lower()
        close = next(iter(get_close_matches(lower, known, n=1)), "")
        # As in a table, a voltage that came unasked never costs the powers.
        is_voltage = "site" in known and close.startswith("voltage")
        if close and (lower == close or close not in records[first]) and not is_voltage:
            source.log.add(describe(first, name, f"is not a field: did you mean {close}?"))
        elif _QUALIFIER.search(lower) and not is_voltage:
            remedy = f"and may change what the others mean: the fields are {listed(known, 11)}"
            source.log.add(describe(first, name, f"is not a field, {remedy}"))
        else:
            left_out.append(f"{name} (send voltage_v or voltage_pu)" if is_voltage else name)
    source.notes.append(f"Fields that were not read: {listed(left_out)}.")


def _numbers(cells: list[Any], field: str, describe: Describe, source: Source) -> Floats:
    texts = {cell for cell in cells if type(cell) is str}
    missing = {"", *(text.strip().casefold() for text in source.options.missing)}
    mark = numbers.decimal_mark([sorted(texts)], source, comma_parted=True)
    read = {text: numbers.read_number(text, mark) for text in texts}
    if any(n is not None and ("," if mark == "." else ".") in text for text, n in read.items()):
        source.notes.append(f"In {field}, a mark in text was read as parting thousands.")

    def number(cell: Any) -> float | None:
        if type(cell) is int:
            return float(cell) if abs(cell) < 1e300 else math.inf
        return read[cell] if type(cell) is str else None

    def complaint(cell: object) -> str:
        if isinstance(cell, str) and numbers.is_number(cell):
            return numbers.complaint(cell, mark)
        remedy = (
            f", or give {option('missing', str(cell))}" if isinstance(cell, str | float) else ""
        )
        return f"{quoted(cell)} is not a finite number: send one, or null for none{remedy[:100]}"

    values = np.array([cell if type(cell) is float else number(cell) for cell in cells], np.float64)
    if (bad := ~np.isfinite(values)).any():
        values[bad] = np.nan
        for index in np.flatnonzero(bad).tolist():
            cell = cells[index]
            bad[index] = cell is not None and str(cell).strip().casefold() not in missing
        source.log.add_each(bad, lambda i: describe(i, field, complaint(cells[i])))
    if marks := [n for text in missing if (n := numbers.read_number(text, mark)) is not None]:
        values[np.isin(values, marks)] = np.nan
    return values


def _times(
    cells: list[Any], meter: Indices, rows: Seconds, part: str, describe: Describe, source: Source
) -> Seconds:
    """ISO 8601 with an offset is read at once, and any other spelling as in a table."""
    position: dict[str, int] = {}
    code = np.array([position.setdefault(str(cell), len(position)) for cell in cells], np.intp)
    found = [moment(text) for text in position]
    time = np.array([UNREAD_TIME if isinstance(m, str) else m for m in found], np.int64)[code]
    if (time != UNREAD_TIME).all():
        return time
    written = {
        t: s
        for t, m in zip(position, found, strict=True)
        if isinstance(m, str) and (s := read_time(t))
    }
    index = {text: at for at, text in enumerate(written)}
    code = np.array([index.get(text, -1) for text in position], np.intp)[code]
    other = code >= 0
    source.log.add_each(
        (time == UNREAD_TIME) & ~other, lambda i: describe(i, "time", str(moment(cells[i])))
    )
    if written:
        column = TimeColumn("time", [*written], [*written.values()], code[other], rows[other], part)
        time[other] = instants(column, wall_clock(column, None, source), meter[other], None, source)
    return time
