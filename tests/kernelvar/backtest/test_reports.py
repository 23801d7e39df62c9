"""What a design gets to see."""

from datetime import timedelta

import numpy as np
import pytest

from kernelvar import readings_from_frame
from kernelvar._backtest.closed_loop import ClosedLoop
from kernelvar._backtest.conditions import CONDITIONS, GroundTruth
from kernelvar._backtest.controllers.agents import OperatedAgents
from kernelvar._backtest.cycle import Cycle
from kernelvar._backtest.plant import Plant
from kernelvar._backtest.simulated_readings import SimulatedReadings, reported_readings
from kernelvar._design.objective.objective import Objective
from kernelvar._grid.opendss.power_flow import PowerFlow
from kernelvar._snapshots.alignment import align
from tests.kernelvar.backtest.support import FEEDER, READINGS, SECOND_NOON, quarter_hourly
from tests.kernelvar.support import MIDNIGHT

pytestmark = pytest.mark.slow

TRUTH = align(FEEDER, READINGS)
NOON_ROW = 36 * 60


def known(conditions, readings=READINGS, training=None):
    plant = Plant(GroundTruth(FEEDER, CONDITIONS[conditions]), align(FEEDER, readings))
    return SimulatedReadings(plant, readings, training).known(
        plant.uncontrolled, MIDNIGHT, SECOND_NOON
    )


def test_field_readings_are_the_real_feeders_with_the_sensors_errors():
    ground_truth = GroundTruth(FEEDER, CONDITIONS["field"], 2)
    seen = align(FEEDER, reported_readings(ground_truth, READINGS))
    assert np.std(seen.load_kw / TRUTH.load_kw) == pytest.approx(0.01, rel=0.1)
    assert np.array_equal(seen.pv_kw, TRUTH.pv_kw)
    flow, supply = (
        PowerFlow(ground_truth.feeder),
        ground_truth.supply_pu(TRUTH.times.astype(np.int64)),
    )
    true = [
        flow.solve(TRUTH.pv_kw[t] - TRUTH.load_kw[t], -TRUTH.load_kvar[t], supply_pu=supply[t])
        for t in range(600, 900)
    ]
    error = seen.voltages.site_pu[600:900] - [state.site_voltage_pu for state in true]
    assert error.mean(axis=0) == pytest.approx(ground_truth.site_bias_pu, abs=1e-4)
    assert error.std(axis=0) == pytest.approx(0.0005, rel=0.15)
    assert seen.voltages.meter_pu[:, 0] == pytest.approx(supply, abs=0.003)


def test_slow_meters_give_yesterdays_means_and_agents_know_no_load():
    readings = known("sparse")
    assert set(readings.sites["interval_s"]) == {900}
    assert readings.sites["time"].max() == MIDNIGHT + timedelta(hours=23, minutes=45)
    home = readings.sites.query("site == 'home'")
    means = TRUTH.load_kw[:1440, 0].reshape(-1, 15).mean(axis=1)
    assert home["load_kw"].to_numpy() == pytest.approx(means, rel=0.015)
    assert home["voltage_pu"].notna().all()
    assert set(readings.telemetry) == {
        "time",
        "site",
        "interval_s",
        "pv_kw",
        "q_kvar",
        "voltage_pu",
    }
    for table in (readings.telemetry, readings.flows, readings.voltages):
        assert table["time"].max() == SECOND_NOON - timedelta(minutes=1)


def test_training_readings_give_the_powers_and_their_meters_voltages_are_as_coarse():
    coarse, fine = known("exact", training=quarter_hourly()), known("exact")
    assert set(coarse.sites["interval_s"]) == {900}
    assert "load_kw" not in coarse.telemetry
    means, minutes = (
        r.sites.query("site == 'home'")["voltage_pu"].to_numpy() for r in (coarse, fine)
    )
    assert means == pytest.approx(minutes.reshape(-1, 15).mean(axis=1), abs=1e-9)


def test_a_site_without_a_meter_gets_none():
    readings = known("field", readings_from_frame(READINGS.sites.query("site != 'home'"), FEEDER))
    assert "home" not in {*readings.sites["site"], *readings.telemetry["site"]}


def test_the_measured_inverters_vars_are_taken_out_of_a_net_meter():
    table = READINGS.sites
    given = np.where(table["site"] == "one", 25.0, np.nan)
    net = table.assign(net_kvar=table["load_kvar"] - np.nan_to_num(given), q_kvar=given)
    readings = known("exact", readings_from_frame(net.drop(columns="load_kvar"), FEEDER))
    assert align(FEEDER, readings).load_kvar == pytest.approx(TRUTH.load_kvar[:NOON_ROW], abs=1e-6)
    assert not readings.telemetry["q_kvar"].any()


def test_a_design_sees_its_own_controllers_vars_with_the_voltages_that_they_made():
    pasts = []

    class Watched(Cycle):
        def design(self, past, at):
            pasts.append(past)
            super().design(past, at)

    plant = Plant(GroundTruth(FEEDER, CONDITIONS["exact"]), TRUTH)
    loop = ClosedLoop(plant, Objective(FEEDER, list(FEEDER.inverters)), NOON_ROW + np.arange(31))
    cycle = Watched(FEEDER, "paper-linear", plant.ground_truth.conditions)
    loop.run(OperatedAgents(loop, cycle, SimulatedReadings(plant, READINGS), lambda: None))
    first, second = pasts
    assert (len(first), len(second)) == (NOON_ROW, NOON_ROW + 30)
    assert not second.voltages.q_kvar[:NOON_ROW].any()
    assert second.voltages.q_kvar[NOON_ROW:].any(axis=1).all()
    for t in (NOON_ROW - 1, NOON_ROW, NOON_ROW + 29):
        net = second.pv_kw[t] - second.load_kw[t], second.voltages.q_kvar[t] - second.load_kvar[t]
        solved = PowerFlow(FEEDER).solve(*net).site_voltage_pu
        assert second.voltages.site_pu[t] == pytest.approx(solved, abs=1e-6)
    assert not plant.uncontrolled.q_kvar.any()
