"""The guard and the distrust of inputs, in a real agent over sockets."""

import pytest

from inverter_agent._status import read_status
from tests.inverter_agent import installation
from tests.inverter_agent.installation import LOAD_KVAR, Installation, Inverter
from tests.inverter_agent.support import linear

pytestmark = pytest.mark.slow

FOLLOWS_LOAD = linear(1.0, load_kw=0.0, load_kvar=1.0) | {"open_loop": linear(0.5)}


@pytest.fixture
def site(closes, tmp_path):
    settings = {"post_readings": True, "status_file": tmp_path / "status.json"}
    return closes(Installation(Inverter(704), tmp_path, **settings))


def health(site):
    return read_status(site.settings.status_file).problems


def reported_loads(site):
    rows = site.operator.rows["telemetry"] + site.operator.rows["readings"]
    return [row["load_kvar"] for row in rows if row.get("load_kvar") is not None]


@pytest.mark.parametrize(
    ("wanted", "supply_pu", "side"),
    [(4.0, (1.12,) * 3, "high"), (-4.0, (0.87,) * 3, "low"), (4.0, (1.122, 0.965, 0.965), "high")],
)
def test_a_released_rule_cannot_push_a_bad_voltage_further(site, caplog, wanted, supply_pu, side):
    site.offer(**linear(wanted))
    assert site.tick(2).guard is None
    site.supply_pu = supply_pu
    site.tick(4)
    assert site.inverter.setpoint_kvar() / -wanted > 0.75
    tick = site.operator.rows["telemetry"][-1]
    assert (tick["mode"], tick["guard"]) == ("rule", side)
    phases_pu = tick["lowest_phase_pu"], tick["highest_phase_pu"]
    assert phases_pu == pytest.approx((min(site.phases_pu), max(site.phases_pu)), abs=5e-4)
    assert health(site)["guard"] in caplog.text
    site.supply_pu = (1.0,) * 3
    assert site.tick(6).guard is None
    assert (site.inverter.setpoint_kvar(), health(site).get("guard")) == (wanted, None)


def test_the_band_comes_with_the_rule(site):
    site.supply_pu = (1.072,) * 3
    assert site.tick(2).setpoint_kvar == 4
    site.offer(**linear(4.0), voltage_band_pu=(0.95, 1.05))
    assert site.tick().setpoint_kvar < 0


def test_a_remote_input_in_the_wrong_unit_means_local(site):
    site.offer(**linear(1.0, **{"flow:trunk": 0.01}), local=linear(0.5))
    site.operator.signals["flow:trunk"] = 100_000
    tick = site.tick()
    assert (tick.mode, tick.reason) == ("local", "absurd inputs: flow:trunk")
    assert site.inverter.setpoint_kvar() == 0.5


@pytest.mark.parametrize("fault", ["frozen", "reversed", "absurd"])
def test_a_faulty_net_meter_is_done_without_until_it_is_mended(site, fault):
    site.offer(**FOLLOWS_LOAD)
    site.tick(3)
    site.meter_fault = fault
    site.offer(**FOLLOWS_LOAD | {"b": 2.0})
    site.tick()
    site.operator.rows["telemetry"].clear()
    site.operator.rows["readings"].clear()
    assert site.tick(8).mode == "local"
    assert site.inverter.setpoint_kvar() == 0.5
    assert "meter" in health(site)["load"]
    assert reported_loads(site) == []

    site.meter_fault = None
    for b in (-3.0, 3.0) * 5:
        site.offer(**FOLLOWS_LOAD | {"open_loop": linear(b)})
        tick = site.tick()
    assert (tick.mode, health(site).get("load")) == ("rule", None)
    assert reported_loads(site)[-1] == pytest.approx(LOAD_KVAR, abs=0.01)


def test_a_second_generator_is_no_reversed_meter(site, monkeypatch):
    site.offer(**FOLLOWS_LOAD)
    for site.pv_kw in (6.0, 2.0, 7.0, 3.0) * 2:
        monkeypatch.setattr(installation, "LOAD_KW", 1.5 - 2 * site.pv_kw)
        tick = site.tick()
        assert (tick.mode, health(site)) == ("rule", {})
        assert tick.load_kw == pytest.approx(installation.LOAD_KW, abs=0.05)


def test_an_inverter_that_does_not_follow_is_a_problem_until_it_has(site, monkeypatch, caplog):
    with monkeypatch.context() as deaf:
        deaf.setattr(site.inverter, "setpoint_kvar", lambda: None)
        assert site.tick(5).following is None
        assert site.tick().following is False
        assert health(site)["following"] in caplog.text
        site.operator.rule = None
        tick = site.tick(8)
        assert (tick.mode, tick.following) == ("fallback", False)
    site.offer(**linear(-1.0), version=9)
    assert site.tick(7).following is True
    assert "following" not in health(site)
