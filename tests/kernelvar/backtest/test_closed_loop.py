from datetime import timedelta

import numpy as np
import pandas as pd
import pytest

from feeder_lab._synthetic import synthetic_readings
from kernelvar import InputError, backtest, readings_from_frame
from kernelvar._backtest.conditions import CONDITIONS, GroundTruth
from kernelvar._grid.added_inverters import add_inverters
from kernelvar._grid.opendss.power_flow import PowerFlow
from kernelvar._snapshots.alignment import align
from shared._inverter import volt_var_kvar
from tests.kernelvar.backtest.support import (
    FEEDER,
    READINGS,
    SECOND_NOON,
    quarter_hourly,
    setpoints_of,
)
from tests.kernelvar.grid.support import model
from tests.kernelvar.support import HALF_HOUR, MIDNIGHT, gaps, small_feeder

BASELINES = ["none", "optimal", "central", "stale", "volt-var"]
SITES = list(FEEDER.inverters)
MINUTE = timedelta(minutes=1)


def run(controllers, feeder=FEEDER, readings=READINGS, **options):
    options = {
        "start": SECOND_NOON,
        "end": SECOND_NOON + HALF_HOUR,
        "conditions": "field",
    } | options
    return backtest(feeder, readings, controllers=controllers, **options)


def fallbacks(result):
    return [note for note in result.notes if note not in READINGS.notes and "no gap" not in note]


@pytest.fixture(scope="module")
def field():
    return run([*BASELINES, "rules"], end=SECOND_NOON + 2 * HALF_HOUR)


@pytest.mark.slow
def test_controllers_rank_in_the_field(field):
    gap = gaps(field)
    assert (gap["optimal"], gap["none"]) == (0, pytest.approx(100))
    assert gap["rules"] < 3
    assert gap["central"] < 12
    assert gap["rules"] < min(gap["stale"], gap["volt-var"])
    summary = field.summary()
    assert (summary["conditions"], summary["seed"]) == ("field", 0)
    assert summary["supply"]["minutes"] == {"synthetic": 60}
    assert summary["controllers"]["rules"]["calibration_verdicts"] == {"explained": 2}
    assert not fallbacks(field)


@pytest.mark.slow
def test_exact_is_the_default_and_there_central_dispatch_is_the_optimum():
    result = backtest(FEEDER, READINGS, hours="12-12:20", controllers=["central"])
    assert result.summary()["conditions"] == "exact"
    assert result.summary()["supply"]["minutes"] == {"steady": 40}
    assert gaps(result)["central"] == pytest.approx(0, abs=0.05)


@pytest.mark.slow
def test_rules_and_central_dispatch_work_with_day_old_meters():
    result = run(["central", "rules"], conditions="sparse")
    assert max(gaps(result).values()) < 10
    assert not fallbacks(result)


def test_a_minute_is_scored_before_between_and_after_its_ticks():
    times = pd.date_range(SECOND_NOON + timedelta(seconds=15), periods=4, freq="30s")
    outputs = [10.0, 20.0, -30.0, 40.0]
    table = pd.DataFrame({"one": outputs, "two": 0.0, "three": 0.0}, times)
    end = SECOND_NOON + 2 * MINUTE
    result = run([], applied={"own": table}, end=end, seed=3)

    ground_truth, loads = (
        GroundTruth(FEEDER, CONDITIONS["field"], 3),
        align(FEEDER, READINGS, SECOND_NOON, end),
    )
    supply, flow = (
        ground_truth.supply_pu(loads.times.astype(np.int64)),
        PowerFlow(ground_truth.feeder),
    )
    stretches = [(0, 10, 45), (0, 20, 15), (1, 20, 15), (1, -30, 30), (1, 40, 15)]
    loss_kwh = 0.0
    for t, q_kvar, seconds in stretches:
        net = loads.pv_kw[t] - loads.load_kw[t], [0, q_kvar, 0, 0] - loads.load_kvar[t]
        loss_kwh += flow.solve(*net, supply_pu=supply[t]).loss_kw * seconds / 3600
    score = result.scores["own"]
    assert score.loss_kwh == pytest.approx(loss_kwh, rel=1e-6)
    assert score.reactive_kvarh == pytest.approx((450 + 600 + 900 + 600) / 3600)
    assert score.move_percent == pytest.approx(100 * (10 + 50 + 70) / 4 / 660)
    assert setpoints_of(result, "own")["one"].tolist() == [20, 40]


def test_setpoints_by_the_minute_act_at_the_ticks_like_the_optimum(field):
    applied = {"own": setpoints_of(field, "optimal")}
    again = run([], applied=applied, end=SECOND_NOON + 2 * HALF_HOUR)
    assert again.scores["own"] == field.scores["optimal"]
    with pytest.raises(InputError, match="no value for site 'one' at 2024-06-11T13:00"):
        run([], applied=applied, end=SECOND_NOON + 3 * HALF_HOUR)


def test_setpoints_beyond_the_limits_are_cut_and_named():
    table = pd.DataFrame(1e4, pd.date_range(SECOND_NOON, periods=30, freq="min"), SITES)
    result = run([], applied={"own": table})
    assert setpoints_of(result, "own")["two"].between(1, 110).all()
    assert "own: in 30 minutes a setpoint was cut to the inverter's limits" in result.notes


def test_a_controller_that_collapses_the_feeder_gets_no_gap():
    table = pd.DataFrame(0.0, pd.date_range(SECOND_NOON, periods=30, freq="min"), SITES)
    table.iloc[10] = -1e4
    weak = small_feeder(base_kv=1.3, inverter={"kva": 900})
    result = run(["none"], weak, applied={"own": table}, conditions="exact")
    assert [score.gap_percent for score in result.scores.values()] == [pytest.approx(100), None]
    assert any("own: the AC power flow has no solution at 2 times" in n for n in result.notes)


def test_stale_is_the_optimum_of_five_minutes_before():
    night = run(["optimal", "stale"], start=MIDNIGHT + HALF_HOUR, end=MIDNIGHT + 2 * HALF_HOUR)
    optimal, stale = (setpoints_of(night, name).to_numpy() for name in ("optimal", "stale"))
    assert stale[5:] == pytest.approx(optimal[:-5])
    assert stale[0].any()


def test_volt_var_settles_on_the_curve_of_the_voltage_that_its_sensor_shows():
    feeder = small_feeder(base_kv=2.0)
    steady = readings_from_frame(READINGS.sites.assign(load_kw=150, load_kvar=50, pv_kw=0), feeder)
    result = run(["volt-var"], feeder, steady, conditions="exact")
    q_kvar = setpoints_of(result, "volt-var")[SITES].to_numpy()[-1]
    state = PowerFlow(feeder).solve(np.full(4, -150), np.r_[0, q_kvar] - 50)
    kva = np.array([220, 110, 330])
    assert q_kvar.min() > 10
    assert q_kvar / kva == pytest.approx(volt_var_kvar(state.site_voltage_pu[1:], 1), abs=0.01)


@pytest.mark.slow
def test_neither_the_future_nor_the_measured_feeders_voltages_reach_a_design(field):
    table = READINGS.sites
    later = table["time"] >= SECOND_NOON + HALF_HOUR
    noise = np.random.default_rng(0).normal(size=(2, len(table)))
    altered = table.assign(
        load_kw=table["load_kw"] * np.where(later, 2, 1),
        voltage_pu=1.03 + 0.01 * noise[0],
        q_kvar=5 * noise[1],
    )
    readings = readings_from_frame(altered, FEEDER)
    result = run(["rules"], readings=readings, end=SECOND_NOON + HALF_HOUR + MINUTE)
    before, after = (setpoints_of(each, "rules").to_numpy() for each in (field, result))
    assert after[:30] == pytest.approx(before[:30], abs=1e-6)
    assert after[30] != pytest.approx(before[30], abs=1)


@pytest.mark.parametrize("conditions", ["exact", "field", "sparse"])
@pytest.mark.slow
def test_quarter_hourly_readings_are_run_by_the_tick(conditions):
    result = run(["optimal", "volt-var", "rules"], readings=quarter_hourly(), conditions=conditions)
    assert result.summary()["scored_minutes"] == 30
    assert len(setpoints_of(result, "rules")) == 2
    assert result.summary()["controllers"]["rules"]["designs"] == 1
    assert gaps(result)["rules"] < gaps(result)["volt-var"] / 3


@pytest.mark.slow
def test_a_feeder_without_a_voltage_meter_is_not_given_one():
    result = run(["rules"], small_feeder())
    assert any('"voltage_meters": ["src"]' in note for note in result.notes)
    inputs = {name for own in result._record.traces["rules"].cycle.remote_inputs for name in own}
    assert inputs == {"flow:src-a", "flow:a-d"}


@pytest.mark.slow
def test_three_phases_run_with_their_regulators_and_central_dispatch_leaves_them_be():
    feeder = add_inverters(model("regulated"), 1.0)
    readings = synthetic_readings(feeder, MIDNIGHT, 1440)
    span = {"start": MIDNIGHT + 20 * HALF_HOUR, "end": MIDNIGHT + 24 * HALF_HOUR}
    result = run(["none", "optimal", "central"], feeder, readings, **span)
    none, optimal, central = result.scores.values()
    assert max(optimal.ac_objective, central.ac_objective) < none.ac_objective
    assert none.tap_operations > 0
    assert central.tap_operations <= 1.5 * none.tap_operations
    assert central.move_percent < 3 * optimal.move_percent
    assert any("the gap is rough" in note for note in result.notes)


@pytest.mark.slow
def test_progress_ends_at_its_total():
    steps = []
    run(["none", "paper-linear"], progress=lambda *step: steps.append(step))
    assert steps == [(1, 4), (2, 4), (3, 4), (4, 4)]
