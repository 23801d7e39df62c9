"""What the operator adds to an agent's own safety: the band, and who stays left out."""

import pytest

from shared._messages import OWN_VOLT_VAR
from shared._rule import Evaluator, Rule
from tests.operator_service.support import MINUTE, F, feeder_file, ok

pytestmark = pytest.mark.slow


def test_a_rule_is_served_with_todays_band(service):
    service.design()
    assert service.rule()["voltage_band_pu"] == [0.95, 1.05]
    ok(service.put(F, json=feeder_file() | {"objective": {"voltage_band_pu": [0.96, 1.04]}}))
    assert (service.rule()["format_version"], service.rule()["voltage_band_pu"]) == (
        1,
        [0.96, 1.04],
    )


def report(service, minutes, **of_b):
    for _ in range(minutes):
        service.clock.time += MINUTE
        for site in "abc":
            service.tick(site, **of_b if site == "b" else {"setpoint_kvar": -20, "q_kvar": -20})
    return service.design()["left_out"]


@pytest.mark.parametrize(("why", "left_out"), [(OWN_VOLT_VAR, []), ("cannot write", ["b"])])
def test_an_agent_that_gives_way_to_the_inverters_own_curve_still_gets_a_rule(
    service, why, left_out
):
    idle = {"mode": "fallback", "reason": f"no rule; {why}", "setpoint_kvar": None, "q_kvar": 0}
    assert list(report(service, 7, **idle)) == left_out


@pytest.mark.parametrize("says_so", [False, True])
def test_an_inverter_that_did_not_follow_stays_out_until_it_has(service, says_so):
    finding = {"following": False} if says_so else {}
    left_out = report(service, 7, setpoint_kvar=0 if says_so else -20, q_kvar=0, **finding)
    assert "not following" in left_out["b"]
    assert list(report(service, 11, setpoint_kvar=0, q_kvar=0, **finding)) == ["b"]

    trial = Rule.model_validate(service.rule("b"))
    assert service.signals("b")["rule_version"] == trial.version
    q_kvar = Evaluator(trial).kvar({})
    assert q_kvar == pytest.approx(-0.1 * trial.limits.kva)
    assert list(report(service, 6, setpoint_kvar=q_kvar, q_kvar=0, **finding)) == ["b"]
    finding = {"following": True} if says_so else {}
    assert report(service, 6, setpoint_kvar=q_kvar, q_kvar=q_kvar, **finding) == {}
    assert service.rule("b")["inputs"]
