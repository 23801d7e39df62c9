"""Feeders on which some inverters have no agent, and the controller `volt-var-tuned`."""

from datetime import timedelta
from functools import cache

import numpy as np
import pytest
from scipy import optimize

from feeder_lab._synthetic import synthetic_readings
from kernelvar import (
    DesignError,
    InputError,
    backtest,
    design_curves,
    design_rules,
    readings_from_frame,
)
from kernelvar._backtest.conditions import GroundTruth, conditions_named
from kernelvar._backtest.simulated_readings import reported_readings
from kernelvar._design.calibrating import calibrate
from kernelvar._design.objective.objective import Objective
from kernelvar._design.objective.optimum import optimal_output
from kernelvar._design.outputs import rule_outputs_kvar
from kernelvar._design.stability import gain_budget
from kernelvar._feeder.feeder_file import parse_feeder
from kernelvar._snapshots.alignment import align
from tests.kernelvar.backtest.support import SECOND_NOON, setpoints_of
from tests.kernelvar.support import MIDNIGHT, small_feeder

pytestmark = pytest.mark.slow

LINES = [("src", "a", 0.6, 1.0), ("b", "a", 0.8, 0.8), ("b", "c", 0.2, 0.2), ("a", "d", 1.2, 0.6)]
PLAIN = small_feeder(lines=LINES, voltage_meters=["src"], objective={"voltage_weight": 0.9})
READINGS = synthetic_readings(PLAIN, MIDNIGHT, 37 * 60, seed=1)
HALF_HOUR = {"start": SECOND_NOON, "end": SECOND_NOON + timedelta(minutes=30)}
STEEP = {"voltage_pu": [0.96, 0.985, 0.995, 1.02], "q_kvar": [150, 25, -25, -150]}
ON_A_CURVE = {"curve": STEEP}
AT_A_POWER_FACTOR = {"power_factor": 0.95, "excitation": "absorb"}


def mixed(**behaviours):
    document = PLAIN.model_dump(exclude_defaults=True)
    for site in document["sites"]:
        if site["id"] in behaviours:
            site["inverter"] |= {"agent": False, **behaviours[site["id"]]}
    return parse_feeder(document)


MIXED = mixed(one=ON_A_CURVE, two=AT_A_POWER_FACTOR)


@cache
def result(conditions):
    names = ["none", "optimal", "volt-var", "rules"]
    names += ["paper-linear"] if conditions == "linear" else ["central", "volt-var-tuned"]
    return backtest(MIXED, READINGS, **HALF_HOUR, controllers=names, conditions=conditions)


@pytest.mark.parametrize("conditions", ["linear", "exact", "field"])
def test_no_controller_has_a_say_over_an_inverter_without_an_agent(conditions):
    pv_kw = align(MIXED, READINGS, *HALF_HOUR.values()).pv_kw[:, 2]
    absorbed = np.minimum(0.32868 * pv_kw, np.sqrt(110**2 - pv_kw**2))
    for name in result(conditions).scores:
        setpoints = setpoints_of(result(conditions), name)
        assert setpoints["two"].to_numpy() == pytest.approx(-absorbed, rel=1e-4)
        assert setpoints["one"].mean() < -10
    assert not setpoints_of(result(conditions), "none")["three"].any()
    assert any("2 of 3 inverters have no agent" in note for note in result(conditions).notes)


@pytest.mark.parametrize("conditions", ["linear", "exact", "field"])
def test_the_rules_come_near_the_best_that_the_agents_can_do(conditions):
    scores = result(conditions).scores
    assert (scores["none"].gap_percent, scores["optimal"].gap_percent) == pytest.approx((100, 0))
    assert abs(scores["rules"].gap_percent) < 5
    assert result(conditions).summary()["controllers"]["rules"]["failed_designs"] == 0


def test_rules_that_count_on_the_others_beat_rules_that_take_them_for_idle():
    def cost(feeder):
        design = design_rules(feeder, READINGS, SECOND_NOON)
        assert list(design.rules) == ["three"]
        ahead = align(MIXED, READINGS, *HALF_HOUR.values())
        objective = Objective(MIXED, list(MIXED.inverters), ac=True)
        scenarios = objective.scenarios(ahead)
        q = objective.settled(scenarios, rule_outputs_kvar(MIXED, ahead, design.rules) / 1000)
        best = optimal_output(objective, scenarios)
        return (objective.change(scenarios, q) - objective.change(scenarios, best)).sum()

    assert cost(MIXED) < cost(mixed(one={}, two={})) / 5


def test_the_optimum_beside_a_curve_is_what_a_search_finds():
    objective = Objective(MIXED, list(MIXED.inverters))
    scenarios = objective.scenarios(align(MIXED, READINGS).take(slice(0, 1440, 90)))
    found = objective.cost(scenarios, optimal_output(objective, scenarios))
    for t, cost in enumerate(found):
        one = scenarios.take([t])
        search = optimize.minimize_scalar(
            lambda q, one=one: objective.cost(one, objective.settled(one, q))[0],
            bounds=(one.lower[2, 0], one.upper[2, 0]),
            options={"xatol": 1e-7},
        )
        assert cost == pytest.approx(search.fun, rel=1e-3, abs=1e-8)


def test_the_certificate_covers_the_given_curves_and_the_rules_together():
    def budget(feeder):
        return gain_budget(Objective(feeder, list(feeder.inverters)), ["three"], ())[2]

    steeper = {"voltage_pu": [0.97, 0.997, 1.003, 1.03], "q_kvar": [220, 60, -60, -220]}
    cliff = steeper | {"voltage_pu": [0.97, 0.9995, 1.0005, 1.03]}
    assert 0 < budget(mixed(one={"curve": steeper})) < 0.95 * budget(mixed(one={}))
    feeder = mixed(one={"curve": cliff})
    readings = reported_readings(GroundTruth(mixed(one={}), conditions_named("exact")), READINGS)
    report = design_rules(feeder, readings.between(SECOND_NOON - timedelta(hours=2)), SECOND_NOON)
    assert report.report.certificate is None
    assert any("may oscillate" in warning for warning in report.report.warnings)


def test_calibration_counts_the_vars_that_nobody_reports():
    ground_truth = GroundTruth(MIXED, conditions_named("field"), seed=1)
    fit = calibrate(MIXED, align(MIXED, reported_readings(ground_truth, READINGS)))
    assert fit.report.verdict == "explained"
    real, fitted = (Objective(f, list(f.inverters)).x for f in (ground_truth.feeder, fit.feeder))
    assert np.linalg.norm(fitted - real) < 0.1 * np.linalg.norm(real)


def test_a_net_meter_does_not_count_those_vars_as_load():
    sites = READINGS.sites[READINGS.sites["time"] >= SECOND_NOON]
    given = np.where(sites["site"] == "two", MIXED.inverters["two"].own_kvar(1, sites["pv_kw"]), 0)
    given = np.where(sites["site"] == "one", -100, given)
    net = sites.assign(net_kvar=sites["load_kvar"] - given).drop(columns="load_kvar")
    true, seen = (align(MIXED, readings_from_frame(table, MIXED)) for table in (sites, net))
    assert seen.load_kvar[:, 2] == pytest.approx(true.load_kvar[:, 2])
    assert seen.coverage.sites_on_power_factor == ("one",)


def test_given_curves_are_kept_unless_all_are_asked_for():
    at = MIDNIGHT + timedelta(days=1)
    assert list(design_curves(MIXED, READINGS, at).curves) == ["three"]
    assert len(design_curves(MIXED, READINGS, at, every_inverter=True).curves) == 3


def test_a_fleet_with_no_agent_gets_no_rules_and_can_be_backtested():
    feeder = mixed(one=ON_A_CURVE, two=AT_A_POWER_FACTOR, three={"curve": "default"})
    with pytest.raises(DesignError, match="design curves for them"):
        design_rules(feeder, READINGS, SECOND_NOON)
    scores = backtest(feeder, READINGS, **HALF_HOUR).scores
    assert len({score.loss_kwh for score in scores.values()}) == 1
    assert scores["none"].gap_percent is None


def test_tuned_curves_beat_the_default_on_the_day_after_their_training():
    names = ["volt-var", "volt-var-tuned"]
    found = backtest(PLAIN, READINGS, **HALF_HOUR, controllers=names, conditions="field")
    assert found.scores["volt-var-tuned"].gap_percent < found.scores["volt-var"].gap_percent / 4
    assert found.summary()["controllers"]["volt-var-tuned"]["designs"] == 1


def test_the_default_curve_stands_in_until_there_is_a_day_to_train_on():
    start = MIDNIGHT + timedelta(hours=12)
    names = ["volt-var", "volt-var-tuned"]
    found = backtest(PLAIN, READINGS, start=start, hours="12-12:10", controllers=names)
    tuned, default = (setpoints_of(found, name).to_numpy() for name in reversed(names))
    assert np.array_equal(tuned[:10], default[:10])
    assert not np.allclose(tuned[10:], default[10:], atol=1)
    assert "volt-var-tuned: volt-var stood in for 10 minutes with no tuned curve" in found.notes


def test_tuned_curves_are_not_scored_on_the_linear_model():
    with pytest.raises(InputError, match="closed loop"):
        backtest(PLAIN, READINGS, controllers=["volt-var-tuned"], conditions="linear")
