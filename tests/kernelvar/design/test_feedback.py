"""Designs from readings that hold voltages."""

import gzip
from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest

from kernelvar import InputError, backtest, design_rules, evaluate_rule, read_design, write_design
from kernelvar._design import training
from kernelvar._design.objective.objective import Objective
from shared._rule import POWER_INPUTS, Evaluator, expansions_of
from tests.kernelvar.support import (
    HALF_HOUR,
    LINES,
    MIDNIGHT,
    NOON,
    day_of_readings,
    gaps,
    measured_readings,
    small_feeder,
)

pytestmark = pytest.mark.slow

FEEDER = small_feeder(voltage_meters=["src", "d"])
READINGS = measured_readings(FEEDER)
LOCAL = {"pv_kw": 100.0, "load_kw": 50.0, "load_kvar": 20.0, "voltage_pu": 1.0, "q_kvar": 10.0}
REMOTE = {"flow:src-a": -200.0, "flow:a-d": -100.0, "voltage:src": 1.0}


@pytest.fixture(scope="module")
def design():
    return design_rules(FEEDER, READINGS, NOON)


def test_rules_take_their_voltage_and_only_the_meters_that_vars_cannot_move(design):
    rule = design.rules["one"]
    assert set(rule.inputs) == {"q_max_kvar", *LOCAL, *REMOTE}
    assert set(rule.local.inputs) == {"q_max_kvar", *LOCAL}
    assert rule.open_loop.inputs == list(POWER_INPUTS)
    assert (design.format_version, rule.format_version) == (2, 2)
    assert design.report.calibration.verdict == "explained"
    assert (design.report.certificate.inverters, design.report.without_feedback) == (3, ())
    assert len(gzip.compress(rule.model_dump_json().encode())) < 4000


def test_a_design_is_repeatable_blind_to_later_readings_and_survives_its_file(design, tmp_path):
    write_design(design, tmp_path / "rules.json")
    again = design_rules(FEEDER, READINGS.between(end=NOON), NOON)
    assert read_design(tmp_path / "rules.json") == again


@pytest.mark.parametrize("companion", [0, 1])
def test_the_published_numbers_are_a_contraction_on_the_real_feeder(design, companion):
    k, m = np.array(
        [Evaluator(expansions_of(rule)[companion]).feedback for rule in design.rules.values()]
    ).T
    root, x = (
        np.sqrt(k / FEEDER.base_kva),
        Objective(FEEDER, list(design.rules)).terminal_reactances,
    )
    assert (k > 0).all()
    for factor in (0, 1, 1.3):  # on the file's, which the real lines exceed
        assert np.linalg.norm(np.diag(m) - factor * root[:, None] * x[0] * root, 2) < 1


def test_evaluate_rule_answers_with_a_companion_where_a_voltage_is_missing(design):
    rule = design.rules["one"]
    values = LOCAL | REMOTE | {"q_max_kvar": float(rule.limits.headroom_kvar(100.0))}
    lacking = (None, "voltage:src", "voltage_pu", "q_kvar")
    for name, expected in zip(
        lacking, (rule, rule.local, rule.open_loop, rule.open_loop), strict=True
    ):
        given = {key: value for key, value in (LOCAL | REMOTE).items() if key != name}
        assert evaluate_rule(rule, given) == Evaluator(expected).kvar(values)
    assert evaluate_rule(rule, LOCAL | REMOTE | {"voltage_pu": 1.01}) < evaluate_rule(rule, values)
    with pytest.raises(InputError, match="voltage_pu is 240: give it in per unit"):
        evaluate_rule(rule, values | {"voltage_pu": 240.0})


def test_an_inverter_without_voltage_gets_format_1_and_the_others_count_on_it():
    silent = READINGS.telemetry[READINGS.telemetry["site"] != "two"]
    design = design_rules(
        FEEDER, replace(READINGS, telemetry=silent), NOON, without_voltage=["one"]
    )
    one, two, three = design.rules.values()
    assert (one.format_version, one.open_loop) == (1, None)
    assert one.inputs == [*POWER_INPUTS, "flow:src-a", "flow:a-d"]
    assert one.local.inputs == list(POWER_INPUTS)
    assert (two.inputs, two.open_loop) == ([*one.inputs, "voltage:src"], None)
    assert "voltage_pu" in three.inputs
    assert design.report.without_feedback == ("one", "two")
    assert design.report.certificate.inverters == 1


@pytest.mark.parametrize("method", ["rules", "paper-linear"])
def test_without_voltages_and_in_the_papers_methods_rules_stay_in_format_1(method):
    feeder = small_feeder(voltage_meters=["src", "d"], design={"method": method})
    design = design_rules(feeder, day_of_readings(feeder) if method == "rules" else READINGS, NOON)
    assert design.format_version == 1
    assert design.rules["one"].inputs == [*POWER_INPUTS, "flow:src-a", "flow:a-d"]
    assert (design.report.calibration, design.report.certificate) == (None, None)


@pytest.mark.parametrize("barred", [(), ("one",)])
def test_no_certificate_no_feedback(monkeypatch, barred):
    budget = training.gain_budget
    monkeypatch.setattr(training, "gain_budget", lambda *arguments: 200 * budget(*arguments))
    design = design_rules(FEEDER, READINGS, NOON, without_voltage=barred)
    assert design.report.certificate is None
    assert design.report.without_feedback == ("one", "two", "three")
    assert "no certificate" in design.report.warnings[-1]


def test_a_feeder_that_the_file_does_not_explain_gets_cautious_rules():
    # In the field, c is fed through d, by a long line.
    lines = [("d", "b", 3.0, 3.0) if line[:2] == ("b", "a") else line for line in LINES]
    switched = small_feeder(lines=lines, voltage_meters=["src", "d"])
    design = design_rules(FEEDER, measured_readings(switched), NOON)
    full = design_rules(FEEDER, day_of_readings(FEEDER), NOON).rules["three"].local
    rule, values = design.rules["three"], LOCAL | {"q_max_kvar": 314.0}
    assert design.report.calibration.verdict == "unexplained"
    assert any("the rules are cautious" in warning for warning in design.report.warnings)
    assert (rule.format_version, rule.inputs) == (1, list(POWER_INPUTS))
    assert Evaluator(rule).kvar(values) == pytest.approx(Evaluator(full).kvar(values) / 2, rel=0.2)


@pytest.mark.parametrize("start", [MIDNIGHT + timedelta(hours=2), NOON])
def test_on_a_real_feeder_the_rules_come_near_the_optimum(start):
    result = backtest(
        FEEDER,
        day_of_readings(FEEDER),
        start=start,
        end=start + 2 * HALF_HOUR,
        controllers=["optimal", "rules", "rules-local"],
        conditions="field",
    )
    assert gaps(result)["rules"] < 3
    assert gaps(result)["rules-local"] < 10
    assert result.scores["rules"].move_percent < 2 * result.scores["optimal"].move_percent
