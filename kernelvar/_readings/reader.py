"""The one reader of readings files."""

import io
from os import PathLike
from pathlib import Path

import pandas as pd

from kernelvar._grid.feeder import Feeder
from kernelvar._readings.options import ReadOptions
from kernelvar._readings.problems import Limits
from kernelvar._readings.records import readings_from_frame
from kernelvar._readings.table import Readings


def read_readings(
    path: str | PathLike[str], feeder: Feeder | None = None, options: ReadOptions | None = None
) -> Readings:
    """Read `time,site,load_kw,load_kvar,pv_kw`, plain or gzipped."""
    return parse_readings(Path(path).read_bytes(), feeder, options, origin=str(path))


def parse_readings(
    data: bytes,
    feeder: Feeder | None,
    options: ReadOptions | None = None,
    *,
    origin: str = "the body",
    limits: Limits | None = None,
) -> Readings:
    packed = "gzip" if data.startswith(b"\x1f\x8b") else None
    table = pd.read_csv(io.BytesIO(data), dtype={"site": str, "time": str}, compression=packed)
    return readings_from_frame(table, feeder)
