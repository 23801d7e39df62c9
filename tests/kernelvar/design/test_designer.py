import gzip
from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest

from feeder_lab._feeders import random_feeder
from feeder_lab._synthetic import synthetic_readings
from kernelvar import InputError, design_rules, evaluate_rule
from kernelvar._design import paper
from kernelvar._design.qp.admm import solve_admm
from kernelvar._errors import DesignError, DesignRefusedError
from kernelvar._feeder.design_settings import METHODS
from tests.kernelvar.support import (
    HALF_HOUR,
    MIDNIGHT,
    NOON,
    day_of_readings,
    edited,
    gap_ahead,
    outputs_kvar,
    small_feeder,
)

FEEDER = small_feeder()
READINGS = day_of_readings(FEEDER)


@pytest.fixture(scope="module")
def design():
    return design_rules(FEEDER, READINGS, NOON)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.slow
def test_readings_at_or_after_the_design_time_do_not_change_it(method):
    feeder, table = small_feeder(design={"method": method}), READINGS.sites
    later = table["time"] >= NOON
    changed = edited(feeder, READINGS, load_kw=table["load_kw"].where(~later, 500.0))
    design = design_rules(feeder, READINGS, NOON)
    assert design_rules(feeder, changed, NOON) == design
    assert design_rules(feeder, changed, NOON + HALF_HOUR).rules["one"].b != design.rules["one"].b
    assert gap_ahead(feeder, READINGS, design) < 25


def test_the_default_rules_are_near_the_optimum_and_so_is_their_companion(design):
    companions = {site: rule.local for site, rule in design.rules.items()}
    assert gap_ahead(FEEDER, READINGS, design) < 0.5
    assert gap_ahead(FEEDER, READINGS, design, companions) < 5
    assert design.report.check.cost_rules < design.report.check.cost_none


@pytest.mark.parametrize(("method", "most"), [("rules", 0.5), ("paper-gaussian", 25)])
@pytest.mark.slow
def test_osqp_designs_rules_that_meet_the_same_bounds(method, most):
    feeder = small_feeder(design={"method": method, "solver": "osqp"})
    assert gap_ahead(feeder, READINGS, design_rules(feeder, READINGS, NOON)) < most


@pytest.mark.parametrize("hour", [0.5, 2, 5, 6, 19, 23])
@pytest.mark.slow
def test_it_works_from_the_first_30_readings_at_night_and_at_dawn(hour):
    design = design_rules(FEEDER, READINGS, MIDNIGHT + timedelta(hours=hour))
    assert gap_ahead(FEEDER, READINGS, design) < 3


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "values",
    [
        {"load_kw": 80.0, "load_kvar": 30.0, "pv_kw": 0.0},
        {"load_kw": 0.0, "load_kvar": 0.0, "pv_kw": 0.0},
    ],
)
@pytest.mark.slow
def test_constant_inputs_give_the_optimum(method, values):
    feeder = small_feeder(design={"method": method})
    readings = edited(feeder, READINGS, **values)
    design = design_rules(feeder, readings, NOON)
    if values["load_kw"]:
        assert gap_ahead(feeder, readings, design) < 0.01
    else:
        assert outputs_kvar(feeder, readings, design)[1] == pytest.approx(0, abs=0.01)


@pytest.mark.parametrize("method", ["rules", "paper-gaussian"])
@pytest.mark.slow
def test_an_inverter_at_or_above_its_rating_gives_no_vars(method):
    feeder, table = small_feeder(design={"method": method}), READINGS.sites
    pv_kw = table["pv_kw"].where(table["site"] != "two", 110.0 + table.index % 3)
    readings = edited(feeder, READINGS, pv_kw=pv_kw)
    design = design_rules(feeder, readings, NOON)
    assert not outputs_kvar(feeder, readings, design)[1][1].any()
    assert gap_ahead(feeder, readings, design) < (5 if method == "rules" else 50)


@pytest.mark.slow
def test_rules_are_designed_for_the_var_limits_and_the_minimum_power():
    feeder = small_feeder({"max_inject_kvar": 10, "max_absorb_kvar": 5, "min_active_kw": 3})
    day, night = (design_rules(feeder, READINGS, at) for at in (NOON, MIDNIGHT + 4 * HALF_HOUR))
    q_kvar = outputs_kvar(feeder, READINGS, day)[1]
    assert q_kvar.min() >= -5
    assert q_kvar.max() == 10
    assert gap_ahead(feeder, READINGS, day) < 2
    assert not outputs_kvar(feeder, READINGS, night)[1].any()


@pytest.mark.slow
def test_where_the_band_cannot_be_held_the_design_names_the_buses(design):
    feeder = small_feeder({"max_absorb_kvar": 1}, objective={"voltage_band_pu": [0.9, 1.004]})
    report = design_rules(feeder, READINGS, NOON).report
    assert "d" in report.buses_outside_band
    assert "cannot always hold" in report.warnings[-1]
    assert design.report.buses_outside_band == ()


@pytest.mark.slow
def test_inputs_are_selected_for_each_inverter():
    document = FEEDER.model_dump(by_alias=True)
    chosen = (["pv_kw"], ["flow:a-d", "site:home:load_kw"], [])
    for site, inputs in zip(document["sites"][1:], chosen, strict=True):
        site["inverter"]["inputs"] = inputs
    rules = design_rules(small_feeder(sites=document["sites"]), READINGS, NOON).rules
    assert tuple(rule.inputs for rule in rules.values()) == chosen
    assert [rule.local is None for rule in rules.values()] == [True, False, True]


@pytest.mark.slow
def test_inverters_can_be_left_out_or_lack_a_load_meter():
    evening = NOON + timedelta(hours=8)
    design = design_rules(FEEDER, READINGS, evening, exclude=["one"], without_load_meter=["two"])
    assert list(design.rules) == ["two", "three"]
    assert design.report.excluded == ("one",)
    assert design.rules["two"].inputs == ["pv_kw", "q_max_kvar", "flow:src-a", "flow:a-d"]
    assert gap_ahead(FEEDER, READINGS, design) < 1


@pytest.mark.parametrize(("sites", "inputs"), [(4, "flows"), (20, "all"), (100, "all")])
@pytest.mark.slow
def test_a_rule_with_its_companion_is_at_most_8_kb_gzipped(sites, inputs):
    feeder = random_feeder(sites, 2).model_copy(update={"design": {"inputs": ["local", inputs]}})
    readings = synthetic_readings(feeder, NOON - 4 * HALF_HOUR, 120)
    for rule in design_rules(feeder, readings, NOON).rules.values():
        assert rule.local is not None
        assert len(gzip.compress(rule.model_dump_json().encode())) <= 8000


@pytest.mark.parametrize(
    ("at", "cause"),
    [(MIDNIGHT + timedelta(minutes=5), "too thin"), (MIDNIGHT + timedelta(days=3), "too old")],
)
def test_thin_or_old_data_is_refused(at, cause):
    with pytest.raises(DesignRefusedError, match=cause):
        design_rules(FEEDER, READINGS, at)


@pytest.mark.parametrize(
    ("fault", "cause"),
    [({"converged": False}, "did not converge"), ({"mean": np.ones(3)}, "exceeds a var limit")],
)
def test_the_papers_solution_is_checked_after_solving(monkeypatch, fault, cause):
    monkeypatch.setitem(paper.SOLVERS, "admm", lambda *args: replace(solve_admm(*args), **fault))
    with pytest.raises(DesignError, match=cause):
        design_rules(small_feeder(design={"method": "paper-linear"}), READINGS, NOON)


def test_a_design_time_needs_an_offset():
    with pytest.raises(InputError, match="offset"):
        design_rules(FEEDER, READINGS, NOON.replace(tzinfo=None))


def test_evaluate_rule_gives_the_backtests_output(design):
    ahead, q_kvar = outputs_kvar(FEEDER, READINGS, design)
    inputs = {name: getattr(ahead, name)[0, 1] for name in ("pv_kw", "load_kw", "load_kvar")}
    with pytest.raises(InputError, match="flow:src-a, flow:a-d"):
        evaluate_rule(design.rules["one"], inputs)
    inputs |= dict(zip(["flow:src-a", "flow:a-d"], ahead.flow_kw[0], strict=True))
    assert evaluate_rule(design.rules["one"], inputs) == pytest.approx(q_kvar[0, 0])
