"""Curves, inverters without an agent, and agents that report in batches."""

from datetime import timedelta

import numpy as np
import pytest

from kernelvar._feeder.feeder_file import parse_feeder
from kernelvar._grid.opendss.power_flow import PowerFlow
from operator_service._dashboard.feeder_view import feeder_view
from shared._curve import Curve
from tests.operator_service.dashboard.support import FEEDER_PAGE, read
from tests.operator_service.dashboard.test_pages import INVERTER_PAGE
from tests.operator_service.support import MINUTE, NOON, F, Service, feeder_file, history, iso, ok

pytestmark = pytest.mark.slow

STEEP = {"voltage_pu": [0.99, 1.02, 1.02, 1.05], "q_kvar": [40, 0, 0, -40]}
PF = {"power_factor": 0.9, "excitation": "absorb"}


@pytest.fixture
def service(sqlite_url):
    with Service(sqlite_url) as client:
        yield client


def mixed(**without_agent):
    file = feeder_file()
    for site in file["sites"]:
        if site["id"] in without_agent:
            site["inverter"] |= {"agent": False} | without_agent[site["id"]]
    return file


def effect_of(service):
    operator = service.operator
    return feeder_view(operator, operator.feeders.get("f"), timedelta(hours=1), {}, str).effect


def alerts(service):
    return {alert["kind"] for alert in ok(service.get(f"{F}/alerts"))["alerts"]}


def test_an_inverter_without_an_agent_is_shown_and_not_missed(service):
    ok(service.put(F, json=mixed(b=PF, c={"curve": STEEP})))
    service.tick("a", mode="fallback", curve="default")
    states = [one["state"] for one in ok(service.get(f"{F}/inverters"))["inverters"]]
    assert states == ["fallback", "no-agent", "no-agent"]
    assert not alerts(service) & {"unseen", "offline"}
    text = read(service, FEEDER_PAGE).text
    for words in ("3 inverters (2 without an agent)", "at a power factor of 0.9", "default curve"):
        assert words in text
    page = read(service, INVERTER_PAGE.replace("site=a", "site=c"))
    (curve,) = page.series("volt-var-curve", "its curve")
    assert curve["y"] == pytest.approx(Curve(**STEEP).kvar(curve["x"]), abs=0.01)

    ok(service.put(F, json=mixed(a={}, b=PF, c={})))
    assert alerts(service) == {"no-readings"}
    assert "add an inverter" not in read(service, FEEDER_PAGE).text


def test_the_page_draws_the_curve_that_comes_with_the_rule(service, monkeypatch):
    ok(service.put(F, json=feeder_file()))
    ok(service.post(f"{F}/readings", json=history()))
    service.design()
    rule = service.operator.rules.offered(service.operator.feeders.get("f"), "a", NOON, 2)
    rule = rule.model_copy(update={"curve": Curve(**STEEP)})
    monkeypatch.setattr(service.operator.rules, "offered", lambda *_: rule)
    (curve,) = read(service, INVERTER_PAGE).series("volt-var-curve", "tuned curve")
    assert curve["y"] == pytest.approx(Curve(**STEEP).kvar(curve["x"]), abs=0.01)


def test_the_effect_agrees_with_a_power_flow_in_which_the_others_answer(service):
    file, batch = mixed(b=PF, c={"curve": STEEP}), history(minutes=10)
    feeder = parse_feeder(file)
    flow, inverters = PowerFlow(feeder), feeder.inverters

    def settled_pu(rows, agent_kvar):
        pv, load, kvar = (
            np.array([row[x] for row in rows]) for x in ("pv_kw", "load_kw", "load_kvar")
        )
        q = np.array([agent_kvar, inverters["b"].own_kvar(1, pv[1]), 0, 0])
        for _ in range(30):
            voltage = flow.solve(pv - load, q - kvar, supply_pu=1.03).site_voltage_pu
            q[2] += (inverters["c"].own_kvar(voltage[2], pv[2]) - q[2]) / 2
        return voltage

    ok(service.put(F, json=file))
    ok(service.post(f"{F}/readings", json=batch))
    minutes = [batch["readings"][at : at + 4] for at in range(0, 40, 4)]
    delivered, without = (np.array([settled_pu(rows, q) for rows in minutes]) for q in (-25, 0))
    for rows, voltage in zip(minutes, delivered, strict=True):
        service.tick("a", time=rows[0]["time"], q_kvar=-25, voltage_pu=voltage[0])
    effect = effect_of(service)
    assert effect.reported_share == 1
    assert effect.delivered.lowest == pytest.approx(delivered.min(axis=1), abs=6e-4)
    assert effect.without.lowest == pytest.approx(without.min(axis=1), abs=6e-4)


def test_minutes_that_a_batch_has_yet_to_fill_are_not_summed(service):
    ok(service.put(F, json=feeder_file()))
    ok(service.post(f"{F}/readings", json=history(minutes=20)))
    for site, newest in (("a", 1), ("b", 4), ("c", 1)):
        for back in range(20, newest - 1, -1):
            service.tick(site, time=iso(NOON - back * MINUTE), q_kvar=5)
    effect = effect_of(service)
    assert (effect.minutes, effect.reported_share) == (17, 1)
    service.clock.time += MINUTE  # b is overdue
    assert effect_of(service).minutes == 20
