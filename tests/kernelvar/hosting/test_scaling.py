"""Scaled readings show the same loads and supply, and `factor` times the PV."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from feeder_lab._synthetic import synthetic_readings
from kernelvar import readings_from_frame
from kernelvar._backtest.conditions import GroundTruth, conditions_named
from kernelvar._backtest.plant import Plant
from kernelvar._backtest.simulated_readings import reported_readings
from kernelvar._grid.flow_meters import flow_shares
from kernelvar._hosting.scaling import scaled_feeder, scaled_readings
from kernelvar._hosting.span import sunniest_day, sunny_hours
from kernelvar._importers.reader import import_model
from kernelvar._snapshots.alignment import align
from shared._curve import default_curve
from tests.kernelvar.support import MIDNIGHT, day_of_readings, small_feeder

FEEDER = small_feeder()
TABLE = day_of_readings(FEEDER).sites
NET = TABLE.assign(net_kw=TABLE["load_kw"] - TABLE["pv_kw"].fillna(0)).drop(columns="load_kw")


def slow(table):
    keys = [table["time"].dt.floor("15min"), "site"]
    means = table.drop(columns="time").groupby(keys, observed=True).mean()
    return means.reset_index().assign(interval_s=900)


def frozen(table):
    stuck = (table["site"] == "one") & table["time"].dt.hour.between(8, 15)
    return table.assign(net_kw=table["net_kw"].mask(stuck, -33.3))


def both(feeder, readings, factor):
    truth = align(feeder, readings)
    scaled = scaled_readings(feeder, readings, truth, factor)
    return truth, align(scaled_feeder(feeder, factor), scaled)


LAYOUTS = {
    "load and PV": {"sites": TABLE},
    "with gaps": {"sites": TABLE.sample(frac=0.8, random_state=0)},
    "net and PV": {"sites": NET},
    "a frozen net meter": {"sites": frozen(NET)},
    "net alone": {"sites": NET.drop(columns="pv_kw")},
    "net vars": {
        "sites": NET.assign(
            q_kvar=(q := (NET["site"] != "home") * -0.3 * NET["pv_kw"].fillna(0)),
            net_kvar=NET["load_kvar"] - q,
        ).drop(columns="load_kvar")
    },
    "slow net, fast inverters": {
        "sites": slow(NET.drop(columns="pv_kw")),
        "telemetry": TABLE.query("site != 'home'")[["time", "site", "pv_kw"]],
    },
}


@pytest.mark.parametrize("factor", [1e-6, 0.3, 4])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_only_the_pv_changes(layout, factor):
    tables = LAYOUTS[layout]
    readings = readings_from_frame(tables["sites"], FEEDER, telemetry=tables.get("telemetry"))
    truth, scaled = both(FEEDER, readings, factor)
    assert truth.pv_kw.max() > 100
    np.testing.assert_allclose(scaled.pv_kw, factor * truth.pv_kw, atol=1e-3)
    np.testing.assert_allclose(scaled.load_kw, truth.load_kw, atol=1e-3)
    np.testing.assert_allclose(scaled.load_kvar, truth.load_kvar, atol=1e-3)


def test_a_flow_loses_the_added_pv_and_keeps_what_no_site_shows():
    truth = align(FEEDER, readings_from_frame(TABLE, FEEDER))
    times = pd.DatetimeIndex(truth.times, tz="UTC")
    flows = pd.DataFrame({"time": times, "line": "a-d", "flow_kw": truth.flow_kw[:, 1] + 7})
    _, scaled = both(FEEDER, readings_from_frame(TABLE, FEEDER, flows=flows), 3)
    summed = (truth.load_kw - 3 * truth.pv_kw) @ flow_shares(FEEDER, FEEDER.flow_meters).T
    np.testing.assert_allclose(scaled.flow_kw, summed + np.array([0, 7]), atol=1e-6)


def test_the_supply_stays_behind_the_sources_impedance_and_other_voltages_go(tmp_path):
    (tmp_path / "weak.dss").write_text(
        "new circuit.weak basekv=12.47 bus1=src r1=3 x1=4 r0=3 x0=4\n"
        "new line.a bus1=src bus2=a r1=0.5 x1=0.5 r0=0.5 x0=0.5 length=1\n"
        "new load.a bus1=a kv=12.47 kw=300 pf=0.95\n"
        "set voltagebases=[12.47]\ncalcvoltagebases\n"
    )
    feeder = import_model(tmp_path / "weak.dss").feeder
    sites = [feeder.sites[0].model_dump() | {"inverter": {"kva": 500}}]
    feeder = feeder.model_copy(update={"sites": sites, "voltage_meters": ("src", "a")})
    ground_truth = GroundTruth(feeder, conditions_named("exact"))
    truth, scaled = both(feeder, reported_readings(ground_truth, day_of_readings(feeder)), 3)
    assert np.nanmax(scaled.voltages.meter_pu[:, 0] - truth.voltages.meter_pu[:, 0]) > 0.01
    assert np.isnan(scaled.voltages.meter_pu[:, 1]).all()
    assert np.isnan(scaled.voltages.site_pu).all()
    supply = Plant(GroundTruth(scaled_feeder(feeder, 3), ground_truth.conditions), scaled).supply
    assert supply.minutes() == {"measured": 24 * 60}
    np.testing.assert_allclose(supply.voltage_pu, feeder.source.voltage_pu, atol=0.001)


@pytest.mark.parametrize(
    "own",
    [
        {"curve": "default"},
        {"curve": default_curve(100).model_dump()},
        {"power_factor": 0.9, "excitation": "absorb"},
    ],
)
def test_an_inverter_without_an_agent_does_as_before_in_proportion(own):
    limits = {"max_absorb_kvar": 30, "max_inject_kvar": 20, "min_active_kw": 10}
    feeder = small_feeder(inverter={"agent": False, **limits, **own})
    voltage_pu, pv_kw = np.meshgrid(np.linspace(0.9, 1.1, 21), np.linspace(0, 110, 23))
    before = feeder.inverters["two"].own_kvar(voltage_pu, pv_kw)
    after = scaled_feeder(feeder, 2.5).inverters["two"].own_kvar(voltage_pu, 2.5 * pv_kw)
    assert before.min() == -30
    np.testing.assert_allclose(after, 2.5 * before)


@pytest.mark.parametrize(("zone", "hours"), [("UTC", (8, 16.5)), ("Asia/Tokyo", (17, 1.5))])
def test_the_default_times_are_the_sunny_hours_of_the_sunniest_late_day(zone, hours):
    truth = align(FEEDER, synthetic_readings(FEEDER, MIDNIGHT, 4 * 24 * 60))
    day, minute = np.divmod(np.arange(len(truth)), 24 * 60)
    sun = np.array([9, 5, 6, 4])[day] * ((minute >= 8 * 60 + 10) & (minute < 16 * 60 + 10))
    truth = replace(truth, pv_kw=np.outer(sun, [0, 1, 1, 1]))
    feeder = small_feeder(timezone=zone)
    assert sunny_hours(feeder, truth) == hours
    start, end = sunniest_day(feeder, truth)
    assert start <= MIDNIGHT + pd.Timedelta(days=2, hours=8)
    assert MIDNIGHT + pd.Timedelta(days=2, hours=16.5) <= end == start + pd.Timedelta(days=1)
