"""The one reader of readings files."""

from os import PathLike

import pandas as pd

from kernelvar._grid.feeder import Feeder
from kernelvar._readings.table import Readings


def read_readings(path: str | PathLike[str], feeder: Feeder) -> Readings:
    """Read `time,site,load_kw,load_kvar,pv_kw`, plain or gzipped."""
    table = pd.read_csv(path, dtype={"site": "category", "time": "category"})
    times = pd.to_datetime(table["time"].cat.categories, utc=True).as_unit("s")
    table["time"] = times[table["time"].cat.codes]
    return Readings(table.sort_values("time", kind="stable", ignore_index=True))
