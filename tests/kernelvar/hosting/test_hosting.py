"""Whole searches, on a feeder of one line whose limit can be worked out by hand."""

import json
import subprocess
from dataclasses import replace
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import expect

from kernelvar import InputError, backtest, read_feeder, read_readings, readings_from_frame
from kernelvar._feeder.feeder_file import dump_feeder
from kernelvar._hosting.search import Capacity
from kernelvar._hosting.study import hosting
from kernelvar._hosting.trial import Trial
from kernelvar._readings.writer import write_readings
from kernelvar._report.hosting_page import write_hosting_report
from kernelvar._report.hosting_wording import hosting_capacities, hosting_comparisons
from tests.browsing import (
    MARKUP,
    Document,
    assert_fits_a_phone,
    chromium,
    wait_for_charts,
    watched_page,
)
from tests.kernelvar.support import MIDNIGHT, small_feeder

NOON = {"start": MIDNIGHT + timedelta(days=1), "hours": "12-12:30"}


def line_feeder(r=0.1, x=0.05, factor=1, inverter=None, **changes):
    """Impedances are in per unit, of 1,000 kVA."""
    site = {"id": "s", "bus": "a", "inverter": {"kva": 360 * factor, **(inverter or {})}}
    lines = [("src", "a", r, x)]
    return small_feeder(lines=lines, base_kv=1, sites=[site], flow_meters=[], **changes)


def readings(load_kw=50.0, factor=1):
    """Two days whose PV peaks at 300 kW at 12:15."""
    minute = np.arange(2 * 24 * 60)
    sun = np.cos(2 * np.pi * (minute - 735) / 1440).clip(min=0)
    load = load_kw * (1 + 0.002 * np.random.default_rng(0).standard_normal(len(minute)))
    times = MIDNIGHT + pd.to_timedelta(minute, "min")
    table = {"site": "s", "load_kw": load, "load_kvar": 0.0, "pv_kw": 300 * factor * sun}
    return readings_from_frame(pd.DataFrame({"time": times, **table}), line_feeder())


def run(controllers, feeder=None, data=None, **options):
    feeder = feeder or line_feeder()
    return hosting(feeder, data or readings(), controllers=controllers, **(NOON | options))


@pytest.fixture(scope="module")
def result():
    return run(None, tolerance_percent=5)


@pytest.mark.slow
def test_without_control_the_capacity_is_that_of_the_line_equation(result):
    # With no vars, V^4 - (1 + 2 r P) V^2 + (r^2 + x^2) P^2 = 0.
    export_pu = np.roots([0.1**2 + 0.05**2, -0.2 * 1.05**2, 1.05**4 - 1.05**2]).min()
    found = result.summary()["controllers"]["none"]
    assert found["capacity"]["pv_kw"] <= 1000 * export_pu + 50 <= found["exceeded"]["pv_kw"]
    assert found["exceeded"]["factor"] <= 1.05 * found["capacity"]["factor"]
    assert found["capacity"]["inverter_kva"] == pytest.approx(360 * found["capacity"]["factor"])


@pytest.mark.slow
def test_vars_make_room_for_pv_and_cost_losses(result):
    assert list(result.capacities) == ["none", "volt-var", "volt-var-tuned", "rules"]
    none, *others = result.capacities.values()
    for found in others:
        assert found.held.factor >= none.exceeded.factor
        assert found.today.reactive_kvarh > none.today.reactive_kvarh == 0
    assert result.capacities["volt-var"].today.loss_kwh > none.today.loss_kwh


@pytest.mark.parametrize("name", ["volt-var", "volt-var-tuned"])
@pytest.mark.slow
def test_a_backtest_of_a_larger_installation_agrees(result, name):
    for trial in (result.capacities[name].held, result.capacities[name].exceeded):
        larger = line_feeder(factor=trial.factor), readings(factor=trial.factor)
        score = backtest(*larger, controllers=[name], **NOON).scores[name]
        assert (score.minutes_outside_band == 0) == trial.holds
        assert score.loss_kwh == pytest.approx(trial.loss_kwh, rel=0.02)


@pytest.mark.slow
def test_an_inverter_without_an_agent_keeps_its_power_factor(result):
    own = {"agent": False, "power_factor": 0.9, "excitation": "absorb"}
    found = run(["none"], line_feeder(inverter=own)).capacities["none"]
    assert found.held.factor > result.capacities["none"].exceeded.factor
    assert found.held.reactive_kvarh == pytest.approx(
        found.held.factor * found.today.reactive_kvarh
    )


def test_a_band_that_is_left_today_gives_a_capacity_under_one():
    result = run(["none"], line_feeder(r=0.3))
    assert 0.7 < result.capacities["none"].held.factor < 0.8
    assert "Today's size fails: overvoltage, 100.00 % outside" in hosting_capacities(result)[0]


def test_a_band_that_is_left_without_pv_is_said_to_be():
    result = run(["none"], data=readings(load_kw=900))
    assert "with no PV at all the band is left for 100.00 % of the time" in " ".join(result.notes)
    assert "none: not every size below the capacity holds: it fails at 0, 1 times" in result.notes
    assert 4.6 < result.capacities["none"].held.factor < 4.8


def test_no_capacity_is_given_where_no_size_holds(tmp_path):
    result = run(["none"], line_feeder(source={"bus": "src", "voltage_pu": 1.06}))
    assert result.summary()["controllers"]["none"]["capacity"] is None
    write_hosting_report(result, tmp_path / "report.html", sources={})
    assert "no size that was tried holds" in Document((tmp_path / "report.html").read_text()).text


def test_a_limit_that_is_not_found_is_not_claimed():
    result = run(["none", "volt-var"], max_factor=1.5)
    assert (
        "at least 1.5 times today's PV (450 kW): no limit was found"
        in hosting_capacities(result)[0]
    )
    assert hosting_comparisons(result) == []


@pytest.mark.slow
def test_a_feeder_that_collapses_within_a_wide_band():
    feeder = line_feeder(0.01, 0.5, objective={"voltage_band_pu": (0.5, 1.5)})
    result = run(["none"], feeder, tolerance_percent=20)
    found = result.capacities["none"]
    assert (found.exceeded.cause, found.exceeded.loss_kwh) == ("no-solution", None)
    assert 2.5 < found.held.factor < 3.6  # at most 1 / 2x can be exported
    json.dumps(result.summary(), allow_nan=False)


@pytest.mark.slow
def test_a_size_does_not_fail_because_the_backtests_optimum_collapses_it(reference_data):
    feeder = read_feeder(reference_data / "cases/ieee13/feeder.json")
    start = datetime.fromisoformat("2023-06-24T11:00-07:00")
    data = read_readings(reference_data / "cases/ieee13/readings.csv.gz", feeder).between(start)
    span = {"start": start, "end": start + timedelta(minutes=20), "hours": None}
    result = run(["volt-var"], feeder, data, conditions="field", max_factor=3.5, **span)
    assert result.capacities["volt-var"].held.factor == 3.5


def test_the_default_curve_is_not_passed_off_as_a_refused_design():
    result = run(["volt-var-tuned"], start=MIDNIGHT, end=MIDNIGHT + timedelta(days=1))
    found = result.summary()["controllers"]["volt-var-tuned"]
    assert (found["capacity"], found["today"]["cause"]) == (None, "design-refused")
    assert "the capacity is unknown" in hosting_capacities(result)[0]
    assert any("at 1 times: 1 designs were not published" in note for note in result.notes)


def bracket(*shares):
    return Capacity(
        tuple(
            Trial(factor=factor, cause="overvoltage" if share > 1 else None, outside_percent=share)
            for factor, share in [(0, 0), (1, 0), *shares]
        )
    )


@pytest.mark.parametrize(
    ("rules", "words"),
    [
        ([(2.02, 0), (2.06, 5)], "takes no more PV, as far as the search resolves"),
        ([(3, 0), (3.05, 5)], "takes 50 % more PV"),
        ([(1.5, 0), (1.53, 5)], "takes 25 % less PV"),
        ([(10, 0)], "takes at least 400 % more PV"),
    ],
)
@pytest.mark.slow
def test_rules_are_said_to_add_only_what_the_brackets_show(result, rules, words):
    capacities = {"volt-var-tuned": bracket((2, 0), (2.04, 5)), "rules": bracket(*rules)}
    assert hosting_comparisons(replace(result, capacities=capacities)) == [
        f"With the rules in place of tuned curves, the feeder {words}."
    ]


@pytest.mark.slow
def test_a_comparison_says_if_a_limit_is_a_refused_design(result):
    refused = Capacity((*bracket((2, 0)).trials, Trial(factor=2.04, cause="design-refused")))
    capacities = {"volt-var": bracket((4, 0), (4.05, 5)), "volt-var-tuned": refused}
    assert "a refused design" in hosting_comparisons(replace(result, capacities=capacities))[0]


@pytest.mark.slow
def test_a_share_that_falls_with_the_size_is_noted(result):
    uneven = replace(result, capacities={"rules": bracket((2, 0.8), (3, 0.1), (3.05, 9))})
    assert any("0.80 % at 2 times, 0.10 % at 3" in note for note in uneven.notes)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"controllers": ["none", "rule"]}, "no controller 'rule'"),
        ({"controllers": []}, "no controller is named"),
        ({"controllers": ["volt-var-tuned"], "conditions": "linear"}, "linear conditions have no"),
        ({"share_percent": float("nan")}, "the share"),
        ({"max_factor": 0.5}, "the largest factor"),
        ({"tolerance_percent": 0}, "the tolerance"),
        ({"hours": "1-2"}, "no sun in the chosen times"),
        ({"start": "2030-01-01"}, "nothing to score"),
        ({"data": readings(factor=0)}, "the readings show no PV"),
    ],
)
def test_bad_input(options, cause):
    with pytest.raises(InputError, match=cause):
        run(**({"controllers": ["none"]} | options))


@pytest.mark.slow
def test_the_command_prints_json_or_tables_and_writes_a_page_that_draws(tmp_path):
    (tmp_path / "feeder.json").write_text(dump_feeder(line_feeder(name=MARKUP)))
    write_readings(readings(), tmp_path / "readings.csv")

    def call(options):
        line = f"kernelvar hosting feeder.json readings.csv --tolerance 10 {options}"
        return subprocess.run(
            line.split(), cwd=tmp_path, capture_output=True, check=True, text=True
        ).stdout

    summary = json.loads(call("--controllers none --json"))
    assert (summary["from"], summary["hours"]) == ("2024-06-11T06:00:00+00:00", "6:00-18:30")
    tables = call("--controllers none,volt-var --hours 12-12:30 --report report.html")
    assert "not the thermal limits" in tables
    assert "With volt-var in place of no control, the feeder takes" in tables

    path = tmp_path / "report.html"
    (bars,) = Document(path.read_text("utf-8")).series("capacities", "holds")
    assert f"With volt-var, the feeder takes {bars['x'][1]:g} times" in tables
    with chromium() as browser, watched_page(browser, path.as_uri()) as page:
        page.goto(path.as_uri())
        wait_for_charts(page, 2)
        expect(page.locator("#capacities .bartext")).to_have_count(2)
        expect(page.locator("h1")).to_have_text(f"Hosting capacity of {MARKUP}")
        expect(page.locator("#verdict")).to_contain_text("Only voltage is judged")
        assert_fits_a_phone(page)
