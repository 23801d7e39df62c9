"""What readings hold, for comparing with a bill or a portal."""

from datetime import UTC, datetime, tzinfo
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from kernelvar._feeder import Feeder
from kernelvar._readings import VOLTAGE, VOLTS, Account, Readings, Rows
from kernelvar._snapshots.alignment import align
from kernelvar._snapshots.tracks import MINUTE_S, rows_by_name


def summarise(readings: Readings, account: Account, feeder: Feeder | None) -> dict[str, Any]:
    """Plain JSON values. Coverage and faulty meters need the feeder."""
    zone = ZoneInfo(feeder.timezone) if feeder else UTC
    times = pd.concat([table["time"] for table in readings.tables().values()])
    coverage = align(feeder, readings).coverage if feeder and len(readings.sites) else None
    return {
        "readings": len(readings),
        "from": times.min().tz_convert(zone).isoformat() if len(times) else None,
        "to": times.max().tz_convert(zone).isoformat() if len(times) else None,
        "sites": _meters(Rows.from_table(readings.sites, "site"), zone),
        "lines": _meters(Rows.from_table(readings.flows, "line"), zone),
        "buses": _meters(Rows.from_table(readings.voltages, "bus"), zone),
        "account": account.as_json(),
        "coverage": coverage.model_dump(mode="json", exclude={"notes"}) if coverage else None,
        "notes": [*readings.notes, *(coverage.notes if coverage else ())],
    }


def _meters(rows: Rows, zone: tzinfo) -> dict[str, dict[str, Any]]:
    meters = {}
    for index, chosen in rows_by_name(rows, rows.names):
        every = rows.take(chosen)
        powers = every.powers()
        own = powers if len(powers) else every  # a voltage may have times of its own
        steps = np.diff(np.unique(own.time))
        # An instant stands for the meter's usual spacing.
        seconds = np.where(
            own.interval > 0, own.interval, np.median(steps) if len(steps) else MINUTE_S
        )
        meters[rows.names[index]] = {
            "readings": len(own),
            "from": datetime.fromtimestamp(int(own.time[0]), zone).isoformat(),
            "to": datetime.fromtimestamp(int(own.time[-1]), zone).isoformat(),
            "interval_s": int(np.median(seconds)),
            "energy": {
                f"{field}h": round(float(np.nansum(values * seconds)) / 3600, 6)
                for field, values in powers.values.items()
                if not np.isnan(values).all()
            },
        }
        for field in (VOLTAGE, VOLTS):
            if len(read := every.only([field])):
                least, median, most = np.quantile(read.values[field], [0, 0.5, 1]).round(6).tolist()
                spread = {"readings": len(read), "min": least, "median": median, "max": most}
                meters[rows.names[index]][field] = spread
    return meters
