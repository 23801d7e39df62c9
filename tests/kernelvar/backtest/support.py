"""The small feeder with a voltage meter at its source, and a day and a half of its loads."""

import pandas as pd

from feeder_lab._synthetic import synthetic_readings
from kernelvar import readings_from_frame
from tests.kernelvar.support import MIDNIGHT, small_feeder

FEEDER = small_feeder(voltage_meters=["src"])
READINGS = synthetic_readings(FEEDER, MIDNIGHT, 38 * 60, seed=1)
SECOND_NOON = MIDNIGHT + pd.Timedelta(hours=36)


def quarter_hourly(readings=READINGS):
    table = readings.sites
    keys = [table["time"].dt.floor("15min"), "site"]
    means = table.groupby(keys, observed=True)[["load_kw", "load_kvar", "pv_kw"]].mean()
    return readings_from_frame(means.reset_index().assign(interval_s=900), FEEDER)


def setpoints_of(result, controller):
    table = result.setpoints().query("controller == @controller")
    return table.pivot(index="time", columns="site", values="q_kvar")
