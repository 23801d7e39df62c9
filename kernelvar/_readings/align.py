"""From readings to snapshots."""

from datetime import datetime

import numpy as np
import pandas as pd

from kernelvar._grid.feeder import Feeder
from kernelvar._grid.linear import flow_shares
from kernelvar._readings.snapshots import Coverage, Snapshots
from kernelvar._readings.table import Readings


def align(
    feeder: Feeder, readings: Readings, start: datetime | None = None, end: datetime | None = None
) -> Snapshots:
    """Snapshots from `start` up to `end`. No reading outside that span has any effect."""
    table = readings.sites
    first = 0 if start is None else int(table["time"].searchsorted(start))
    last = len(table) if end is None else int(table["time"].searchsorted(end))
    table = table.iloc[first:last]
    rows, times = pd.factorize(table["time"].to_numpy("datetime64[s]"))
    columns = pd.Categorical(table["site"]).set_categories([s.id for s in feeder.sites]).codes
    values = np.full((3, len(times), len(feeder.sites)), np.nan)
    values[:, rows, columns] = table[["load_kw", "load_kvar", "pv_kw"]].to_numpy().T
    measured = np.asarray(np.isfinite(values).all(axis=0))
    load_kw, load_kvar, pv_kw = np.nan_to_num(values)
    coverage = Coverage(
        measured_share=float(measured.mean()) if len(times) else 0.0,
        newest_reading=table["time"].iloc[-1].to_pydatetime() if len(times) else None,
    )
    flow_kw = (load_kw - pv_kw) @ flow_shares(feeder, feeder.flow_meters).T
    trainable = np.asarray(measured.all(axis=1))
    return Snapshots(times, 60, load_kw, load_kvar, pv_kw, flow_kw, measured, trainable, coverage)
