"""What is reported is what is in force, and the inverter is left as it was found."""

import errno
import json
import os
import subprocess
import time
from itertools import count
from pathlib import Path

import pytest

from inverter_agent._drivers.record import Record
from inverter_agent._drivers.sunspec import model
from tests.feeder_lab.support import wait_for
from tests.inverter_agent.installation import Installation, Inverter
from tests.inverter_agent.operator_stub import OperatorStub
from tests.inverter_agent.support import COMMAND, command, environment, linear, rule

pytestmark = pytest.mark.slow

BOTH_MODELS = pytest.mark.parametrize("control", [704, 123])


@pytest.fixture
def install(closes, tmp_path, monkeypatch):
    """An agent whose rule asks for 4 kvar."""
    monkeypatch.setattr(model, "_READ_BACK_S", 0)
    return lambda inverter, **settings: closes(Installation(inverter, tmp_path, **settings))


@BOTH_MODELS
@pytest.mark.parametrize("fault", ["refuses setpoint", "ignores setpoint"])
def test_a_write_that_fails_switches_the_vars_off(install, control, fault):
    site = install(Inverter(control, "volt-var"), fallback="zero")
    assert site.tick().setpoint_kvar == site.inverter.setpoint_kvar() == 4
    site.inverter.fault, site.operator.stopped = fault, True
    tick = site.tick()
    assert (tick.mode, tick.setpoint_kvar, site.inverter.setpoint_kvar()) == (
        "fallback",
        None,
        None,
    )
    assert tick.reason.startswith("cannot write")
    assert site.inverter.get(*((705, "Ena") if control == 704 else (126, "ModEna"))) == 1


@BOTH_MODELS
@pytest.mark.parametrize("fault", ["refuses", "ignores"])
def test_vars_that_cannot_be_switched_off_are_reported_until_they_lapse(install, control, fault):
    site = install(Inverter(control))
    site.tick()
    site.inverter.fault, site.operator.stopped = fault, True
    tick = site.tick()
    assert (tick.mode, tick.setpoint_kvar) == ("fallback", 4)
    assert tick.reason.startswith("cannot switch the vars off")
    assert "hand-back" in site.alerts()
    assert site.tick(3).setpoint_kvar is site.inverter.setpoint_kvar() is None
    assert not site.stop()
    site.inverter.fault = None
    assert site.stop()
    assert site.inverter.is_as_found()


def test_a_setpoint_is_zeroed_if_only_the_enable_is_stuck(install):
    site = install(Inverter(704))
    site.tick()
    site.inverter.fault = "refuses enable"
    assert not site.stop()
    assert (site.inverter.setpoint_kvar(), site.inverter.get(704, "VarSetRvrtTms")) == (0, 120)


def test_a_setpoint_that_is_cut_short_is_reported_as_held(install):
    site = install(inverter := Inverter(704))
    inverter.after = lambda _: inverter.set(704, VarSet=min(inverter.get(704, "VarSet"), 2500))
    assert (site.tick(2).mode, site.agent.latest.setpoint_kvar) == ("rule", 2.5)
    assert "setpoint" in site.alerts()


def test_a_write_that_shows_late_is_no_failure(install, monkeypatch):
    site = install(Inverter(704))
    site.tick()
    site.offer(**linear(-2.0))
    site.inverter.fault = "ignores setpoint"
    monkeypatch.setattr(time, "sleep", lambda _: site.inverter.set(704, VarSet=-2000))
    assert (site.tick().mode, site.agent.latest.setpoint_kvar) == ("rule", -2)


def test_writes_that_keep_failing_do_not_wear_the_settings_out(install):
    site = install(Inverter(704))
    site.inverter.fault = "refuses setpoint"
    site.tick(30)
    assert site.inverter.written_points().count("VarSetMod") <= 2 * 7
    site.inverter.fault = None
    assert site.tick(21).setpoint_kvar == 4


@BOTH_MODELS
@pytest.mark.parametrize("installed", ["volt-var", "fixed vars"])
def test_it_is_left_as_found_after_a_kill_at_any_write(install, control, installed):
    site = install(inverter := Inverter(control, installed))
    for writes in count():
        inverter.requests.clear()
        site.kill(lambda: (site.tick(), site.agent._hand_back()), writes)
        was_cut_short = len(inverter.writes()) == writes
        assert site.stop()
        assert inverter.is_as_found()
        if not was_cut_short:
            break
    assert writes > 0


def test_a_changed_scale_factor_restores_the_same_value(install):
    site = install(Inverter(123, "fixed vars", VArPct_SF=-2))
    site.tick()
    site.inverter.set(123, VArPct_SF=-3)
    assert site.stop()
    assert site.inverter.get(123, "VArWMaxPct") == -8750


def test_volt_var_that_is_switched_on_during_a_run_is_put_back(install):
    site = install(Inverter(704))
    site.tick()
    site.inverter.set(704, VarSetEna=0)
    site.inverter.set(705, Ena=1)
    site.tick()
    assert site.stop()
    assert site.inverter.get(705, "Ena") == 1


@BOTH_MODELS
def test_the_fallback_gives_way_to_the_inverters_own_volt_var(install, control, caplog):
    site = install(Inverter(control, "volt-var"))
    site.tick()
    site.pv_kw, site.supply_pu, site.operator.stopped = 10.0, (1.12,) * 3, True
    tick = site.tick()
    assert tick.reason == "stopped by the operator; the inverter runs its own volt-var"
    assert (tick.setpoint_kvar, site.inverter.is_as_found()) == (None, True)
    site.inverter.requests.clear()
    site.tick(3)
    assert (site.inverter.writes(), "guard:" in caplog.text) == ([], False)
    site.pv_kw, site.supply_pu, site.operator.stopped = 6.0, (1.0,) * 3, False
    assert site.tick().mode == "rule"


def test_a_meter_that_froze_before_dusk_gives_no_load_at_night(install):
    site = install(Inverter(704))
    site.tick(2)
    site.meter_fault, site.asleep = "frozen", True
    assert {site.tick().load_kvar for _ in range(5)} == {None}
    assert "frozen" in site.alerts()["load"]


def test_an_inverter_off_the_grid_is_handed_back(install):
    site = install(Inverter(704))
    site.tick()
    site.inverter.set(701, ConnSt=0)
    assert site.tick().reason == "the inverter is off the grid"
    assert site.inverter.is_as_found()


def test_nothing_is_changed_that_cannot_be_recorded(install, monkeypatch):
    def no_space(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    site = install(Inverter(704, "volt-var"))
    with monkeypatch.context() as full:
        full.setattr(os, "fsync", no_space)
        assert "No space left" in site.tick().reason
    assert site.inverter.writes() == []
    assert site.tick().setpoint_kvar == 4


def test_a_record_that_is_deleted_under_the_agent_is_written_again(install):
    site = install(Inverter(704, "volt-var"))
    site.tick()
    site.settings.record_path.unlink()
    site.tick()
    site.kill()
    assert site.stop()
    assert site.inverter.is_as_found()


@pytest.mark.parametrize(
    "damage",
    [
        lambda text: text[:40],
        lambda text: text.replace("[500]", "[900]"),
        lambda text: text.replace('"format_version":1', '"format_version":2'),
    ],
    ids=["cut short", "a wrong digit", "newer"],
)
def test_a_damaged_record_is_kept_and_named_and_the_vars_go_off(install, damage):
    site = install(Inverter(704))
    site.tick()
    path = site.settings.record_path
    damaged = damage(path.read_text())
    site.kill(meanwhile=lambda: path.write_text(damaged))
    site.asleep = True
    site.tick()
    assert (site.inverter.setpoint_kvar(), site.inverter.get(704, "VarSetRvrt")) == (None, 0)
    assert "corrupt" in site.alerts()["earlier record"]
    assert Path(f"{path}.unreadable").read_text() == damaged


def test_the_first_format_of_the_record_opens(tmp_path):
    path = tmp_path / "record"
    path.write_bytes((Path(__file__).parents[1] / "fixtures/record-1.json").read_bytes())
    record = Record(path)
    assert (record.damage, record.found["705.Ena"], record.needs_release) == (None, [1], True)


@pytest.mark.parametrize("restarts", [True, False])
def test_a_replaced_inverter_does_not_get_the_old_ones_settings(install, restarts):
    site = install(Inverter(704, "fixed vars"))
    site.tick()
    site.server.units[1] = Inverter(704, "volt-var", serial_number="43")
    if restarts:
        site.kill()
    assert site.tick(2).setpoint_kvar == 4
    assert site.stop()
    assert site.inverter.is_as_found()


@pytest.mark.parametrize("asleep", [True, False])
@pytest.mark.parametrize("timer_s", [None, 600])
def test_a_setpoint_left_by_the_first_release_is_cleared(install, asleep, timer_s):
    left = {"VArPct_Ena": 1, "VArPct_Mod": 1, "VArWMaxPct": 5000, "VArPct_RvrtTms": timer_s}
    site = install(Inverter(123, **left))
    site.settings.cache_path.write_text("{}")
    site.kill(meanwhile=site.settings.record_path.unlink)
    site.asleep = asleep
    site.tick()
    assert site.stop()
    assert (site.inverter.setpoint_kvar(), site.inverter.get(123, "VArWMaxPct")) == (None, 0)


@BOTH_MODELS
def test_an_installers_setpoint_is_not_taken_for_a_leftover(install, control):
    site = install(Inverter(control, "fixed vars"))
    site.settings.cache_path.write_text("{}")
    site.kill(meanwhile=site.settings.record_path.unlink)
    site.tick()
    assert site.stop()
    assert site.inverter.is_as_found()


def test_a_shadow_names_what_a_run_left_and_writes_nothing(install):
    site = install(Inverter(704))
    site.tick()
    site.settings = site.settings.model_copy(update={"shadow": True})
    site.kill()
    site.inverter.requests.clear()
    site.asleep = True
    site.tick()
    assert "shadow" in site.alerts()
    site.stop()
    assert site.inverter.writes() == []


def test_kill_9_then_a_start_at_night_and_sigterm(serve, closes, run_agent):
    inverter, operator = Inverter(704, "volt-var"), closes(OperatorStub())
    operator.rule = rule(operator.now(), **linear(4.0))
    settings = {"device": serve(inverter).address, "operator_url": operator.url, "period_s": 0.2}
    agent = run_agent(**settings, ramp_percent_per_s=0)
    wait_for(lambda: inverter.setpoint_kvar() == 4)
    agent.kill()
    agent.wait()
    inverter.show(0, 0, (1.0,) * 3, asleep=True)
    agent = run_agent(**settings)
    assert any("asleep" in line for line in agent.stderr)
    agent.terminate()
    assert agent.wait() == 0
    assert inverter.is_as_found()


def test_commission_puts_back_what_a_killed_one_changed(serve):
    inverter = Inverter(704, "volt-var")
    address = serve(inverter).address
    arguments = [*COMMAND, "commission", address, "--settle-s", "600"]
    with subprocess.Popen(arguments, env=environment(), stderr=subprocess.DEVNULL) as killed:
        try:
            wait_for(inverter.setpoint_kvar)
        finally:
            killed.kill()
    assert not inverter.is_as_found()
    assert json.loads(command("commission", address, "--settle-s", 0, "--json").stdout)["steps"]
    assert inverter.is_as_found()
