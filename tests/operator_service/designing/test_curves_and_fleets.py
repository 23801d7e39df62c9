"""A rule's fallback curve, and inverters without an agent."""

from unittest.mock import patch

import pytest

from kernelvar._design import designer
from operator_service._designing.reproduce import reproduce
from operator_service._store.rules import pack_rule
from operator_service._store.schema import rules
from shared._messages import RULE_FORMAT_HEADER
from tests.operator_service.support import MINUTE, F, Service, feeder_file, history, ok

pytestmark = pytest.mark.slow


def with_inverter_c(**inverter):
    file = feeder_file()
    file["sites"][2]["inverter"] |= inverter
    return file


def served_curves(service):
    path = f"{F}/inverters/a/rule"
    return [ok(service.get(path, headers={RULE_FORMAT_HEADER: n}))["curve"] for n in "12"]


def test_a_curve_is_served_restored_and_reproduced_with_its_rule(sqlite_url):
    with Service(sqlite_url) as service:
        operator = service.operator
        ok(service.put(F, json=feeder_file()))
        ok(service.post(f"{F}/readings", json=history(minutes=1300)))
        design = service.design()["id"]
        rule = operator.rules.of_design(design)["a"]
        expected = [rule.curve.model_dump(mode="json")] * 2
        assert served_curves(service) == expected

        ok(service.put(F, json=feeder_file(design={"history_days": 0.1})))
        service.run_designs()
        assert served_curves(service) == [None, None]
        ok(service.post(f"{F}/rollback", json={"design": design}))
        assert served_curves(service) == expected
        assert reproduce(operator, "f", design).identical

        lower = rule.curve.model_copy(update={"q_kvar": tuple(q - 1 for q in rule.curve.q_kvar)})
        with operator.database.write() as connection:
            changed = pack_rule(rule.model_copy(update={"curve": lower}))._asdict()
            connection.execute(rules.update().filter_by(design_id=design, site="a"), changed)
        again = reproduce(operator, "f", design)
        assert (again.matches, again.largest_difference_kvar) == (False, pytest.approx(1))


def test_an_inverter_without_an_agent_is_not_waited_for(service):
    service.tick("c")
    ok(service.put(F, json=with_inverter_c(agent=False, curve="default")))
    refusal = service.post("/v1/tokens", json={"role": "agent", "feeder": "f", "site": "c"})
    assert (refusal.status_code, "agent: false" in refusal.text) == (422, True)
    for _ in range(3):
        service.clock.time += 6 * MINUTE
        service.tick("a")
        service.tick("b")
    design = service.design()
    assert (design["left_out"], design["shadow"], design["report"]["excluded"]) == ({}, [], [])
    assert sorted(service.operator.rules.of_design(design["id"])) == ["a", "b"]
    assert service.get(f"{F}/inverters/c/rule").status_code == 404
    counts = ok(service.get(f"{F}/status"))["agents"]
    assert {state: count for state, count in counts.items() if count} == {"rule": 2}


def test_a_certificate_does_not_outlast_a_change_of_an_inverters_own_curve(sqlite_url):
    with Service(sqlite_url) as service:
        for inverter in ({}, {"agent": False}, {"agent": False, "curve": "default"}):
            ok(service.put(F, json=with_inverter_c(**inverter)))
        assert [service.operator.feeders.same_grid(1, 1, other) for other in (2, 3)] == [
            True,
            False,
        ]


def test_shadow_agents_cost_no_second_calibration(closed_loop):
    closed_loop.tick("b", shadow=True, rule_format=2)
    with patch.object(designer, "calibrate", wraps=designer.calibrate) as calibrate:
        design = closed_loop.design()
    assert (design["status"], design["shadow"], calibrate.call_count) == ("published", ["b"], 1)
