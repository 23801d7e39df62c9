"""Readings from pandas frames."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd

from kernelvar._feeder import Feeder
from kernelvar._readings.aggregation.by_site import aggregate
from kernelvar._readings.errors import Problem, ProblemLog, quoted
from kernelvar._readings.limits import ABSURD_S, LARGEST_KW
from kernelvar._readings.meter_index import MeterIndex
from kernelvar._readings.options import ReadOptions
from kernelvar._readings.raw_rows import UNREAD_TIME, RawRows, check_values
from kernelvar._readings.table import (
    TABLES,
    VALUES,
    VOLTAGE,
    VOLTS,
    Readings,
    Rows,
    Seconds,
    epoch_seconds,
)
from kernelvar._readings.voltage_bases import VoltageBases
from shared._types import Floats
from shared._wording import listed

FIELDS = {key: (*own, VOLTS) if VOLTAGE in own else own for key, own in VALUES.items()}

Describe = Callable[[int, str, str], Problem]


def readings_from_frame(
    sites: pd.DataFrame | None,
    feeder: Feeder | None,
    *,
    flows: pd.DataFrame | None = None,
    telemetry: pd.DataFrame | None = None,
    skip_unknown: bool = False,
    voltages: pd.DataFrame | None = None,
    nominal_voltage: float | Mapping[str, float] | None = None,
) -> Readings:
    """Check frames with the columns of a readings file. A later row corrects an earlier one.

    `time` holds times with a zone, ISO 8601 text with an offset, or seconds since the epoch.
    NaN means not measured. `skip_unknown` leaves out sites, lines and buses that the feeder lacks.
    `nominal_voltage`, in volts, is for a `voltage_v` that is not at the voltage of its bus.
    """
    log, notes = ProblemLog("the frame"), list[str]()
    indexes = {key: MeterIndex(feeder, key) for key in TABLES}
    stated = {} if nominal_voltage is None else {"nominal_voltage": nominal_voltage}
    bases = VoltageBases(feeder, indexes, ReadOptions.model_validate(stated).nominal_voltage)
    raws = [
        _frame_rows(frame, key, part, log, notes)
        for frame, (key, part) in zip((sites, flows, voltages), TABLES.items(), strict=True)
        if frame is not None and len(frame)
    ]
    reported = Rows.empty()
    if telemetry is not None and len(telemetry):
        # What a device reports is not the sender's mistake, so it must not stop a design.
        raw = _frame_rows(telemetry, "site", "telemetry", log, notes)
        raw = replace(raw, rows=_within_reason(raw.rows), unasked=True)
        reported = aggregate([bases.in_per_unit(raw, log, notes)], indexes["site"], [])
    for raw in raws:
        check_values(raw, log)
        if not skip_unknown:
            indexes[raw.key].unknown(raw, log)
    raws = [bases.in_per_unit(raw, log, notes) for raw in raws]
    log.raise_if_any()
    return replace(merge(raws, indexes, notes), telemetry=reported.to_table("site"))


def known_rows(rows: Rows, key: str, feeder: Feeder) -> Rows:
    """Rows that were checked before, as `readings_from_frame` leaves them with `skip_unknown`."""
    if not len(rows):
        return rows
    raw = RawRows(key, _within_reason(rows), np.arange(len(rows), dtype=np.int64))
    return aggregate([raw], MeterIndex(feeder, key), [])


def _within_reason(rows: Rows) -> Rows:
    values = {
        field: np.where(np.abs(column) <= LARGEST_KW, column, np.nan)
        for field, column in rows.values.items()
    }
    return replace(rows, values=values)


def merge(
    raws: Sequence[RawRows],
    indexes: dict[str, MeterIndex],
    notes: list[str],
    *,
    holes_are_zero: bool = False,
) -> Readings:
    """Checked rows as `Readings`."""
    tables = {}
    for key, table in TABLES.items():
        if chosen := [raw for raw in raws if raw.key == key]:
            rows = aggregate(chosen, indexes[key], notes, holes_are_zero=holes_are_zero)
            tables[table] = rows.to_table(key)
    return Readings(**tables, notes=tuple(dict.fromkeys(notes)))


def meter_name(cell: object) -> str:
    """Ids are text, but a meter's number is often sent as one."""
    if isinstance(cell, str):
        return cell
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    return str(cell) if isinstance(cell, int | np.integer) and not isinstance(cell, bool) else ""


def _clipped(seconds: Floats) -> Floats:
    return np.nan_to_num(seconds).clip(-ABSURD_S, ABSURD_S)


def whole_seconds(seconds: Floats, describe: Describe, log: ProblemLog) -> Seconds:
    seconds = _clipped(seconds)
    log.add_each(
        seconds != np.round(seconds),
        lambda i: describe(i, "interval_s", f"{seconds[i]:g} is not a whole number of seconds"),
    )
    return seconds.astype(np.int64)


def moment(cell: object) -> int | str:
    """Seconds since the epoch, or what is wrong."""
    example = "write it as 2026-06-21T12:00:00-07:00"
    if cell is None or cell is pd.NaT or cell is pd.NA:
        return f"is missing: {example}"
    try:
        read = datetime.fromisoformat(cell.upper()) if isinstance(cell, str) else cell
    except ValueError:
        read = None
    if not isinstance(read, datetime):
        return f"{quoted(cell)} is not an ISO 8601 time: {example}"
    if read.utcoffset() is None:
        return f"{quoted(str(cell))} has no UTC offset: add one, as in -07:00, or Z for UTC"
    return math.floor(read.timestamp())


def _text_times(cells: list[Any], describe: Describe, log: ProblemLog) -> Seconds:
    seen = {text: moment(text) for text in {cell for cell in cells if type(cell) is str}}
    moments = [seen[cell] if type(cell) is str else moment(cell) for cell in cells]
    time = np.array([UNREAD_TIME if isinstance(m, str) else m for m in moments], dtype=np.int64)
    log.add_each(time == UNREAD_TIME, lambda i: describe(i, "time", str(moments[i])))
    return time


def _frame_rows(
    frame: pd.DataFrame, key: str, part: str, log: ProblemLog, notes: list[str]
) -> RawRows:
    if "time" not in frame and ("time" in frame.index.names):
        frame = frame.reset_index()
    for column in ("time", key):
        if column not in frame:
            raise log.refusal(f"{part} has no such column: add it", field=column)
    fields = [field for field in FIELDS[key] if field in frame]
    if not fields:
        raise log.refusal(f"{part} has none of the columns {listed(FIELDS[key], 9)}")
    if frame.columns.has_duplicates:
        raise log.refusal(f"{part} has two columns of one name: drop one")
    code, uniques = pd.factorize(frame[key], use_na_sentinel=False)
    names = tuple(meter_name(name) for name in uniques)

    def describe(index: int, field: str, message: str) -> Problem:
        site = names[code[index]] or None if key == "site" else None
        return Problem(message, index, field, site, part)

    unasked = not set(fields) <= {VOLTAGE, VOLTS}

    def numbers(field: str) -> Floats:
        cells = frame[field]
        values = pd.to_numeric(cells, errors="coerce").to_numpy(np.float64, na_value=np.nan)
        if unasked and field in (VOLTAGE, VOLTS):
            values = np.where(np.abs(values) <= LARGEST_KW, values, np.nan)
            if count := int(cells.count()) - np.count_nonzero(~np.isnan(values)):
                notes.append(f"Cells of {field} that hold no voltage were left out: {count:,}.")
            return values
        if not pd.api.types.is_numeric_dtype(cells):
            log.add_each(
                np.isnan(values) & cells.notna().to_numpy(),
                lambda i: describe(i, field, f"{quoted(cells.iloc[i])} is not a number"),
            )
        return values.copy()

    cells = frame["time"]
    is_zoned = isinstance(cells.dtype, pd.DatetimeTZDtype)
    if is_zoned or pd.api.types.is_numeric_dtype(cells):
        time = (epoch_seconds(cells) if is_zoned else _clipped(numbers("time"))).astype(np.int64)
        absent = cells.isna().to_numpy()
        time[absent] = UNREAD_TIME
        log.add_each(absent, lambda i: describe(i, "time", "is missing"))
    elif pd.api.types.is_datetime64_dtype(cells):
        raise log.refusal("has no time zone: set one with Series.dt.tz_localize", field="time")
    else:
        time = _text_times(cells.tolist(), describe, log)
    seconds = numbers("interval_s") if "interval_s" in frame else np.zeros(len(frame))
    values = {field: numbers(field) for field in fields}
    rows = Rows(time, whole_seconds(seconds, describe, log), names, code, values)
    return RawRows(key, rows, np.arange(len(frame), dtype=np.int64), part, unasked=unasked)
