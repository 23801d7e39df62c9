"""Meter readings: from files and frames to one checked table."""

from kernelvar._readings.account import Account
from kernelvar._readings.containers.decoding import as_utf8
from kernelvar._readings.containers.delimited import Row, Sheet
from kernelvar._readings.errors import (
    InvalidReadingsError,
    Problem,
    ProblemLog,
    ReadingsTooLargeError,
    quoted,
)
from kernelvar._readings.frames import known_rows, readings_from_frame
from kernelvar._readings.limits import LARGEST_KW, Limits
from kernelvar._readings.options import ReadOptions
from kernelvar._readings.reader import parse_readings, read_paths, read_readings
from kernelvar._readings.source import Source
from kernelvar._readings.table import (
    SITE_VALUES,
    VALUES,
    VOLTAGE,
    VOLTS,
    Readings,
    Rows,
    Seconds,
    epoch_seconds,
)
from kernelvar._readings.unpacking import ZIP_MAGIC, Unpacker
from kernelvar._readings.values.numbers import read_number
from kernelvar._readings.voltage_bases import VoltageBases
from kernelvar._readings.writer import write_readings

__all__ = [
    "LARGEST_KW",
    "SITE_VALUES",
    "VALUES",
    "VOLTAGE",
    "VOLTS",
    "ZIP_MAGIC",
    "Account",
    "InvalidReadingsError",
    "Limits",
    "Problem",
    "ProblemLog",
    "ReadOptions",
    "Readings",
    "ReadingsTooLargeError",
    "Row",
    "Rows",
    "Seconds",
    "Sheet",
    "Source",
    "Unpacker",
    "VoltageBases",
    "as_utf8",
    "epoch_seconds",
    "known_rows",
    "parse_readings",
    "quoted",
    "read_number",
    "read_paths",
    "read_readings",
    "readings_from_frame",
    "write_readings",
]
