"""The demo as a user runs it: a real operator process and real agents."""

import json
import os
import signal

import httpx
import pandas as pd
import psutil
import pytest

from feeder_lab._feeders import random_feeder
from feeder_lab._services import MOST_AGENT_PROCESSES
from tests.feeder_lab.support import Background, run, wait_for, write_feeder

FIGURES = {
    "gap_percent",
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


def test_the_demo_scores_its_agents_beside_the_baselines(tmp_path):
    report = demo("--minutes=10", cwd=tmp_path)
    scores = report["controllers"]
    assert scores.keys() == {"none", "optimal", "stale", "volt-var", "rules"}
    assert all(score.keys() >= FIGURES for score in scores.values())
    assert 0 < scores["rules"]["gap_percent"] < scores["stale"]["gap_percent"]
    assert report["synthetic"] is True
    assert report["agent_ticks"] == {"rule": 9 * 20}
    assert not list(tmp_path.iterdir())


def test_a_replay_through_operator_and_agents_gives_the_backtests_setpoints(tmp_path):
    feeder = write_feeder(tmp_path / "feeder.json", random_feeder(5, 3, seed=1))
    run("kernelvar-lab", "generate", feeder, "--days=1", "-o", "readings.csv", cwd=tmp_path)
    start, end = "--from=2025-06-19T12:20", "--to=2025-06-19T13:10"
    inputs = (f"--feeder={feeder}", "--readings=readings.csv")
    report = demo(*inputs, start, "--minutes=50", "--setpoints=live.csv", cwd=tmp_path)
    options = (start, end, "--controllers=rules", "--setpoints=offline.csv")
    run("kernelvar", "backtest", feeder, "readings.csv", *options, cwd=tmp_path)

    live, offline = (
        pd.read_csv(tmp_path / name, index_col=["time", "site"])
        .query("controller == 'rules'")
        .q_kvar
        for name in ("live.csv", "offline.csv")
    )
    assert report["designs"].keys() == {"published"}
    assert len(live) == 3 * 50
    assert live.index.equals(offline.index)
    assert offline.groupby("site").std().min() > 1
    assert live.to_numpy() == pytest.approx(offline.to_numpy(), abs=0.002)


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
        assert "synthetic" in running.output()
        assert [signs_in(link), signs_in(link)] == [True, False]
        family = psutil.Process(running.process.pid).children(recursive=True)
        assert len(family) >= 3
        os.killpg(running.process.pid, how)  # as a terminal does
        assert running.process.wait(120) == status
        wait_for(lambda: all(map(has_ended, family)) and not list(scratch.iterdir()))
        assert "Traceback" not in running.output()
