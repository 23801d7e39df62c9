"""The file of `--supply`: the voltage at the source, as a measurement or as a profile."""

import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd

from kernelvar._backtest.window import midnight_before
from kernelvar._feeder import Feeder
from kernelvar._readings import (
    VOLTAGE,
    ZIP_MAGIC,
    Limits,
    Problem,
    ProblemLog,
    ReadOptions,
    Row,
    Seconds,
    Sheet,
    Source,
    Unpacker,
    VoltageBases,
    as_utf8,
    epoch_seconds,
    quoted,
    read_number,
    read_readings,
)
from shared._errors import InputError
from shared._types import Flags, Floats

_PLAUSIBLE_PU = (0.8, 1.2)
_LONGEST_GAP_S = 3600  # that a measured supply is bridged over
_MINUTE = re.compile(r"min(ute)?s?", re.IGNORECASE)
_VOLTAGE = re.compile(r"(v|volt(age)?|supply)[\W_]*(p\.?u\W*)?", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Series:
    """Voltages at ascending times."""

    seconds: Seconds
    voltage_pu: Floats

    def at(self, seconds: Seconds) -> Floats:
        """Each value holds until the next. Before a long gap, it holds for the usual spacing."""
        if not len(self.seconds):
            return np.full(len(seconds), np.nan)
        spacing = np.diff(self.seconds)
        usual = min(int(np.median(spacing)), _LONGEST_GAP_S) if len(spacing) else 60
        reach = np.append(np.where(spacing <= _LONGEST_GAP_S, spacing, usual), usual)
        row = np.searchsorted(self.seconds, seconds, "right") - 1
        held = (row >= 0) & (seconds < self.seconds[row] + reach[row])
        return np.where(held, self.voltage_pu[row], np.nan)


@dataclass(frozen=True, eq=False)
class SupplyFile:
    """A measurement, or else a profile: factors on the source's voltage, from midnight on."""

    name: str
    series: Series
    is_profile: bool

    def at(self, seconds: Seconds, feeder: Feeder, first_reading_s: int) -> Floats:
        """A profile starts on the day of the first reading, and is repeated."""
        if not self.is_profile:
            return self.series.at(seconds)
        own = self.series.seconds
        length = own[-1] + (own[-1] - own[-2] if len(own) > 1 else 60)
        elapsed = (seconds - midnight_before(first_reading_s, feeder)) % length
        rows = np.searchsorted(own, elapsed, "right") - 1
        return np.asarray(feeder.source.voltage_pu * self.series.voltage_pu[rows])


def read_supply(path: str | PathLike[str], feeder: Feeder) -> SupplyFile:
    """Read `minute,voltage_pu`, or a readings file with the voltage of the source."""
    path = Path(path)
    log = ProblemLog(f"the supply in {path}")
    files = list(Unpacker(Limits()).from_path(path))
    if len(files) == 1 and not files[0].data.startswith(ZIP_MAGIC):
        source = Source(
            log, path.stem, ReadOptions(), Limits(), {}, None, VoltageBases(None, {}, ())
        )
        text = as_utf8(files[0].data, source)
        for sheet in (Sheet(text, mark) for mark in ",;\t|"):
            for header in sheet.head:
                if header.width > 1 and any(map(_MINUTE.fullmatch, header.cells)):
                    return SupplyFile(path.name, _profile(sheet, header, log), True)
    return SupplyFile(path.name, _measurement(path, feeder, log), False)


def _profile(sheet: Sheet, header: Row, log: ProblemLog) -> Series:
    columns = [
        [column for column, cell in enumerate(header.cells) if name.fullmatch(cell)]
        for name in (_MINUTE, _VOLTAGE)
    ]
    if any(len(found) != 1 for found in columns):
        raise log.refusal("it needs one column minute and one column voltage_pu", header.number)
    profile: dict[int, float] = {}
    for row in _rows_below(sheet, header, log):
        texts = [row.cell(found[0]) for found in columns]
        minute = read_number(texts[0], ".")
        voltage = read_number(texts[1].replace(",", "."), ".")  # no thousands in per unit
        if row.width > header.width:
            log.add(Problem("has more cells than the header: quote a decimal comma", row.number))
        elif minute is None or not minute.is_integer() or not 0 <= minute < 1e8:
            message = f"{quoted(texts[0])} is not a whole number from 0 up"
            log.add(Problem(message, row.number, "minute"))
        elif voltage is None or not _is_plausible(voltage):
            log.add(Problem(_implausible(quoted(texts[1])), row.number, VOLTAGE))
        elif profile.setdefault(int(minute), voltage) != voltage:
            log.add(Problem(f"{minute:.0f} comes twice", row.number, "minute"))
    log.raise_if_any()
    if not profile:
        raise log.refusal("it has no rows below its header")
    minutes = sorted(profile)
    return Series(60 * np.array(minutes), np.array([profile[minute] for minute in minutes]))


def _rows_below(sheet: Sheet, header: Row, log: ProblemLog) -> Iterator[Row]:
    try:
        for row in sheet.rows():
            if row.number > header.number and row.width and row.cells != header.cells:
                yield row
    except csv.Error:
        raise log.refusal("a quotation mark is opened and not closed") from None


def _measurement(path: Path, feeder: Feeder, log: ProblemLog) -> Series:
    forms = "the columns minute,voltage_pu or time,voltage_pu"
    try:
        readings = read_readings(path, None, ReadOptions(timezone=feeder.timezone))
    except InputError as error:
        problems = error.problems or [error.summary]
        summary = f"cannot read {log.origin}, which needs {forms} and takes no reading options"
        raise InputError(summary, problems) from None
    table = readings.voltages[readings.voltages["bus"] == feeder.source.bus]
    if readings.voltages.empty and readings.sites["site"].nunique() == 1:
        table = readings.sites
    if VOLTAGE not in table or (table := table.dropna(subset=VOLTAGE)).empty:
        raise log.refusal(f"it has no voltage of the source, bus {feeder.source.bus}: give {forms}")
    times, voltage_pu = table["time"], table[VOLTAGE].to_numpy(np.float64)
    log.add_each(
        ~_is_plausible(voltage_pu),
        lambda i: Problem(_implausible(f"{voltage_pu[i]:g} at {times.iloc[i].isoformat()}")),
    )
    log.raise_if_any()
    minutes = pd.Series(voltage_pu).groupby(epoch_seconds(times) // 60).mean()
    return Series(60 * minutes.index.to_numpy(np.int64), minutes.to_numpy(np.float64))


def _is_plausible(voltage_pu: float | Floats) -> Flags:
    return np.asarray((voltage_pu >= _PLAUSIBLE_PU[0]) & (voltage_pu <= _PLAUSIBLE_PU[1]))


def _implausible(what: str) -> str:
    low, high = _PLAUSIBLE_PU
    return f"{what} is not a voltage from {low} to {high} per unit: correct it or leave the row out"
