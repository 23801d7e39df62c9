"""Real agents and the real operator, in real time."""

import math
import shutil
import subprocess
import sys
import time
from datetime import UTC, datetime, timedelta
from itertools import pairwise

import pytest

from inverter_agent._control import Agent
from inverter_agent._operator.reporting import ChangeWatch, rounded
from shared._clock import SystemClock
from shared._messages import Telemetry
from tests.inverter_agent.operator_link.proxies import Nat, Nginx
from tests.inverter_agent.sunspec_devices import newer_inverter
from tests.inverter_agent.support import MemoryDriver, agent_settings
from tests.operator_service.conftest import postgres, postgres_url, sqlite_url  # noqa: F401
from tests.operator_service.processes import OperatorProcess, environment, wait_for
from tests.operator_service.support import F, Service, feeder_file, history, ok
from tests.release import unpack_release

pytestmark = pytest.mark.slow

LOCAL = feeder_file(design={"inputs": ["pv_kw"]})
STOPPED = "stopped by the operator"


def design(database_url):
    with Service(database_url) as client:
        client.clock.time = now = datetime.now(UTC)
        ok(client.put(F, json=LOCAL))
        ok(client.post(f"{F}/readings", json=history(now)))
        assert client.design()["status"] == "published"
    return {"database_url": database_url, "design_workers": 0}


@pytest.fixture(scope="module")
def shared_api(tmp_path_factory):
    folder = tmp_path_factory.mktemp("operator")
    with OperatorProcess(folder, **design(f"sqlite:///{folder / 'operator.db'}")) as api:
        yield api


@pytest.fixture
def api(shared_api):
    ok(shared_api.admin.post(f"{F}/resume"))
    return shared_api


@pytest.fixture
def nat(api, closes):
    nat = closes(Nat(int(api.url.rpartition(":")[2])))
    nat.url = f"http://127.0.0.1:{nat.port}"
    return nat


@pytest.fixture
def start():
    """Starts an agent whose first scheduled tick is a second away."""
    agents = []

    def run(api, url=None, period_s=1, **changes):
        issued = issue(api)
        scope = {"feeder": "f", "site": "a", "token": issued["token"], "lead_s": 0.2}
        timing = {"period_s": period_s, "phase_s": time.time() + 1}
        settings = agent_settings(operator_url=url or api.url, **scope | timing | changes)
        agents.append(agent := Agent(settings, SystemClock(), driver := MemoryDriver()))
        agent.driver, agent.token_id, agent.started = driver, issued["id"], datetime.now(UTC)
        agent.start()
        return agent

    yield run
    for agent in agents:
        agent.stop()


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    try:
        return unpack_release(tmp_path_factory.mktemp("release"))
    except (OSError, subprocess.CalledProcessError):
        pytest.skip("the release is not in this checkout's history")


def issue(api):
    return ok(api.admin.post("/v1/tokens", json={"role": "agent", "feeder": "f", "site": "a"}))


def stored(api, since):
    return ok(api.admin.get(f"{F}/telemetry", params={"from": since.isoformat()}))["telemetry"]


def ticked(agent):
    before = agent.latest
    return wait_for(lambda: agent.latest is not before and agent.latest)


def test_one_connection_brings_every_tick_and_a_new_rule_in_few_requests(api, nat, start):
    agent = start(api, nat.url, period_s=1)
    wait_for(lambda: len(stored(api, agent.started)) >= 9)
    version = ok(api.admin.post(f"{F}/rollback", json={"design": 1}))["version"]
    wait_for(lambda: agent.latest.rule_version == version)
    assert (nat.requests.count("rule"), nat.connections) == (2, 1)
    assert len(nat.requests) <= 9  # where 0.1.0 makes two at each tick
    ticked(agent)
    agent.stop()
    times = [datetime.fromisoformat(tick["time"]) for tick in stored(api, agent.started)]
    assert times[-1] == agent.latest.time
    assert max(b - a for a, b in pairwise(times)) < timedelta(seconds=3)


def test_a_change_of_mode_does_not_wait_for_the_batch(api, nat, start):
    agent = start(api, nat.url)
    wait_for(lambda: nat.requests.count("link") == 2)  # this one is held for eight ticks
    agent.driver.change(pv_kw=math.nan)
    ticks = wait_for(lambda: [t for t in stored(api, agent.started) if t["pv_kw"] is None])
    assert len(ticks) < 6


def test_a_stop_arrives_although_the_connection_has_died_in_silence(api, nat, start):
    agent = start(api, nat.url, period_s=2, operator_timeout_s=600)
    wait_for(lambda: stored(api, agent.started))
    nat.forget()
    asked = len(nat.requests)
    ok(api.admin.post(f"{F}/stop"))
    wait_for(lambda: agent.latest.reason == STOPPED, timeout_s=10)
    assert nat.requests[asked] == "signals"


def test_a_revoked_token_is_refused_at_its_next_batch(api, start):
    agent = start(api, batch_s=2)
    wait_for(lambda: stored(api, agent.started))
    ok(api.admin.delete(f"/v1/tokens/{agent.token_id}"))
    assert "revoked" in wait_for(lambda: agent.alerts.active().get("operator"))


def test_behind_a_proxy_that_holds_answers_back_it_asks_at_every_tick(api, start, closes, tmp_path):
    nginx = closes(Nginx(tmp_path, api.url, "proxy_ignore_headers X-Accel-Buffering;"))
    agent = start(api, nginx.url, ca_file=nginx.ca_file, operator_timeout_s=0.5)
    wait_for(lambda: nginx.finished().count("telemetry") >= 2)
    ok(api.admin.post(f"{F}/stop"))
    wait_for(lambda: agent.latest.reason == STOPPED, timeout_s=10)


def test_ticks_that_wait_outlast_a_crash(api, nat, start, tmp_path):
    agent = start(api, nat.url, cache_file=tmp_path / "live" / "rule.json")
    wait_for(lambda: stored(api, agent.started))
    nat.drop()
    lost = [ticked(agent).time for _ in range(4)][:3]
    left = shutil.copytree(tmp_path / "live", tmp_path / "as a kill leaves it")
    with (left / "rule.json.telemetry").open("a") as file:
        file.write('\n{"time": "20')
    start(api, cache_file=left / "rule.json")
    wait_for(lambda: {datetime.fromisoformat(t["time"]) for t in stored(api, lost[0])} >= {*lost})


@pytest.mark.parametrize(("database", "idle_s"), [("sqlite_url", 63), ("postgres_url", 0)])
def test_a_stop_from_the_command_line_passes_nginx_and_a_shutdown_does_not_wait(
    request, database, idle_s, start, closes, tmp_path
):
    """The agent ticks every two minutes, so only its held request can bring the stop in time."""
    settings = design(request.getfixturevalue(database))
    with OperatorProcess(tmp_path, processes=2, **settings) as api:
        nginx = closes(Nginx(tmp_path, api.url))
        agent = start(api, nginx.url, period_s=120, ca_file=nginx.ca_file)
        wait_for(lambda: stored(api, agent.started))
        time.sleep(idle_s)  # nginx gives up after a minute's silence
        before = nginx.finished()
        command = [sys.executable, "-m", "operator_service", "stop", "f"]
        subprocess.run(command, env=environment(**settings), check=True)
        wait_for(lambda: agent.latest.reason == STOPPED, timeout_s=10)
        assert before == ["signals", "rule"]

        with api.admin.stream(
            "POST", f"{F}/inverters/a/link?hold_s=300", json={"telemetry": []}
        ) as held:
            events = filter(None, held.iter_lines())
            assert '"stopped":true' in next(events)
            api.process.terminate()
            assert list(events) == []  # cut off, it would raise


def test_a_released_agent_follows_its_rule_and_a_stop(api, release, serve, run_agent, monkeypatch):
    monkeypatch.chdir(release)
    started, scope = datetime.now(UTC), {"feeder": "f", "site": "a", "token": issue(api)["token"]}
    run_agent(operator_url=api.url, device=serve(newer_inverter()).address, period_s=0.5, **scope)
    wait_for(lambda: any(tick["mode"] != "fallback" for tick in stored(api, started)))
    ok(api.admin.post(f"{F}/stop"))
    wait_for(lambda: stored(api, started)[-1]["reason"] == STOPPED)
    assert stored(api, started)[-1]["rule_format"] == 1


def test_a_released_operator_is_asked_at_every_tick(release, start, closes):
    with OperatorProcess(release, design_workers=0) as api:
        ok(api.admin.put(F, json=LOCAL))
        nat = closes(Nat(int(api.url.rpartition(":")[2])))
        agent = start(api, f"http://127.0.0.1:{nat.port}")
        wait_for(lambda: len(stored(api, agent.started)) > 2)
        ok(api.admin.post(f"{F}/stop"))
        wait_for(lambda: agent.latest.reason == STOPPED)
        assert (set(nat.requests), agent.alerts.active()) == ({"signals", "rule", "telemetry"}, {})


def tick(**values):
    return Telemetry(**{"time": datetime.now(UTC), "mode": "rule", "setpoint_kvar": 1.0} | values)


def test_a_flapping_alert_is_limited_and_hides_no_change_of_mode():
    watch, band = ChangeWatch(), (0.95, 1.05)
    flaps = [tick(highest_phase_pu=1.06 if n % 2 else 1.04) for n in range(120)]
    urgent = [n for n, each in enumerate(flaps) if watch.is_urgent(each, band, 30 * n)]
    assert urgent == [1, 2, 3, 4, 61]
    assert watch.is_urgent(flaps[-1].model_copy(update={"mode": "local"}), band, 3600)


@pytest.mark.parametrize(("kva", "q_kvar"), [(0, -1.235), (5, -1.235), (50, -1.23), (500, -1.2)])
def test_powers_are_sent_to_four_digits_of_the_rating(kva, q_kvar):
    sent = rounded(tick(q_kvar=-1.23456, voltage_pu=1.01234, feedback_share=0.0625), kva)
    assert (sent.q_kvar, sent.voltage_pu, sent.feedback_share) == (q_kvar, 1.0123, 0.062)
