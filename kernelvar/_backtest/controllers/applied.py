"""Setpoints that were made elsewhere."""

from datetime import UTC, datetime

import numpy as np
import pandas as pd

from kernelvar._feeder import Feeder
from kernelvar._readings import Seconds
from shared._errors import InputError
from shared._types import Floats


def applied_kvar(
    name: str, table: pd.DataFrame, feeder: Feeder, since: Seconds, until: Seconds
) -> Floats:
    """Outputs (T, N): the table's newest row from `since` to `until`, both inclusive.

    Those of the inverters without an agent are zero.
    """
    sites = list(feeder.inverters)
    if not all(getattr(time, "tzinfo", None) for time in table.index):
        raise InputError(f"the setpoints of {name!r} need an index of times with a UTC offset")
    seconds = pd.to_datetime(table.index, utc=True).to_numpy("datetime64[s]").view(np.int64)
    order = np.argsort(seconds, kind="stable")
    # The last row is for the times that have none.
    values = table.reindex(columns=list(sites)).to_numpy(np.float64)[order]
    values = np.vstack([values, np.full(len(sites), np.nan)])
    first, past = (np.searchsorted(seconds[order], time) for time in (since, until + 1))
    q_kvar = values[np.where(past > first, past - 1, -1)]
    q_kvar[:, ~np.isin(sites, list(feeder.agents))] = 0.0
    if not np.isfinite(q_kvar).all():
        site, time = np.argwhere(~np.isfinite(q_kvar.T))[0]
        raise InputError(
            f"the setpoints of {name!r} have no value for site {sites[site]!r} at "
            f"{datetime.fromtimestamp(int(since[time]), UTC).isoformat()}"
        )
    return q_kvar
