"""The fallback on the curve that comes with a rule."""

import math

import numpy as np
import pytest

from shared._control_law import ControlLaw, TickSettings, VarRange
from shared._curve import CURVE_STEP, Curve
from tests.inverter_agent.control.test_agent import World
from tests.inverter_agent.control.test_control import Bench
from tests.inverter_agent.support import rule

# At 1 pu it asks for -2 kvar, where the default curve asks for none.
CURVE = {"reference_pu": 0.99, "voltage_pu": [0.96, 0.99, 0.99, 1.02], "q_kvar": [6, 0, 0, -6]}
DAY_S = 86_400


def closed_loop(pu_per_kvar, ticks, noise_pu=0.0, period_s=30):
    law, random = ControlLaw(TickSettings(period_s=period_s)), np.random.default_rng(0)
    q_kvar, supply_pu, history = 0.0, 1.0, []
    for tick in range(ticks):
        supply_pu += random.normal(0, noise_pu) - 0.02 * (supply_pu - 1)
        voltage_pu = supply_pu + pu_per_kvar * q_kvar + random.normal(0, noise_pu / 2)
        inputs, room = {"pv_kw": 6, "voltage_pu": voltage_pu}, VarRange(-8, 8, 10)
        step = law.step("no rule", inputs, room, period_s * tick, curve=Curve(**CURVE))
        history.append((float(Curve(**CURVE).kvar(voltage_pu)) - q_kvar, step.setpoint_kvar))
        q_kvar = step.setpoint_kvar
    return np.array(history).T


@pytest.mark.slow
@pytest.mark.parametrize(("period_s", "share"), [(30, CURVE_STEP), (10, 0.1), (60, CURVE_STEP)])
def test_it_moves_the_certified_share_on_a_moving_supply(period_s, share):
    way, q_kvar = closed_loop(0.015, 1000, noise_pu=0.002, period_s=period_s)
    assert np.diff(q_kvar, prepend=0) == pytest.approx(share * way, abs=0.006)  # the deadband


def test_it_calms_itself_on_a_feeder_far_weaker_than_its_model():
    way, _ = closed_loop(0.1, 100)  # a loop gain of 20, where 5.7 is the most that settles
    assert np.abs(way[-20:]).max() < 0.05


@pytest.mark.parametrize(
    ("when", "measured", "settings", "curve", "q_kvar"),
    [
        ({"after_s": 3600}, {}, {}, "tuned", -0.6),
        ({"after_s": 29 * DAY_S}, {}, {}, "tuned", -0.6),
        ({}, {"load_kvar": math.nan}, {}, "tuned", -0.6),
        ({"after_s": 3600}, {"pv_kw": math.sqrt(99)}, {}, "tuned", -0.3),
        ({"after_s": 3600}, {}, {"rating_kva": math.sqrt(37)}, "tuned", -0.3),
        ({}, {"pv_kw": None}, {}, "tuned", 0),
        ({"after_s": 31 * DAY_S}, {}, {}, "default", 0),
        ({"after_s": -60}, {}, {}, "default", 0),
        ({"stopped": True}, {}, {}, "default", 0),
        ({"after_s": 3600}, {"voltage_pu": None}, {}, None, 0),
        ({"after_s": 3600}, {}, {"fallback": "zero"}, None, 0),
    ],
)
def test_which_curve_runs(when, measured, settings, curve, q_kvar):
    bench = Bench(**settings)
    bench.driver.change(**measured)
    tick = bench.tick(rule(curve=CURVE), **when)
    assert (tick.mode, tick.curve) == ("fallback", curve)
    assert tick.reason.endswith("; running the tuned curve") == (curve == "tuned")
    assert bench.driver.setpoint_kvar == pytest.approx(q_kvar)


def test_shadow_mode_reports_the_curve_and_writes_nothing():
    bench = Bench(shadow=True)
    *_, tick = (bench.tick(rule(curve=CURVE), after_s=3600) for _ in range(30))
    assert (tick.setpoint_kvar, bench.driver.writes) == (pytest.approx(-2, abs=0.02), [])


def test_the_inverters_own_curve_takes_only_the_place_of_the_default():
    bench = Bench()
    bench.driver.has_own_volt_var = lambda: True
    assert bench.tick(rule(curve=CURVE), after_s=3600).setpoint_kvar == pytest.approx(-0.6)
    tick = bench.tick(rule(curve=CURVE), stopped=True)
    assert (tick.curve, bench.driver.setpoint_kvar) == (None, None)


@pytest.fixture
def world(closes):
    world = closes(World())
    world.operator.rule = rule(hours=0.05, curve=CURVE)
    return world


@pytest.mark.parametrize(
    "changes",
    [{"q_kvar": [-6, 0, 0, 6]}, {"q_kvar": [60, 0, 0, -60]}, {"reference_pu": math.nan}, {"x": 1}],
)
def test_a_bad_curve_does_not_cost_the_rule(world, changes):
    world.operator.rule = rule(hours=0.02, curve=CURVE | changes)
    assert world.start() == ("rule", 3)
    assert "refused the rule's curve" in world.alert("curve")
    world.run(60)
    assert world.agent.latest.curve == "default"


@pytest.mark.parametrize(("expired", "curve"), [(True, "tuned"), (False, "default")])
def test_it_outlasts_an_expiry_and_a_restart_but_not_a_withdrawal(world, expired, curve):
    world.start()
    world.run(150)
    world.operator.rule, world.operator.expired = None, expired
    world.run(30)
    world.operator.failure = 503
    world.start()
    assert world.agent.latest.curve == curve


def test_a_stop_bars_the_curve_until_a_new_rule_comes(world):
    world.start()
    world.operator.stopped = True
    world.run(30)
    world.operator.stopped = False
    world.operator.rule |= {"limits": {"kva": 11}}  # the same version, with another ETag
    assert world.start() == ("rule", 3)
    world.run(120)
    assert world.agent.latest.curve == "default"
    world.operator.rule = rule(version=6, curve=CURVE)
    world.driver.change(load_kvar=math.nan)
    world.run(30)
    assert world.agent.latest.curve == "tuned"
