"""A small feeder, and short ways to make and look at its readings."""

import numpy as np
import pandas as pd
import pytest

from kernelvar._feeder.feeder_file import parse_feeder
from kernelvar._readings.errors import InvalidReadingsError
from kernelvar._readings.options import ReadOptions
from kernelvar._readings.reader import parse_readings
from kernelvar._readings.table import Rows
from kernelvar._snapshots.signals import LiveRows, latest_signals

MIDNIGHT = pd.Timestamp("2026-06-21T00:00Z")
NOON = 1782043200  # UTC
ARRAYS = ("times", "load_kw", "load_kvar", "pv_kw", "flow_kw", "measured", "trainable")
FEEDER_FILE = {
    "name": "lane",
    "timezone": "Europe/Berlin",
    "base_kv": 0.4,
    "base_kva": 100,
    "source": {"bus": "0"},
    "lines": [
        {"id": f"{n}-{n + 1}", "from": str(n), "to": str(n + 1), "r_ohm": 0.05, "x_ohm": 0.03}
        for n in range(3)
    ],
    "sites": [
        {"id": "a", "bus": "1", "inverter": {"kva": 11}, "meter_ids": ["007", "008"]},
        {"id": "b", "bus": "2", "inverter": {"kva": 22}, "nominal_load_kw": 4},
        {"id": "mühle", "bus": "3", "nominal_load_kw": 8, "power_factor": 0.8},
    ],
    "flow_meters": ["1-2"],
}
FEEDER = parse_feeder(FEEDER_FILE)


def table(header, rows, step_s=900):
    """A file of site a, from noon on."""
    lines = (f"{NOON + step_s * index},a,{cells}\n" for index, cells in enumerate(rows))
    return f"time,site,{header}\n{''.join(lines)}"


def read(content, feeder=FEEDER, **options):
    data = content.encode() if isinstance(content, str) else content
    return parse_readings(data, feeder, ReadOptions(**options))


def refusal(content, feeder=FEEDER, **options):
    with pytest.raises(InvalidReadingsError) as caught:
        read(content, feeder, **options)
    return caught.value


def places(error):
    return [(problem.row, problem.field) for problem in error.details]


def column(readings, field, site=None):
    table = readings.sites if site is None else readings.sites[readings.sites["site"] == site]
    return table[field].tolist()


def utc_times(readings, pattern="%H:%M"):
    return readings.sites["time"].dt.strftime(pattern).tolist()


def has_note(holder, words):
    return any(words in note for note in holder.notes)


def truth(minutes=1440, start=MIDNIGHT):
    """One-minute readings of every site, under one sky with clouds."""
    random = np.random.default_rng(1)
    times = pd.date_range(start, periods=minutes, freq="min")
    hour = (times.hour + times.minute / 60).to_numpy()
    sun = np.sin((hour - 5) * np.pi / 14).clip(0) * random.uniform(0.5, 1, minutes)
    tables = []
    for site, peak_kw, usual_kw in (("a", 10, 1), ("b", 20, 2), ("mühle", 0, 4)):
        load = usual_kw * (1 + 0.5 * np.sin(hour * np.pi / 12) + 0.1 * random.random(minutes))
        values = {"load_kw": load, "load_kvar": 0.4 * load, "pv_kw": peak_kw * sun}
        tables.append(pd.DataFrame({"time": times, "site": site, **values}))
    return pd.concat(tables).sort_values("time", kind="stable", ignore_index=True)


def averaged(table, minutes):
    start = table["time"].dt.floor(f"{minutes}min")
    means = table.drop(columns="time").groupby([start, "site"]).mean()
    return means.reset_index().assign(interval_s=60 * minutes)


def assert_same(one, other):
    assert one.coverage == other.coverage
    for name in ARRAYS:
        np.testing.assert_array_equal(getattr(one, name), getattr(other, name))


def messy(seed):
    """Meters of mixed speeds, one of them a net meter, with gaps and spikes."""
    random = np.random.default_rng(seed)
    a, b, mill = (own for _, own in truth().groupby("site"))
    net = b.assign(net_kw=b["load_kw"] - b["pv_kw"]).drop(columns="load_kw")
    speeds = random.choice([1, 5, 15, 30], 3)
    table = pd.concat(map(averaged, (a, net, mill), speeds), ignore_index=True)
    table.loc[random.random(len(table)) < 0.01, "load_kw"] *= 1000
    return table[random.random(len(table)) > 0.2]


def signals_at(feeder, readings, now):
    tables = (readings.sites, readings.telemetry, readings.flows, readings.voltages)
    live = LiveRows(*map(Rows.from_table, tables, ("site", "site", "line", "bus")))
    return latest_signals(feeder, live, now, [])
