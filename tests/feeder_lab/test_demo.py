"""The demo as a user runs it: a real operator process and real agents."""

import json
import os
import signal

import httpx
import pandas as pd
import psutil
import pytest

from feeder_lab._feeders import random_feeder
from feeder_lab._scenario import MINUTE
from feeder_lab._services import MOST_AGENT_PROCESSES
from feeder_lab._synthetic import synthetic_readings
from kernelvar._readings.writer import write_readings
from tests.feeder_lab.support import NOON, Background, run, wait_for, write_feeder

pytestmark = pytest.mark.slow

FIGURES = {
    "gap_percent",
    "move_percent",
    "loss_kwh",
    "reactive_kvarh",
    "min_voltage_pu",
    "max_voltage_pu",
    "minutes_outside_band",
}


def demo(*options, cwd):
    return json.loads(run("kernelvar-lab", "demo", "--exit", "--json", *options, cwd=cwd).stdout)


def signs_in(link):
    with httpx.Client(follow_redirects=True, trust_env=False, timeout=60) as browser:
        return browser.get(link).status_code == 200


def has_ended(process):
    try:
        return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_the_demo_closes_the_loop_in_the_field_and_scores_it_beside_the_baselines(tmp_path):
    report = demo("--minutes=15", cwd=tmp_path)
    scores = report["controllers"]
    baselines = {"none", "optimal", "central", "stale", "volt-var", "volt-var-tuned"}
    assert scores.keys() == {*baselines, "rules"}
    assert scores["volt-var-tuned"]["gap_percent"] < scores["volt-var"]["gap_percent"] / 2
    assert all(score.keys() >= FIGURES for score in scores.values())
    assert (report["conditions"], report["seed"], report["synthetic"]) == ("field", 0, True)
    assert report["supply"]["deviation_pu"] > 0.001
    assert report["calibration"]["verdict"] == "explained"
    assert report["calibration"]["error_after_pu"] < report["calibration"]["error_before_pu"] / 4
    assert report["certificate"]["inverters"] == 9
    assert (report["agent_ticks"], report["feedback_ticks"]) == ({"rule": 9 * 30}, 9 * 30)
    assert scores["rules"]["gap_percent"] < scores["volt-var"]["gap_percent"] / 4
    assert scores["rules"]["move_percent"] < 2 * scores["optimal"]["move_percent"]
    assert not list(tmp_path.iterdir())


def test_a_replay_through_operator_and_agents_gives_the_backtests_setpoints(tmp_path):
    feeder, start = random_feeder(5, 3, seed=1), NOON + 15 * MINUTE
    kva = pd.Series({site: inverter.kva for site, inverter in feeder.inverters.items()})
    readings = synthetic_readings(feeder, NOON - 720 * MINUTE, 765)
    # The backtest's loop starts settled and the agents' from rest. With no room for vars in the
    # first minute these are the same.
    table = readings.sites
    for site, rating in kva.items():
        table.loc[(table["time"] == start) & (table["site"] == site), "pv_kw"] = rating
    write_readings(readings, tmp_path / "readings.csv")
    path = write_feeder(tmp_path / "feeder.json", feeder)
    both = (f"--from={start.isoformat()}", "--conditions=exact")
    inputs = (f"--feeder={path}", "--readings=readings.csv")
    report = demo(*inputs, *both, "--minutes=30", "--setpoints=live.csv", cwd=tmp_path)
    options = (*both, "--controllers=rules", "--setpoints=offline.csv")
    run("kernelvar", "backtest", path, "readings.csv", *options, cwd=tmp_path)

    live, offline = (
        pd.read_csv(tmp_path / name)
        .query("controller == 'rules'")
        .pivot(index="time", columns="site", values="q_kvar")
        for name in ("live.csv", "offline.csv")
    )
    assert report["designs"] == {"published": 2}
    assert report["feedback_ticks"] == 3 * 60
    assert live.shape == (30, 3)
    assert live.index.equals(offline.index)
    assert offline.std().min() > 1
    assert live[:15].to_numpy() == pytest.approx(offline[:15].to_numpy(), abs=0.002)
    # The second design has heard both ticks of each minute, and the backtest's only one.
    assert ((live - offline).abs() / kva).max(axis=None) < 0.002


def test_a_large_feeder_of_ieee_1547_inverters_runs_its_agents_as_threads(tmp_path):
    pytest.importorskip("opender")
    count = MOST_AGENT_PROCESSES + 1
    feeder = write_feeder(tmp_path / "feeder.json", random_feeder(count, count))
    devices = ("--inverter-model=opender", "--sunspec=123", "--integers")
    report = demo(f"--feeder={feeder}", "--minutes=4", *devices, cwd=tmp_path)
    assert report["agent_ticks"] == {"rule": 8 * count}
    assert report["controllers"]["rules"]["gap_percent"] < 5


@pytest.mark.parametrize(("how", "status"), [(signal.SIGINT, 0), (signal.SIGKILL, -9)])
def test_the_link_signs_in_once_and_the_end_leaves_nothing_behind(tmp_path, how, status):
    feeder = write_feeder(tmp_path / "feeder.json", random_feeder(2, 1))
    scratch = tmp_path / "scratch"
    scratch.mkdir()
    command = ("kernelvar-lab", "demo", f"--feeder={feeder}", "--minutes=1")
    with Background(tmp_path, "demo", *command, TMPDIR=str(scratch)) as running:
        link = running.expect(r"Dashboard .*: (http\S+)\n")[1]
        running.expect("Ctrl-C")
        for line in ("Conditions: field", "Calibration: the", "Feedback: 1 of 1", "synthetic"):
            assert line in running.output()
        assert [signs_in(link), signs_in(link)] == [True, False]
        family = psutil.Process(running.process.pid).children(recursive=True)
        assert len(family) >= 3
        os.killpg(running.process.pid, how)  # as a terminal does
        assert running.process.wait(120) == status
        wait_for(lambda: all(map(has_ended, family)) and not list(scratch.iterdir()))
        assert "Traceback" not in running.output()
