"""One tick: modes, limits, ramp and deadband."""

import json
import math
from datetime import timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st

from inverter_agent import DeviceError, InverterLimits
from inverter_agent._alerts import Alerts
from inverter_agent._control.tick import Controller
from inverter_agent._operator.state import OperatorState, parse_rule
from inverter_agent._site import Site
from shared._messages import Signal
from tests.feeder_lab.support import NOON
from tests.inverter_agent.support import MemoryDriver, agent_settings, linear, rule

HUGE = linear(0.0, load_kw=1e308)


class Bench:
    def __init__(self, **settings):
        settings = agent_settings(**{"ramp_percent_per_s": 0} | settings)
        self.driver, self.alerts, self.seconds = MemoryDriver(), Alerts("home"), 0
        self._controller = Controller(Site(self.driver, settings), settings, self.alerts)

    def tick(self, document=None, *, flow_kw=100, age_s=0, stopped=False, after_s=30):
        self.seconds += after_s
        now = NOON + timedelta(seconds=self.seconds)
        held = document and parse_rule(json.dumps(document), None, "town", "home")
        flow = Signal(value=flow_kw, time=now - timedelta(seconds=age_s))
        state = OperatorState(held, stopped, {"flow:trunk": flow})
        return self._controller.tick(state, now, self.seconds)

    def aim(self, q_kvar, **when):
        return self.tick(rule(**linear(q_kvar)), **when).setpoint_kvar


@pytest.mark.parametrize(
    ("document", "when", "measured", "mode", "q_kvar", "reason"),
    [
        (rule(), {}, {}, "rule", 3.0, None),
        (rule(), {"age_s": 120}, {}, "rule", 3.0, None),
        (rule(), {"age_s": 121}, {}, "local", 1.5, "stale remote inputs: flow:trunk"),
        (rule(), {"age_s": -600}, {}, "local", 1.5, "stale remote inputs: flow:trunk"),
        (rule(local=None), {"age_s": 121}, {}, "fallback", 0, "stale remote inputs: flow:trunk"),
        (None, {}, {}, "fallback", 0, "no rule"),
        (rule(), {"after_s": 3600}, {}, "fallback", 0, "the rule has expired"),
        (rule(), {"after_s": -60}, {}, "fallback", 0, "the rule is not valid yet"),
        (rule(), {"stopped": True}, {}, "fallback", 0, "stopped by the operator"),
        (rule(), {}, {"load_kvar": math.nan}, "fallback", 0, "bad local inputs: load_kvar"),
        (rule(), {}, {"pv_kw": 6000}, "fallback", 0, "bad local inputs: pv_kw"),
        (rule(), {}, {"idle": "asleep"}, "fallback", None, "the inverter is asleep"),
        (rule(**HUGE), {}, {"load_kw": 10}, "local", 1.5, "the rule's output is not finite"),
        (rule(**linear(0, pv_kw=0.5)), {}, {"load_kw": None, "load_kvar": None}, "rule", 3, None),
        (rule(), {"flow_kw": 900}, {}, "rule", 8.0, None),
        (rule(limits={"kva": 10, "max_absorb_kvar": 2}), {"flow_kw": -900}, {}, "rule", -2, None),
    ],
)
def test_modes(document, when, measured, mode, q_kvar, reason):
    bench = Bench()
    bench.driver.change(**measured)
    tick = bench.tick(document, **when)
    assert (tick.mode, tick.reason) == (mode, reason)
    assert tick.setpoint_kvar == bench.driver.setpoint_kvar == pytest.approx(q_kvar)


@pytest.mark.parametrize(("fallback", "q_kvar"), [("volt-var", -2.2), ("zero", 0)])
def test_the_fallback_is_a_setting(fallback, q_kvar):
    bench = Bench(fallback=fallback)
    bench.driver.change(voltage_pu=1.05)
    assert [bench.tick() for _ in range(30)][-1].setpoint_kvar == pytest.approx(q_kvar, abs=0.02)


def test_a_lost_rule_fades_out_but_a_stopped_one_ends_at_once():
    lost, stopped = Bench(), Bench()
    for bench in (lost, stopped):
        bench.tick(rule())
    assert 0 < lost.tick().setpoint_kvar < 3
    assert stopped.tick(rule(), stopped=True).setpoint_kvar == 0


def test_the_ramp_limits_each_move_but_yields_to_the_limits():
    bench = Bench(ramp_percent_per_s=1)
    assert [bench.aim(7) for _ in range(3)] == [3, 6, 7]
    assert bench.aim(-7, after_s=2) == pytest.approx(6.8)
    bench.driver.change(pv_kw=10)
    assert bench.aim(7) == 0


def test_the_deadband_spares_writes_but_not_a_limit_or_zero():
    bench = Bench(deadband_percent=1)
    assert [bench.aim(q) for q in (2, 2.05, 2.09, 2.11, 0.05, 0)] == [2, 2, 2, 2.11, 0.05, 0]
    assert bench.driver.writes == [2, 2.11, 0.05, 0]
    bench.aim(8)
    bench.driver.change(pv_kw=6.01)
    assert bench.aim(8) == pytest.approx(math.sqrt(100 - 6.01**2))


def test_shadow_mode_reports_and_never_writes():
    bench = Bench(shadow=True)
    ticks = [bench.tick(rule()) for _ in range(5)]
    assert {(tick.mode, tick.setpoint_kvar, tick.shadow) for tick in ticks} == {("rule", 3, True)}
    assert bench.driver.writes == []


def test_a_net_meter_does_not_feed_the_inverters_vars_back():
    bench = Bench()
    for _ in range(3):
        own_kvar = bench.driver.setpoint_kvar or 0
        bench.driver.change(load_kw=None, load_kvar=None, net_kw=2 - 6, net_kvar=0.5 - own_kvar)
        tick = bench.tick(rule())
        assert (tick.load_kw, tick.load_kvar, tick.setpoint_kvar) == (2, 0.5, 3)


@pytest.mark.parametrize("failure", [DeviceError("no answer"), KeyError("a driver's bug")])
def test_vars_do_not_stay_on_unwatched(failure):
    bench = Bench()
    bench.tick(rule())
    bench.driver.failure = failure
    assert bench.tick(rule()).reason.startswith("cannot read")
    assert bench.driver.setpoint_kvar == 3
    bench.tick(rule())
    assert bench.driver.setpoint_kvar is None
    bench.driver.failure = None
    assert (bench.tick(rule()).mode, bench.driver.setpoint_kvar) == ("rule", 3)


def test_a_refused_write_is_reported_and_tried_again():
    bench = Bench()
    bench.driver.refuses_writes = True
    tick = bench.tick(rule())
    assert (tick.mode, tick.reason, tick.setpoint_kvar) == (
        "fallback",
        "cannot write: refused",
        None,
    )
    bench.driver.refuses_writes = False
    assert bench.tick(rule()).setpoint_kvar == 3


def test_an_inverter_that_does_the_opposite_is_named_and_let_go():
    bench = Bench()
    bench.driver.response = -1
    ticks = [bench.tick(rule()) for _ in range(6)]
    assert ticks[-1].reason.startswith("reversed var sign")
    assert bench.driver.setpoint_kvar is None


ANY = st.none() | st.floats(-12, 12) | st.floats()


@given(
    st.lists(st.tuples(ANY, ANY, ANY, st.floats(-1e300, 1e300), st.booleans()), max_size=12),
    st.sampled_from([0, 0.1, 2]),
    st.sampled_from([0, 0.2, 20]),
)
def test_every_output_is_finite_and_within_the_limits(moments, ramp, deadband):
    bench = Bench(ramp_percent_per_s=ramp, deadband_percent=deadband)
    bench.driver.change(limits=InverterLimits(kva=10, max_inject_kvar=5))
    for pv_kw, load_kvar, voltage_pu, flow_kw, stopped in moments:
        bench.driver.change(pv_kw=pv_kw, load_kvar=load_kvar, voltage_pu=voltage_pu)
        q_kvar = bench.tick(rule(), flow_kw=flow_kw, stopped=stopped).setpoint_kvar
        assert q_kvar == bench.driver.setpoint_kvar <= 5
        assert q_kvar == 0 or math.hypot(pv_kw, q_kvar) <= 10 + 1e-9
