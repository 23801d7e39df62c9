"""The clean CSV."""

import gzip
import io
from contextlib import nullcontext
from os import PathLike
from pathlib import Path
from typing import TextIO
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from kernelvar._readings.table import FLOW_VALUES, VALUES, VOLTS, Readings
from shared._files import atomic_file

_ALWAYS = ("time", "site", "load_kw", "load_kvar", "pv_kw")
_ORDER = ("time", "site", *VALUES["site"], VOLTS, "line", *FLOW_VALUES, "bus", "interval_s")


def write_readings(
    readings: Readings,
    path: str | PathLike[str],
    timezone: str = "UTC",
    *,
    origin: str | None = None,
) -> None:
    """Write the clean CSV, gzipped if the name ends in .gz. A failure leaves no partial file.

    `origin` labels every row, as "synthetic" does generated ones.
    """
    with atomic_file(path) as file:
        packed = Path(path).suffix.lower() == ".gz"
        with gzip.GzipFile("", "wb", 6, file, mtime=0) if packed else nullcontext(file) as sink:
            text = io.TextIOWrapper(sink, encoding="utf-8", newline="")
            _write(readings, text, timezone, origin)
            text.detach()  # which flushes it, and leaves the file open to be synced


def _write(readings: Readings, text: TextIO, timezone: str, origin: str | None) -> None:
    table, *others = [each for each in readings.tables().values() if len(each)] or [readings.sites]
    if others:
        table = pd.concat([table, *others]).sort_values("time", kind="stable")
    columns = [name for name in _ORDER if name in _ALWAYS or name in table]
    if "interval_s" in columns and not np.any(table["interval_s"]):
        columns.remove("interval_s")
    codes, moments = pd.factorize(table["time"])
    zone = ZoneInfo(timezone)
    spelt = pd.Index([moment.tz_convert(zone).isoformat() for moment in moments], dtype=object)
    table = table.reset_index(drop=True).reindex(columns=columns)
    table["time"] = pd.Categorical.from_codes(codes, spelt)  # type: ignore[arg-type]
    if origin is not None:
        table["origin"] = origin
    table.to_csv(text, index=False, lineterminator="\n")
