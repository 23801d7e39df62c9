import gzip
import hashlib
import json
import subprocess
from datetime import UTC, datetime

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import expect

from feeder_lab._feeders import demo_feeder
from feeder_lab._synthetic import synthetic_readings
from kernelvar._backtest import record_backtest
from kernelvar._backtest.simulated_readings import reported_readings
from kernelvar._cli.backtest import write_setpoints
from kernelvar._design.designer import design_rules
from kernelvar._readings.writer import write_readings
from kernelvar._report import figures
from kernelvar._report.page import write_report
from kernelvar._report.traffic import hourly_traffic
from shared._messages import Signals
from tests.browsing import (
    MARKUP,
    Document,
    assert_fits_a_phone,
    chromium,
    wait_for_charts,
    watched_page,
)

pytestmark = pytest.mark.slow

FEEDER = demo_feeder().model_copy(update={"name": MARKUP, "timezone": "UTC"})
READINGS = synthetic_readings(FEEDER, datetime(2026, 6, 21, 9, tzinfo=UTC), 28 * 60)
FIRST = datetime(2026, 6, 21, 11, tzinfo=UTC)


def run(controllers, feeder=FEEDER, **options):
    options = {"start": FIRST, "hours": "11-12"} | options
    return record_backtest(feeder, READINGS, controllers=controllers, **options)


def report(result, folder, sweep=(), **sources):
    write_report(result, sweep, folder / "report.html", sources=sources)
    return Document((folder / "report.html").read_text("utf-8"))


@pytest.fixture(scope="module")
def result():
    """An hour on each of two days."""
    return run(["none", "optimal", "volt-var", "rules"], conditions="field")


def test_the_page_gives_the_backtests_own_figures(result, tmp_path):
    (tmp_path / "meters.csv").write_bytes(b"readings")
    page = report(result, tmp_path, Readings=tmp_path / "meters.csv", Training=None)
    for score in result.scores.values():
        assert f"{score.max_voltage_pu:.4f} {score.loss_kwh:,.2f}" in page.text
    assert f"for {result.scores['rules'].minutes_outside_band} of 120 minutes" in page.text
    assert f"meters.csv, 8 B SHA-256 {hashlib.sha256(b'readings').hexdigest()}" in page.text
    assert str(tmp_path) not in page.text
    assert f"{score.gap_percent:.3f} {score.move_percent:.2f}".replace("-", "\u2212") in page.text
    assert "field, seed 0 (closed loop with a moving supply" in page.text
    assert "Supply synthetic, " in page.text
    assert "rules: of 4 designs it explained the voltages in 4" in page.text
    assert set(page.figures) == {"gaps", "envelopes"}


def test_a_windows_gap_is_that_of_a_backtest_of_that_window(tmp_path):
    (drawn,) = report(run(["volt-var"], conditions="linear"), tmp_path).series("gaps", "volt-var")
    alone = run(["volt-var"], start="2026-06-22T11:30", end="2026-06-22T12:00", conditions="linear")
    assert drawn["x"][-1] == "2026-06-22T11:30:00"
    assert drawn["y"][-1] == pytest.approx(alone.scores["volt-var"].gap_percent, rel=1e-4)
    assert [value is None for value in drawn["y"]] == [False, False, True, False, False]


def test_thinning_an_envelope_keeps_its_extremes(result, tmp_path, monkeypatch):
    monkeypatch.setattr(figures, "_MAX_POINTS", 10)
    highest, lowest = (
        np.array(series["y"], dtype=float)
        for series in report(result, tmp_path).series("envelopes", "none")
    )
    assert len(highest) < 15
    assert np.nanmax(highest) == pytest.approx(result.scores["none"].max_voltage_pu, abs=1e-5)
    assert np.nanmin(lowest) == pytest.approx(result.scores["none"].min_voltage_pu, abs=1e-5)


def test_traffic_counts_two_real_downloads_an_hour_and_the_polls(result):
    dispatch, rules = hourly_traffic(result)
    reported = reported_readings(result.ground_truth, READINGS)
    designed = design_rules(FEEDER, reported, FIRST).rules.values()
    assert all("voltage:650" in rule.remote_inputs for rule in designed)
    sizes = [len(gzip.compress(rule.model_dump_json().encode())) for rule in designed]
    assert rules.rule_bytes == pytest.approx(2 * np.mean(sizes), rel=0.02)
    assert rules.live_inputs == np.mean([len(rule.remote_inputs) for rule in designed])
    assert dispatch.total_bytes == 60 * len('{"value":-123.456,"time":"2026-06-21T11:00:00Z"}')
    assert rules.live_bytes > 2 * rules.live_inputs * dispatch.total_bytes


def test_an_agent_with_a_local_rule_hears_from_the_operator_every_four_minutes():
    _, local = hourly_traffic(run(["rules-local"], end="2026-06-21T11:01"))
    answer = Signals(time=FIRST, rule_version=int(FIRST.timestamp()), signals={})
    assert local.live_bytes == pytest.approx(15 * len(answer.model_dump_json()))


def test_a_run_of_only_the_optimum_says_what_is_missing(tmp_path):
    page = report(run(["optimal"], end="2026-06-21T11:01"), tmp_path)
    assert "add none and volt-var to the controllers" in page.text
    assert "There is no gap to draw" in page.text
    assert "No controller in this run published rules" in page.text


@pytest.mark.parametrize("name", ["q.csv", "q.csv.gz", "q.csv.zip"])
def test_setpoints_are_compressed_as_the_name_says(result, tmp_path, name):
    write_setpoints(result, tmp_path / name)
    written = pd.read_csv(tmp_path / name)["q_kvar"].to_numpy()
    assert written == pytest.approx(result.setpoints()["q_kvar"].to_numpy(), abs=1e-6)


def test_a_mixed_fleet_is_described(tmp_path):
    own = [{"curve": "default"}, {"power_factor": 0.95, "excitation": "absorb"}, {}]
    document = FEEDER.model_dump(by_alias=True)
    for site, behaviour in zip(document["sites"], own, strict=False):
        site["inverter"] |= {"agent": False, **behaviour}
    page = report(run(["none"], FEEDER.model_validate(document), end="2026-06-21T11:05"), tmp_path)
    kinds = "1 on a volt-var curve, 1 at a fixed power factor, 1 without vars"
    assert f"3 of 9 without an agent ({kinds})" in page.text
    assert "100 % is no reactive support from the inverters with an agent" in page.text


def test_the_command_writes_a_page_that_draws_offline(tmp_path):
    (tmp_path / "feeder.json").write_text(FEEDER.model_dump_json(exclude_none=True, by_alias=True))
    write_readings(READINGS, tmp_path / "readings.csv")
    command = "kernelvar backtest feeder.json readings.csv --from 2026-06-21T11:00 --hours 11-11:30"
    options = "--controllers none,volt-var,rules --sweep 0.1,0.5 --report report.html --json"
    done = subprocess.run(
        f"{command} {options}".split(), cwd=tmp_path, capture_output=True, check=True
    )
    losses = [run["controllers"]["rules"]["loss_kwh"] for run in json.loads(done.stdout)["sweep"]]
    path = tmp_path / "report.html"
    (drawn,) = Document(path.read_text("utf-8")).series("trade-off", "rules")
    assert drawn["x"] == pytest.approx(losses)

    with chromium() as browser, watched_page(browser, path.as_uri()) as page:
        page.goto(path.as_uri())
        wait_for_charts(page, 3)
        expect(page.locator("h1")).to_have_text(f"Backtest of {MARKUP}")
        expect(page.locator("#verdict")).to_contain_text("more than with no control")
        expect(page.locator("#gaps .legendtext")).to_have_text(["none", "volt-var", "rules"])
        expect(page.locator("#settings")).to_contain_text("readings.csv")
        assert_fits_a_phone(page)
