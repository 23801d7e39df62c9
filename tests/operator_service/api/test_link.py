"""Which agents may hold a request, and what ends it."""

import json
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import pytest

from operator_service._api import held_requests
from operator_service._errors import DatabaseAwayError
from operator_service._store import rules
from shared._curve import default_curve
from shared._messages import LIVE_MARK
from tests.operator_service.processes import wait_for
from tests.operator_service.support import F, Service, feeder_file, ok, set_up_feeder

pytestmark = pytest.mark.slow

LINK = f"{F}/inverters/a/link"
LOCAL = {"inputs": ["local"]}


@pytest.fixture
def service(sqlite_url):
    with Service(sqlite_url) as client:
        set_up_feeder(client)
        yield client


def with_inverter(site, **changes):
    file = feeder_file(design=LOCAL)
    next(one for one in file["sites"] if one["id"] == site)["inverter"] |= changes
    return file


def hold(service, query="hold_s=60"):
    answer = service.post(f"{LINK}?{query}", json={"telemetry": []}).raise_for_status()
    first, *rest = answer.text.removeprefix("data: ").split("\n\n", 1)
    return json.loads(first), *rest


@pytest.mark.parametrize(
    ("file", "quiet_s"),
    [
        (feeder_file(design=LOCAL), [240, 240, 240]),
        (with_inverter("a", inputs=["local", "site:b:load_kw"]), [0, 0, 240]),
        (with_inverter("a", inputs=["local", "flows"]), [0, 0, 0]),
        (feeder_file(design=LOCAL, description=LIVE_MARK), [0, 0, 0]),
    ],
)
def test_an_agent_is_quiet_unless_a_rule_needs_its_readings(service, file, quiet_s):
    ok(service.put(F, json=file))
    service.run_designs()
    assert [service.signals(site)["quiet_s"] for site in "abc"] == quiet_s


def test_batches_come_well_before_an_agent_counts_as_offline(sqlite_url):
    with Service(sqlite_url, offline_after_s=200) as service:
        ok(service.put(F, json=feeder_file()))
        assert service.signals()["quiet_s"] == 80


def test_an_expired_rule_is_told_from_a_withdrawn_one(service):
    assert not service.signals()["expired"]
    service.design()
    service.clock.time += timedelta(hours=2)
    assert (service.signals()["rule_version"], service.signals()["expired"]) == (None, True)


def test_a_curve_is_not_served_for_another_grid_than_it_was_made_for(service, monkeypatch):
    service.design()
    unpack, tuned = rules.unpack_rule, {"curve": default_curve(50)}
    monkeypatch.setattr(rules, "unpack_rule", lambda data: unpack(data).model_copy(update=tuned))
    assert service.rule()["curve"]["q_kvar"] == [22, 0, 0, -22]
    ok(service.put(F, json=feeder_file(r_ohm=0.8)))
    assert service.rule()["curve"] is None


def test_an_agent_that_the_file_no_longer_names_loses_its_rule_and_hears_a_stop(service):
    service.design()
    ok(service.put(F, json=with_inverter("a", agent=False)))
    ok(service.post(f"{F}/stop"))
    signals = service.signals()
    assert (signals["rule_version"], signals["expired"], signals["stopped"]) == (None, False, True)
    assert "no agent" in service.post(LINK, json={"telemetry": []}).json()["detail"]


@pytest.mark.parametrize(
    ("accepted", "used"), [("br, gzip", "gzip"), ("gzip;q=0", None), ("", None)]
)
def test_a_rule_is_packed_only_for_a_caller_who_takes_that(service, accepted, used):
    service.design()
    answer = service.get(f"{F}/inverters/a/rule", headers={"Accept-Encoding": accepted})
    assert (answer.headers.get("Content-Encoding"), answer.json()["site"]) == (used, "a")


def test_heartbeats_fill_the_time(service):
    assert hold(service, "hold_s=1.25&heartbeat_s=0.5")[1] == "\n\n"


@pytest.mark.parametrize("query", ["hold_s=301", "hold_s=nan", "hold_s=soon", "heartbeat_s=0"])
def test_bad_times_are_refused(service, query):
    assert service.post(f"{LINK}?{query}", json={"telemetry": []}).status_code == 422


def away(*_):
    raise DatabaseAwayError("away")


@pytest.mark.parametrize(
    ("cause", "end"),
    [
        ("stop", "data: stop\n\n"),
        ("unstored stop", "data: stop\n\n"),
        ("design", "data: news\n\n"),
        ("new file", "data: news\n\n"),
        ("same caller", ""),
        ("no database", ""),
    ],
)
def test_what_ends_a_held_request(service, monkeypatch, cause, end):
    with ThreadPoolExecutor() as threads:
        held = threads.submit(hold, service, "hold_s=300&heartbeat_s=300")
        wait_for(lambda: service.app.state.agent_service.held_requests._by_caller)
        if cause in ("unstored stop", "no database"):
            monkeypatch.setattr(held_requests, "read_versions", away)
            monkeypatch.setattr(service.operator.feeders, "stop", away)
        {
            "design": service.design,
            "new file": lambda: service.put(F, json=feeder_file(r_ohm=0.5)),
            "same caller": lambda: hold(service, "hold_s=0"),
            "no database": lambda: monkeypatch.setattr(held_requests, "_BLIND_S", 0),
        }.get(cause, lambda: service.post(f"{F}/stop"))()
        assert held.result(60)[1] == end
    monkeypatch.undo()
    wait_for(lambda: not service.operator.stops._unstored)
