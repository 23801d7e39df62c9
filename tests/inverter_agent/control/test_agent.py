"""Both loops together, on simulated time, talking HTTP."""

import errno
import json
import logging
import math
import os
import ssl
import threading
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest
import trustme

from feeder_lab._clock_server import ClockServer
from inverter_agent._control import Agent
from inverter_agent._operator.client import OperatorClient
from inverter_agent._operator.time import Schedule
from shared._clock import SystemClock
from shared._errors import InputError
from shared._lockstep import connect_clock
from tests.feeder_lab.support import NOON, wait_for
from tests.inverter_agent.operator_stub import OperatorStub
from tests.inverter_agent.sunspec_devices import newer_inverter
from tests.inverter_agent.support import (
    TOKEN,
    MemoryDriver,
    agent_settings,
    command_json,
    feedback_document,
    linear,
    rule,
)

RELEASED_API = Path(__file__).parents[2] / "operator_service/fixtures/0.1.0/openapi.json"


class World:
    """Ticks fall on :00 and :30. The test holds time still, and stands at :10 or :40."""

    def __init__(self):
        self.server = ClockServer(NOON + timedelta(seconds=10))
        self.clock = connect_clock(self.server.address)
        self._timer = self.clock.timer("test")
        self.operator = OperatorStub(self.server.now)
        self.operator.rule, self.operator.signals = rule(), {"flow:trunk": 100}
        self.driver = MemoryDriver()
        self.agent = None

    def start(self, **changes):
        if self.agent:
            self.agent.stop()
        settings = agent_settings(**{"operator_url": self.operator.url} | changes)
        self.agent = Agent(settings, self.clock, self.driver)
        self.agent.start()
        return self.run(30)

    def run(self, seconds):
        """The mode and the inverter's setpoint, so much later."""
        self._timer.wait_until(self.clock.monotonic() + seconds, threading.Event())
        return self.agent.latest.mode, self.driver and self.driver.setpoint_kvar

    def alert(self, topic):
        return self.agent.alerts.active().get(topic, "")

    def close(self):
        if self.agent:
            self.agent.stop()
        self._timer.close()
        for part in (self.operator, self.clock, self.server):
            part.close()


@pytest.fixture
def world(closes):
    return closes(World())


def test_the_rule_is_downloaded_once_and_followed(world):
    assert world.start() == ("rule", 3)
    world.operator.signals["flow:trunk"] = 200
    assert world.run(660) == ("rule", 4)
    assert world.operator.statuses("rule") == [200, 304]
    world.operator.rule = rule(version=6, b=0.0)
    assert world.run(30) == ("rule", 3)
    assert world.operator.rows["telemetry"][-1]["rule_version"] == 6
    assert {token for *_, token in world.operator.requests} == {f"Bearer {TOKEN}"}
    world.agent.stop()
    assert world.driver.setpoint_kvar is None


def test_without_the_operator_it_goes_local_then_falls_back_then_recovers(world, caplog):
    world.operator.rule = rule(hours=0.1)
    world.start(fallback="zero")
    world.operator.failure = 503
    assert world.run(90) == ("rule", 3)
    assert world.run(30) == ("local", 1.5)
    assert world.run(210) == ("fallback", 0)
    world.operator.failure, world.operator.rule = None, rule(version=6)
    assert world.run(30) == ("rule", 3)
    times = [datetime.fromisoformat(row["time"]) for row in world.operator.rows["telemetry"]]
    assert times[1:] == [NOON + timedelta(seconds=30 * tick) for tick in range(1, 14)]
    assert "failed for Bearer [token]" in caplog.text
    assert TOKEN not in caplog.text


def test_a_stop_just_after_a_fetch_acts_within_one_period(world):
    world.start()
    assert world.run(18.1) == ("rule", 3)
    world.operator.stopped = True
    world.run(30)
    wait_for(lambda: world.agent.latest.mode == "fallback")
    assert world.agent.latest.reason == "stopped by the operator"
    assert world.run(11.9) == ("fallback", 0)
    world.operator.stopped = False
    assert world.run(30) == ("rule", 3)


def test_the_rule_and_a_stop_outlast_a_restart(world):
    world.start()
    world.operator.failure = 503
    assert world.start() == ("local", 1.5)
    world.operator.failure, world.operator.stopped = None, True
    world.run(30)
    world.operator.failure = 503
    assert world.start() == ("fallback", 0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"a": [1.0, 2.0]}, "malformed"),
        ({"kernel": {"type": "cubic"}}, "malformed: kernel.type"),
        ({"b": math.nan}, "malformed: b"),
        ({"scenarios": [[math.inf, 0]]}, "malformed: scenarios"),
        (linear(0, pv_kw=1e308) | {"kernel": {"type": "polynomial", "gamma": 1e300}}, "not finite"),
        ({"site": "next-door"}, "for site 'next-door'"),
        ({"feeder": "city"}, "feeder 'city'"),
        ({"version": 4}, "older"),
        ({"format_version": 3}, "upgrade the agent"),
        (linear(0.0, voltage_pu=50.0), "would run away"),
        ({"local": linear(0.0, voltage_pu=-50.0, q_kvar=1.0)}, "would run away"),
        ({"start": NOON - timedelta(days=1)}, "already expired"),
        ({"start": NOON + timedelta(days=1)}, "not valid until"),
    ],
)
def test_a_bad_rule_is_refused_and_the_last_good_one_stays(world, changes, cause):
    world.start()
    world.operator.rule = rule(**{"version": 6, "b": -5.0} | changes)
    assert world.run(30) == ("rule", 3)
    assert cause in world.alert("rule")


def test_a_withdrawn_rule_is_dropped(world):
    world.start(fallback="zero")
    world.operator.rule = None
    assert world.run(30) == ("fallback", 0)


def test_a_corrupt_cache_is_replaced(world, tmp_path, caplog):
    cache = tmp_path / "rule.json"
    cache.write_bytes(b'{"format_version": 1, "sha\0\0\0')
    assert world.start(cache_file=cache) == ("rule", 3)
    assert "is corrupt" in caplog.text
    world.operator.failure = 503
    assert world.start(cache_file=cache) == ("local", 1.5)


def test_a_full_disk_does_not_stop_control(world, tmp_path, monkeypatch):
    def no_space(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    cache = tmp_path / "disk" / "rule.json"
    with monkeypatch.context() as full:
        full.setattr(os, "fsync", no_space)
        full.setattr(os, "replace", no_space)
        assert world.start(cache_file=cache, status_file=cache.with_name("status")) == ("rule", 3)
        assert "No space left" in world.alert("cache")
        assert "No space left" in world.alert("status")
        assert list(cache.parent.iterdir()) == []
    world.run(30)
    assert cache.exists()
    assert not world.alert("cache")


@pytest.mark.parametrize("jump", [timedelta(days=400), timedelta(days=-400)])
def test_a_jump_of_the_machines_clock_changes_nothing(world, monkeypatch, jump):
    world.start()
    world.operator.failure = 503
    monkeypatch.setattr(world.clock, "now", lambda: world.server.now() + jump)
    assert world.run(60) == ("rule", 3)
    assert world.agent.latest.time == NOON + timedelta(seconds=90)


def test_a_machine_that_boots_in_1970_takes_the_operators_time(world, monkeypatch):
    monkeypatch.setattr(world.clock, "now", lambda: datetime(1970, 1, 1, 0, 0, 10, tzinfo=UTC))
    assert world.start() == ("rule", 3)
    assert world.agent.latest.time == NOON + timedelta(seconds=30)


def test_slow_ticks_do_not_shift_the_schedule():
    schedule = Schedule(origin=5.0, period_s=0.1)
    moment = 5.0
    for _ in range(100_000):
        moment = schedule.next_after(moment + 0.037)
    assert moment == pytest.approx(10_005.0, abs=1e-9)
    assert schedule.next_after(5.35) == pytest.approx(5.4)


def test_telemetry_keeps_only_the_newest_while_the_operator_is_away(world):
    world.operator.failure = 503
    world.start(telemetry_buffer=5)
    world.run(600)
    world.operator.failure = None
    world.run(30)
    minutes = [row["time"][14:19] for row in world.operator.rows["telemetry"]]
    assert minutes == ["09:00", "09:30", "10:00", "10:30", "11:00"]


def test_a_row_that_is_never_accepted_does_not_block_the_others(world):
    world.operator.failure = 503
    world.start()
    world.run(300)
    world.operator.failure = None
    world.operator.refuses = lambda row: "12:02:00" in row["time"]
    world.run(60)
    assert len(world.operator.rows["telemetry"]) == 13


def test_it_posts_the_readings_that_it_has(world):
    world.driver.change(load_kw=None, load_kvar=None)
    world.start(post_readings=True)
    expected = {"time": "2025-06-21T12:00:30Z", "site": "home", "pv_kw": 6.0}
    assert world.operator.rows["readings"][-1] == expected | {"q_kvar": 0, "voltage_pu": 1}


def test_it_says_which_rules_it_can_run_and_takes_another_format_of_one_version(world):
    world.start()
    world.operator.rule = feedback_document(100, 0.0, reference_pu=1.01, open_loop=None)
    world.start()
    assert world.run(30) == ("rule", pytest.approx(1))
    assert world.operator.rule_formats == {"2"}
    assert {row["rule_format"] for row in world.operator.rows["telemetry"]} == {2}


@pytest.mark.slow
def test_it_closes_the_loop_over_modbus_and_health_says_that_it_oscillated(world, serve, tmp_path):
    device, operator = newer_inverter(), world.operator

    def weak_line(request):
        var = device.get(704, "VarSet")
        device.set(701, Var=var, LNV=round(2346 + 0.023 * var))  # 1.02 pu, and 0.01 a kvar
        return device.refuse_unimplemented(request)

    device.before, operator.rule, world.driver = weak_line, feedback_document(200, 0.5), None
    world.start(device=serve(device).address, device_timeout_s=60, status_file=tmp_path / "status")
    world.run(900)
    assert device.get(704, "VarSet") == pytest.approx(1000 * 200 * -0.02 / (0.5 + 2), abs=30)
    assert operator.rows["telemetry"][-1]["feedback_share"] == 0.5
    health = command_json("health", feeder="town", site="home", status_file=tmp_path / "status")
    assert (health["mode"], health["feedback_share"]) == ("rule", 0.5)
    assert health["voltage_pu"] == pytest.approx(1.004, abs=5e-4)
    assert "oscillated" in health["problems"]["feedback"]


@pytest.mark.slow
def test_an_operator_of_the_first_release_gets_every_reading_and_tick(world):
    """It ignores a strange field in telemetry, and refuses a batch of readings for one."""
    released = json.loads(RELEASED_API.read_text())
    known = released["components"]["schemas"]["SiteReading"]["properties"].keys()
    operator = world.operator
    operator.refuses = lambda row: "site" in row and not row.keys() <= known
    world.start(post_readings=True)
    assert world.run(300) == ("rule", 3)
    ticks, readings = operator.rows["telemetry"], operator.rows["readings"]
    assert [row["time"] for row in readings] == [row["time"] for row in ticks]
    assert (operator.statuses("readings").count(422), world.agent.alerts.active()) == (1, {})
    validate = pytest.importorskip("jsonschema_rs").validate
    for name, batch in {"TelemetryBatch": "telemetry", "ReadingBatch": "readings"}.items():
        schema = {"$ref": f"#/components/schemas/{name}", "components": released["components"]}
        validate(schema, {batch: operator.rows[batch]})

    operator.refuses = lambda row: False  # it is upgraded
    world.run(3400)
    assert readings[-1]["voltage_pu"] == 1


def test_a_rotated_token_file_is_taken_up(world, tmp_path):
    token_file = tmp_path / "token"
    token_file.write_text("first\r\n", encoding="utf-16")
    world.start(token=None, token_file=token_file)
    token_file.write_text("second\n")
    world.run(30)
    tokens = [token for *_, token in world.operator.requests]
    assert (tokens[0], tokens[-1]) == ("Bearer first", "Bearer second")


def test_an_operator_that_never_answers_delays_no_tick(closes):
    operator, driver = closes(OperatorStub()), MemoryDriver()
    operator.answering.clear()
    settings = agent_settings(operator_url=operator.url, period_s=0.02, operator_timeout_s=600)
    agent = Agent(settings, SystemClock(), driver)
    agent.start()
    ticks = set()
    try:
        wait_for(lambda: ticks.add(agent.latest) or len(ticks) > 5)
        assert operator.requests == []
    finally:
        operator.answering.set()
        agent.stop()


@pytest.mark.parametrize(
    ("trusted", "name", "mode"),
    [
        ("ours", "127.0.0.1", "rule"),
        ("ours", "operator.example", "fallback"),
        ("another", "127.0.0.1", "fallback"),
        (None, "127.0.0.1", "fallback"),
    ],
)
def test_only_an_operator_that_the_ca_file_vouches_for_is_trusted(
    world, closes, tmp_path, caplog, trusted, name, mode
):
    ours, tls = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    ours.issue_cert(name).configure_cert(tls)
    operator = closes(OperatorStub(world.server.now, tls))
    operator.rule, operator.signals = world.operator.rule, world.operator.signals
    ca_file = trusted and tmp_path / "ca.pem"
    if ca_file:
        (ours if trusted == "ours" else trustme.CA()).cert_pem.write_to_path(ca_file)
    with caplog.at_level(logging.WARNING):
        assert world.start(operator_url=operator.url, ca_file=ca_file)[0] == mode
    assert ("KERNELVAR_CA_FILE" in caplog.text) == (operator.requests == []) == (mode == "fallback")


@pytest.mark.parametrize("form", ["utf-16", "der", "bundle"])
def test_a_ca_file_as_other_systems_save_it(closes, tmp_path, form):
    authority, tls = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert("127.0.0.1").configure_cert(tls)
    pem = authority.cert_pem.bytes().decode()
    forms = {
        "utf-16": pem.replace("\n", "\r\n").encode("utf-16"),
        "der": ssl.PEM_cert_to_DER_cert(pem),
        "bundle": trustme.CA().cert_pem.bytes() + f"# Behörde\n{pem}".encode(),
    }
    (tmp_path / "ca").write_bytes(forms[form])
    url = closes(OperatorStub(tls=tls)).url
    client = closes(OperatorClient(agent_settings(operator_url=url, ca_file=tmp_path / "ca")))
    assert client.rule(None).status == 404


@pytest.mark.parametrize("text", ["hello", ""])
def test_a_ca_file_that_is_no_certificate_is_named(tmp_path, text):
    (tmp_path / "ca.pem").write_text(text)
    with pytest.raises(InputError, match="holds no certificate"):
        Agent(agent_settings(ca_file=tmp_path / "ca.pem"), SystemClock(), MemoryDriver())
