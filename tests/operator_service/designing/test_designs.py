"""From readings to published rules, on both databases."""

import json
from datetime import UTC, datetime, timedelta
from unittest.mock import patch

import pytest
import sqlalchemy as sa

from kernelvar._design.designer import design_rules
from kernelvar._feeder.feeder_file import parse_feeder
from kernelvar._readings.reader import parse_readings
from operator_service._designing.reproduce import reproduce
from operator_service._store import schema
from operator_service._store.designs import DesignStore, Outcome
from tests.operator_service.support import (
    INVERTERS,
    MINUTE,
    NOON,
    F,
    all_pages,
    feeder_file,
    history,
    iso,
    ok,
    set_up_feeder,
)


def coefficients(rule):
    return {
        key: rule[key] for key in ("kernel", "inputs", "offset", "scenarios", "a", "b", "local")
    }


def pass_time(service, minutes):
    service.clock.time += minutes * MINUTE
    ok(service.post(f"{F}/readings", json=history(service.clock.now(), minutes, seed=minutes)))


@pytest.mark.slow
def test_a_scheduled_design_is_the_librarys_at_the_start_of_the_period(service):
    pass_time(service, 7)
    service.schedule()
    service.run_designs()
    feeder = parse_feeder(feeder_file())
    expected = design_rules(
        feeder, parse_readings(json.dumps(history()).encode(), feeder), NOON
    ).rules
    for site in INVERTERS:
        served = service.rule(site)
        assert coefficients(served) == coefficients(expected[site].model_dump(mode="json"))
        assert (served["feeder"], served["site"], served["valid_from"]) == ("f", site, iso(NOON))


def test_an_agent_gets_its_rule_once_and_then_its_inputs(service):
    assert service.get(f"{F}/inverters/a/rule").status_code == 404
    assert service.signals()["rule_version"] is None
    first = service.design()
    held = {"If-None-Match": service.get(f"{F}/inverters/a/rule").headers["ETag"]}
    assert service.get(f"{F}/inverters/a/rule", headers=held).status_code == 304
    assert service.get(f"{F}/inverters/d/rule").status_code == 404

    rows = [
        {"time": iso(NOON), "site": s, "load_kw": 10, "load_kvar": 3, "pv_kw": 0} for s in "abcd"
    ]
    ok(service.post(f"{F}/readings", json={"readings": rows}))
    assert service.signals() == {
        "time": iso(NOON),
        "stopped": False,
        "rule_version": first["version"],
        "signals": {"flow:l0": {"value": 40, "time": iso(NOON)}},
        "expired": False,
        "revision": 1,
        "quiet_s": 0,
    }
    metered = {"time": iso(NOON), "line": "l0", "flow_kw": 41.5}
    ok(service.post(f"{F}/readings", json={"flows": [metered]}))
    assert service.signals()["signals"]["flow:l0"]["value"] == 41.5

    service.design()
    assert ok(service.get(f"{F}/inverters/a/rule", headers=held))["version"] > first["version"]
    service.clock.time += timedelta(hours=2)
    assert service.signals()["rule_version"] is None
    assert "expired" in service.get(f"{F}/inverters/a/rule").json()["detail"]


@pytest.mark.slow
def test_history_is_designed_from_only_when_asked_for(service):
    service.clock.time = now = datetime(2029, 3, 1, tzinfo=UTC)
    ok(service.post(f"{F}/readings", json=history()))
    refused = service.design()
    assert refused["status"] == "refused"
    assert '{"at": "latest"}' in refused["cause"]
    assert service.design(at="latest")["at"] == iso(NOON)
    assert service.design(at="2026-06-21T05:30")["at"] == iso(NOON - 30 * MINUTE)  # Denver's time
    rule = service.rule()
    assert rule["valid_until"] == iso(now + timedelta(hours=2))
    service.clock.time += 30 * MINUTE
    service.schedule()
    service.run_designs()
    assert ok(service.get(f"{F}/status"))["last_design"]["status"] == "refused"
    assert service.rule() == rule
    for at in ("2031-01-01", "noon", "0001-01-01T00:00+14:00"):
        assert service.post(f"{F}/designs", json={"at": at}).status_code == 422


@pytest.mark.slow
def test_refused_and_failed_designs_say_why_and_keep_the_last_rules(service):
    service.design()
    rule = service.rule()

    def crash():
        raise MemoryError("no room")

    thin, failed = service.design(at=iso(NOON - 177 * MINUTE)), service.design(crash)
    assert (thin["status"], failed["status"]) == ("refused", "failed")
    assert "too thin" in thin["cause"]
    assert failed["cause"] == "MemoryError: no room"
    assert service.rule() == rule
    listed = all_pages(service, f"{F}/designs?limit=2", "designs")
    assert [design["status"] for design in listed] == ["failed", "refused", "published"]
    assert listed[2]["report"]["coverage"]["measured_share"] == 1
    assert listed[2]["report"]["check"]["cost_rules"] < listed[2]["report"]["check"]["cost_none"]


@pytest.mark.slow
def test_a_publication_that_fails_at_its_last_step_leaves_nothing(service):
    service.design()
    before = [service.rule(site) for site in INVERTERS]
    pass_time(service, 5)
    with (
        patch.object(DesignStore, "_count_for_period", side_effect=MemoryError),
        pytest.raises(MemoryError),
    ):
        service.design()
    assert [service.rule(site) for site in INVERTERS] == before
    with service.operator.database.read() as connection:
        assert connection.scalar(sa.select(sa.func.count()).select_from(schema.rules)) == 3
    service.run_designs()
    assert service.rule()["version"] > before[0]["version"]


@pytest.mark.slow
def test_a_worker_that_was_given_up_for_dead_cannot_publish(service):
    designs = service.operator.designs
    design_id = ok(service.post(f"{F}/designs?wait_s=0"))["id"]
    first, second = designs.claim(design_id), designs.claim(design_id)
    assert designs.finish(first, Outcome("failed", "late"), 1) is None
    assert designs.finish(second, Outcome("refused", "in time"), 1) is not None
    assert ok(service.get(f"{F}/designs/{design_id}"))["cause"] == "in time"
    assert designs.claim(design_id) is None


@pytest.mark.slow
def test_a_design_that_keeps_killing_its_worker_is_given_up(service):
    design_id = ok(service.post(f"{F}/designs?wait_s=0"))["id"]
    for _ in range(3):
        service.operator.designs.claim(design_id)
    service.run_designs()
    assert "cut short 3 times" in ok(service.get(f"{F}/designs/{design_id}"))["cause"]


@pytest.mark.slow
def test_each_feeder_has_one_turn_a_period_and_the_turns_are_spread(service):
    for name in "gh":
        set_up_feeder(service, name)
    ok(service.put("/v1/feeders/silent", json=feeder_file()))
    queued = []
    for minute in (0, 0, 4, 5, 10, 29):
        service.clock.time = NOON + minute * MINUTE
        service.schedule()
        queued.append(len(service.waiting()))
    assert queued == [1, 1, 1, 2, 3, 3]

    slow, *others = service.waiting()
    for design in others:
        claim = service.operator.designs.claim(design.id)
        service.operator.designs.finish(claim, Outcome("failed", "no matter"), 0)
    service.schedule()
    assert service.waiting() == [slow]
    service.clock.time = NOON + 45 * MINUTE
    service.schedule()
    assert sorted(design.feeder_id for design in service.waiting()) == [1, 2, 3]


@pytest.mark.slow
def test_a_feeder_with_agents_and_no_meters_is_scheduled(service):
    ok(service.put("/v1/feeders/g", json=feeder_file()))
    tick = {"time": iso(NOON), "mode": "fallback"}
    ok(service.post("/v1/feeders/g/inverters/a/telemetry", json={"telemetry": [tick]}))
    service.clock.time += 20 * MINUTE
    service.schedule()
    assert len(service.waiting()) == 2


@pytest.mark.slow
def test_a_changed_feeder_is_designed_for_and_voids_the_design_under_way(service):
    assert service.put(F, json=feeder_file()).status_code == 200
    assert not service.waiting()
    overtaken = service.design(lambda: ok(service.put(F, json=feeder_file(r_ohm=0.6))))
    assert "feeder file changed" in overtaken["cause"]
    service.run_designs()
    current = ok(service.get(f"{F}/status"))["current_design"]
    assert (current["trigger"], current["feeder_revision"]) == ("feeder-change", 2)
    assert ok(service.get(F)) == feeder_file(r_ohm=0.6)


@pytest.mark.slow
def test_a_rollback_holds_with_growing_versions_until_a_design_is_asked_for(service):
    first, old = service.design(), service.rule()
    pass_time(service, 20)
    service.design()
    new = service.rule()
    assert coefficients(new) != coefficients(old)

    ok(service.post(f"{F}/rollback", json={"design": first["id"]}))
    restored = service.rule()
    pass_time(service, 110)
    service.schedule()
    service.run_designs()
    renewed = service.rule()
    assert coefficients(old) == coefficients(restored) == coefficients(renewed)
    assert renewed["valid_until"] > restored["valid_until"]
    held = ok(service.get(f"{F}/status"))["current_design"]
    assert ok(service.get(f"{F}/designs/{held['id']}/rules"))["rules"]["a"] == renewed

    service.design()
    assert coefficients(service.rule()) != coefficients(old)
    assert not ok(service.get(f"{F}/status"))["held"]
    versions = [rule["version"] for rule in (old, new, restored, renewed, service.rule())]
    assert versions == sorted(set(versions))


@pytest.mark.slow
def test_a_rollback_wins_over_the_design_under_way_and_needs_rules(service):
    first = service.design()
    late = service.design(lambda: ok(service.post(f"{F}/rollback", json={"design": first["id"]})))
    assert "rolled back" in late["cause"]
    assert service.post(f"{F}/rollback", json={"design": late["id"]}).status_code == 409
    set_up_feeder(service, "g")
    assert service.post("/v1/feeders/g/rollback", json={"design": first["id"]}).status_code == 404
    assert service.get(f"/v1/feeders/g/designs/{first['id']}/rules").status_code == 404


@pytest.mark.slow
def test_a_stop_shows_in_the_next_answer_and_admins_actions_are_logged(service):
    design = service.design()
    assert not service.signals()["stopped"]
    ok(service.post(f"{F}/stop"))
    assert all(service.signals(site)["stopped"] for site in INVERTERS)
    service.clock.time += MINUTE
    with patch("operator_service._store.signals.latest_signals", side_effect=ArithmeticError):
        assert service.signals()["stopped"]
    ok(service.post(f"{F}/resume"))
    assert not service.signals()["stopped"]
    ok(service.post(f"{F}/rollback", json={"design": design["id"]}))
    token = ok(service.post("/v1/tokens", json={"role": "meter", "feeder": "f"}))
    ok(service.delete(f"/v1/tokens/{token['id']}"))
    entries = all_pages(service, "/v1/audit?feeder=f&limit=3", "audit")[::-1]
    actions = "put-feeder design stop resume rollback issue-token revoke-token"
    assert [entry["action"] for entry in entries] == actions.split()
    assert {entry["actor"] for entry in entries} == {"token 1 (KERNELVAR_ADMIN_TOKEN)"}


def report_for(service, minutes, delivered_kvar):
    for _ in range(minutes):
        service.clock.time += MINUTE
        for site, q_kvar in delivered_kvar.items():
            service.tick(site, setpoint_kvar=-20, q_kvar=q_kvar)


@pytest.mark.slow
def test_inverters_that_are_offline_or_disobey_are_left_out_until_they_return(service):
    report_for(service, 1, {"a": -20, "b": -20, "c": -20})
    assert service.design()["left_out"] == {}
    together = coefficients(service.rule())
    report_for(service, 11, {"a": -20, "b": 0})
    left_out = service.design(at=iso(NOON + MINUTE))["left_out"]
    assert sorted(left_out) == ["b", "c"]
    assert "not following" in left_out["b"]
    assert "offline" in left_out["c"]
    assert coefficients(service.rule()) != together
    assert service.signals("b")["rule_version"] is None
    assert service.get(f"{F}/inverters/b/rule").status_code == 404
    states = [each["state"] for each in ok(service.get(f"{F}/inverters"))["inverters"]]
    assert states == ["rule", "rule", "offline"]

    report_for(service, 8, {"a": -20, "b": -20, "c": -20})
    assert service.design()["left_out"] == {}
    assert service.rule("b")["version"] == service.rule("c")["version"]


@pytest.mark.slow
def test_an_inverter_that_never_reported_gets_a_rule_that_no_other_relies_on(service):
    report_for(service, 7, {"a": -20, "b": -20})
    assert service.design(at=iso(NOON))["shadow"] == ["c"]
    feeder = parse_feeder(feeder_file())
    without = design_rules(
        feeder, parse_readings(json.dumps(history()).encode(), feeder), NOON, exclude=["c"]
    )
    assert service.rule("a")["a"] == without.rules["a"].a
    assert service.rule("c")["site"] == "c"


@pytest.mark.slow
def test_the_operators_own_outage_leaves_nobody_out(service):
    report_for(service, 1, {"a": -20, "b": -20, "c": -20})
    service.clock.time += 60 * MINUTE
    report_for(service, 1, {"a": -20})
    assert service.design()["left_out"] == {}


@pytest.mark.slow
def test_a_design_is_reproduced_after_corrections_and_a_new_feeder_file(service):
    first = service.design()
    ok(service.post(f"{F}/readings", json=history(seed=1)))
    second = service.design()
    ok(service.put(F, json=feeder_file(r_ohm=0.7)))
    service.run_designs()
    again = [reproduce(service.operator, "f", design["id"]) for design in (first, second)]
    assert [result.identical for result in again] == [True, True]
    assert again[0].rules != again[1].rules

    with service.operator.database.write() as connection:
        connection.execute(schema.designs.update().values(batch=2))
    assert not reproduce(service.operator, "f", first["id"]).matches
