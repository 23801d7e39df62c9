"""Tuned volt-var curves: their ranges, their training, their certificate and their file."""

import json
from dataclasses import replace
from datetime import timedelta
from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from typer.testing import CliRunner

from kernelvar import (
    Curve,
    DesignError,
    InputError,
    design_curves,
    design_rules,
    read_curves,
    write_curves,
)
from kernelvar._cli.main import app
from kernelvar._design.curves import training
from kernelvar._design.curves.descent import CurveCost
from kernelvar._design.curves.shapes import SLOPES, Shapes
from kernelvar._design.learned import sampling
from kernelvar._design.learned.linear_loop import LinearLoop
from kernelvar._design.objective.objective import Objective
from kernelvar._design.sensors import Sensors
from kernelvar._design.stability import SLOPE_PER_BUDGET, certify, gain_budget
from kernelvar._feeder.feeder_file import dump_feeder
from kernelvar._grid.impedances import scaled_impedances
from kernelvar._grid.opendss.power_flow import PowerFlow
from kernelvar._grid.volt_var import CurveArrays
from kernelvar._readings.writer import write_readings
from kernelvar._snapshots.alignment import align
from shared._control_law import ControlLaw, TickSettings, VarRange
from shared._curve import range_problems
from shared._rule import Evaluator
from tests.kernelvar.support import MIDNIGHT, NOON, day_of_readings, measured_readings, small_feeder

# Weak, so that the certificate is what limits the slopes.
LINES = [("src", "a", 0.6, 2.0), ("b", "a", 0.8, 1.6), ("b", "c", 0, 0), ("a", "d", 1.2, 1.2)]
FEEDER = small_feeder(lines=LINES, objective={"voltage_weight": 0.9})
NEXT_DAY = MIDNIGHT + timedelta(days=1)
SNAPSHOTS = align(FEEDER, day_of_readings(FEEDER))
OBJECTIVE = Objective(FEEDER, list(FEEDER.inverters))
ROWS = sampling.stretches(SNAPSHOTS, np.ones(len(SNAPSHOTS)), 30, 5)
SENSORS = Sensors(OBJECTIVE, np.array([0.003, 0, -0.002]), np.full(3, 5e-4), *np.zeros((2, 0)))
LOOP = LinearLoop(SENSORS, OBJECTIVE.scenarios(SNAPSHOTS.take(ROWS.ravel())), 5)
STEEPEST = SLOPE_PER_BUDGET * gain_budget(OBJECTIVE, OBJECTIVE.sites, ())
SHAPES = Shapes(OBJECTIVE.rating, OBJECTIVE.rating, STEEPEST, OBJECTIVE.rating, OBJECTIVE.band)


@cache
def tuned():
    return design_curves(FEEDER, measured_readings(FEEDER), NEXT_DAY)


@cache
def rules():
    return design_rules(FEEDER, measured_readings(FEEDER), NEXT_DAY)


@given(st.integers(0, 9999))
def test_every_shape_is_a_curve_of_category_b_within_its_limits_and_its_slope(seed):
    random, count = np.random.default_rng(seed), 8
    rating = 10 ** random.uniform(-3, 1, count)
    absorbed, injected = rating * random.choice([0, 0.01, 0.44, 1], (2, count))
    band = [(0.95, 1.05), (0.9, 1.1), (0.99, 1.02)][seed % 3]
    shapes = Shapes(absorbed, injected, rating * 10 ** random.uniform(-1, 3, count), rating, band)
    low, high = shapes.bounds()
    shape = low + (high - low) * random.uniform(-0.3, 1.3, low.shape).clip(0, 1)
    for n, curve in enumerate(training._published(shapes, shape, FEEDER)):
        assert not range_problems(curve, absorbed[n] * 1000, injected[n] * 1000)
        assert curve.steepest_kvar_per_pu <= 1000 * (shapes.steepest[n] + 0.1 * rating[n])
        assert curve.kvar(band[0]) >= -0.2 * rating[n]
        assert curve.kvar(band[1]) <= 0.2 * rating[n]  # 0.02 % of it, since it is in MVA


@pytest.mark.slow
def test_the_agent_makes_the_ticks_that_were_trained():
    curves, base = list(tuned().curves.values()), FEEDER.base_kva
    trained = LOOP.run_curves(CurveArrays.of(curves, base), np.zeros((3, 30), np.float32)).q[
        ..., 15
    ]
    laws = [ControlLaw(TickSettings(deadband_percent=0)) for _ in curves]
    q = np.zeros(3)
    for minute, tick in np.ndindex(5, 2):
        t = minute * 30 + 15
        lower, upper = LOOP.scenarios.lower[:, t], LOOP.scenarios.upper[:, t]
        voltage = 1 + LOOP.uncontrolled[:, tick, minute, 15] + LOOP.x @ q.clip(lower, upper)
        for n, (law, curve) in enumerate(zip(laws, curves, strict=True)):
            allowed = VarRange(lower[n] * base, upper[n] * base, OBJECTIVE.kva[n])
            inputs, at_s = {"voltage_pu": float(voltage[n])}, 60 * minute + 30 * tick
            q[n] = law.step("expired", inputs, allowed, at_s, curve=curve).setpoint_kvar / base
        assert q == pytest.approx(trained[:, 1 + tick, minute], abs=2e-5)
    assert np.abs(q).max() > 0.01


@pytest.mark.parametrize("seed", range(5))
def test_the_cost_has_the_slope_that_it_reports(seed):
    random, (low, high) = np.random.default_rng(seed), SHAPES.bounds()
    shape = np.column_stack(
        [
            random.uniform(0.99, 1.01, 3),
            random.uniform(0.003, 0.008, (3, 2)),
            high[:, SLOPES] - random.uniform(0.2, 2, (3, 3)),
        ]
    )
    cost = CurveCost(OBJECTIVE, LOOP, SHAPES, np.ones(3, bool), shape, np.arange(len(OBJECTIVE.x)))
    gradient = cost(np.zeros(low.size))[1]
    for column in range(6):
        step = np.zeros_like(shape)
        step[:, column] = gradient.reshape(3, 6)[:, column]
        step = 3e-3 * step.ravel() / np.linalg.norm(step)
        assert (cost(step)[0] - cost(-step)[0]) / 2 == pytest.approx(gradient @ step, rel=0.05)


def test_the_curves_beat_the_default_and_keep_to_the_standard():
    design = tuned()
    report = design.report
    assert report.cost_none - report.cost_curves > 1.3 * (
        report.cost_none - report.cost_default_curve
    )
    assert report.certificate.inverters == 3
    assert report.calibration.verdict == "explained"
    assert design.ratings_kva == {"one": 220, "two": 110, "three": 330}
    for site, curve in design.curves.items():
        assert not range_problems(curve, *FEEDER.inverters[site].capability_kvar)


@pytest.mark.parametrize("on_rules", [(), ("one",), ("two", "three")])
@pytest.mark.slow
def test_any_mix_of_curves_and_rules_settles_on_a_feeder_with_more_reactance(on_rules):
    design, lines = rules(), [line.id for line in FEEDER.lines]
    flow = PowerFlow(scaled_impedances(FEEDER, {}, dict.fromkeys(lines, 1.4)))
    p_kw, q = np.array([-60.0, 100, 50, 150]), np.array([0.0, 100, -50, 200])
    for _ in range(150):
        voltage, before = flow.solve(p_kw, q).site_voltage_pu, q.copy()
        for n, (site, rule) in enumerate(design.rules.items(), 1):
            wanted = q[n] + 0.3 * (rule.curve.kvar(voltage[n]) - q[n])
            if site in on_rules:
                gain, memory = Evaluator(rule).feedback
                wanted = memory * q[n] - gain * (voltage[n] - 1)
            q[n] = rule.limits.clip_kvar(wanted, p_kw[n])
    assert np.abs(q - before).max() < 0.01


def test_curves_that_are_too_steep_have_no_certificate():
    def line(share):
        slopes = share * STEEPEST[:, None]
        return CurveArrays(
            np.tile([0.96, 0.99, 1.01, 1.04], (3, 1)), slopes * [0.04, 0.01, -0.01, -0.04]
        )

    assert certify(OBJECTIVE, [], line(1.0)).contraction == pytest.approx(0.9)
    assert certify(OBJECTIVE, [], line(1.1)) is None


def test_the_supply_moves_in_training_even_where_none_was_measured():
    stretches = SNAPSHOTS.take(sampling.stretches(SNAPSHOTS, np.ones(1440), 400, 8).ravel())
    made = training._moving_supply(FEEDER, stretches)
    assert (made.mean(), made.std()) == pytest.approx((1, 0.005), abs=0.0005)
    assert np.diff(made.reshape(8, -1), axis=0).std() == pytest.approx(0.001, rel=0.1)
    lively = 1.02 + 3 * (made - 1)
    assert training._moving_supply(FEEDER, replace(stretches, supply_pu=lively)) == pytest.approx(
        lively
    )


@pytest.mark.slow
def test_var_limits_hold_and_unmeasured_voltages_are_noted():
    feeder = small_feeder({"max_inject_kvar": 0, "max_absorb_kvar": 30}, lines=LINES)
    design = design_curves(feeder, day_of_readings(feeder), NEXT_DAY)
    for curve in design.curves.values():
        assert curve.q_kvar[0] == 0
        assert -30 <= curve.q_kvar[3] < 0
    assert any("no usable voltages" in warning for warning in design.report.warnings)


@pytest.mark.slow
def test_inverters_that_put_vars_first_are_asked_for_no_more_than_the_standard_does():
    design = design_curves(FEEDER, day_of_readings(FEEDER), NEXT_DAY, reactive_priority=True)
    for site, curve in design.curves.items():
        assert max(map(abs, curve.q_kvar)) <= 0.44 * design.ratings_kva[site] + 1e-9
    assert not any("active power" in warning for warning in design.report.warnings)
    assert any("count on active power coming first" in each for each in tuned().report.warnings)


@pytest.mark.slow
def test_each_rule_carries_a_curve_once_there_is_a_day_of_readings():
    assert all(rule.curve for rule in rules().rules.values())
    assert rules().report.certificate.contraction < 1
    morning = design_rules(FEEDER, measured_readings(FEEDER), NOON)
    assert not any(rule.curve for rule in morning.rules.values())


def test_less_than_a_day_is_refused():
    with pytest.raises(DesignError, match=r"span 12\.0 hours; give 20 or more"):
        design_curves(FEEDER, day_of_readings(FEEDER), NOON)


def test_a_feeder_file_that_does_not_explain_the_voltages_is_refused():
    switched = small_feeder(lines=[("src", "a", 0, 0), ("b", "a", 0, 0), *LINES[2:]])
    with pytest.raises(DesignError, match="does not explain the measured voltages"):
        design_curves(switched, measured_readings(FEEDER), NEXT_DAY)


def test_the_file_reads_back_and_a_bad_one_is_named(tmp_path):
    path = tmp_path / "curves.json"
    write_curves(tuned(), path)
    assert read_curves(path) == tuned()
    document = json.loads(path.read_text())
    path.write_text(json.dumps(document | {"format_version": 2}))
    with pytest.raises(InputError, match="newer format"):
        read_curves(path)
    document["curves"]["two"]["q_kvar"].reverse()
    path.write_text(json.dumps(document))
    with pytest.raises(InputError, match=r"curves\.two.*must not rise"):
        read_curves(path)


@pytest.mark.parametrize("voltage", [(221, 235, 245, 259), (0.92, 1.02, 0.98, 1.08), (1, 1, 1, 1)])
def test_volts_and_points_out_of_order_make_no_curve(voltage):
    with pytest.raises(ValueError, match="voltage_pu must rise"):
        Curve(voltage_pu=voltage, q_kvar=(1, 0, 0, -1))


@pytest.mark.slow
def test_the_command_writes_the_curves_and_their_exports(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "feeder.json").write_text(dump_feeder(FEEDER))
    write_readings(day_of_readings(FEEDER), "readings.csv")
    command = "curves feeder.json readings.csv --at 2024-06-11 -o c.json --epri epri --json"
    result = CliRunner().invoke(app, command, catch_exceptions=False)
    assert json.loads(result.stdout)["inverters"] == 3
    curves = json.loads((tmp_path / "c.json").read_text())["curves"]
    assert list(curves) == ["one", "two", "three"]
    assert {"reference_pu", "voltage_pu", "q_kvar"} <= set(curves["one"])
    assert len(list((tmp_path / "epri").iterdir())) == 3
