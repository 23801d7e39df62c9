"""What one agent gives a rule with feedback, and what it says when it cannot."""

import math

import pytest

from inverter_agent import DeviceError
from tests.inverter_agent.control.test_control import Bench
from tests.inverter_agent.support import feedback_document, linear

RULE = feedback_document(100, 0.9, hours=24)
OPEN_LOOP_KVAR = 1.0


def settle(bench, ticks, document=RULE, *, supply_pu=1.02, x=0.005, step_pu=1e-12, **when):
    """Ticks on a line whose voltage rises by `x` for each kvar."""
    for _ in range(ticks):
        voltage_pu = supply_pu + x * (bench.driver.setpoint_kvar or 0)
        bench.driver.change(voltage_pu=round(voltage_pu / step_pu) * step_pu)
        tick = bench.tick(document, **when)
    return tick


def equilibrium(supply_pu=1.02, x=0.005):
    return 100 * (1 - supply_pu) / (1 - 0.9 + 100 * x)


def test_each_loss_of_an_input_takes_the_next_companion():
    document = feedback_document(100, 0.0, local=linear(52.0, voltage_pu=-50.0))
    document |= linear(103.0, voltage_pu=-100.0, **{"flow:trunk": 0.01})
    bench = Bench()
    assert bench.tick(document).setpoint_kvar == pytest.approx(4)
    tick = bench.tick(document, age_s=200)
    assert (tick.mode, tick.setpoint_kvar, tick.feedback_share) == ("local", 2, 1)


@pytest.mark.parametrize("voltage_pu", [None, math.nan, 0.0, 1 / math.sqrt(3), 1.73, 230.0])
def test_without_a_plausible_voltage_it_runs_open_loop(voltage_pu):
    bench = Bench()
    bench.driver.change(voltage_pu=voltage_pu)
    tick = bench.tick(RULE)
    assert (tick.mode, tick.reason) == ("local", "no usable voltage")
    assert (tick.setpoint_kvar, tick.feedback_share) == (OPEN_LOOP_KVAR, None)
    assert bench.tick(RULE | {"open_loop": None}).mode == "fallback"


@pytest.mark.parametrize("reading", [1.0, 1.05, 0.0])
def test_the_var_reading_does_not_move_the_equilibrium(reading):
    bench = Bench(deadband_percent=0)
    bench.driver.response = reading
    assert settle(bench, 40).setpoint_kvar == pytest.approx(equilibrium())


@pytest.mark.slow
@pytest.mark.parametrize(("period_s", "x"), [(30, 0), (30, 0.001), (30, 0.018), (2, 0.001)])
def test_the_deadband_leaves_no_more_than_its_width_and_then_no_writes(period_s, x):
    bench = Bench(deadband_percent=1, period_s=period_s)
    line = {"supply_pu": 1.005, "x": x, "after_s": period_s}
    tick = settle(bench, 1800 // period_s, **line)
    assert (tick.mode, tick.feedback_share) == ("rule", 1)
    assert tick.setpoint_kvar == pytest.approx(equilibrium(1.005, x), abs=0.1)
    writes = len(bench.driver.writes)
    settle(bench, 20, **line)
    assert len(bench.driver.writes) == writes


def test_a_tick_that_comes_early_makes_a_part_of_the_move():
    bench = Bench()
    bench.driver.change(voltage_pu=1.02)
    assert bench.tick(RULE).setpoint_kvar == pytest.approx(-2)
    assert bench.tick(RULE, after_s=3).setpoint_kvar == pytest.approx(-2 - 0.1 * 1.8)


def test_memory_starts_from_what_the_inverter_gives():
    bench = Bench()
    bench.driver.setpoint_kvar = -4.0  # as by its own volt-var
    assert bench.tick(RULE).setpoint_kvar == pytest.approx(-3.6)
    bench.driver.refuses_writes = True
    bench.tick(RULE)
    bench.driver.refuses_writes = False
    assert bench.tick(RULE).setpoint_kvar == pytest.approx(-3.24)
    bench.driver.change(pv_kw=math.sqrt(99))  # the limit leaves 1 kvar
    assert bench.tick(RULE).setpoint_kvar == pytest.approx(-0.9)


def test_memory_outlasts_a_lost_read_on_an_inverter_that_reports_no_vars():
    bench = Bench()
    bench.driver.response = math.nan
    before = settle(bench, 40).setpoint_kvar
    bench.driver.failure = DeviceError("no answer")
    bench.tick(RULE)
    bench.driver.failure = None
    assert settle(bench, 1).setpoint_kvar == pytest.approx(before, abs=0.01)


def test_a_frozen_voltage_is_dropped_until_it_moves_again():
    bench = Bench()
    settle(bench, 20)
    ticks = [settle(bench, 1, supply_pu=1.007, x=0) for _ in range(8)]
    assert [tick.mode for tick in ticks] == ["rule"] * 6 + ["local"] * 2
    assert (ticks[-1].setpoint_kvar, ticks[-1].voltage_pu) == (OPEN_LOOP_KVAR, None)
    assert ticks[-1].reason == bench.alerts.active()["voltage"] == "the voltage reading is frozen"
    assert settle(bench, 1).mode == "rule"
    assert bench.alerts.active() == {}


def test_a_voltage_that_has_never_moved_is_frozen_once_clouds_have_passed():
    bench = Bench()
    for pv_kw in (6, 2) * 4:
        bench.driver.change(pv_kw=pv_kw)
        tick = bench.tick(RULE)
    assert tick.reason == "the voltage reading is frozen"


@pytest.mark.slow
@pytest.mark.parametrize(("step_pu", "x"), [(1e-12, 0.005), (1 / 230, 0.0001), (1 / 120, 0.0001)])
def test_a_steady_voltage_on_a_quiet_feeder_is_no_fault(step_pu, x):
    bench = Bench()
    for jitter_kw in (0.0, 0.1) * 200:
        bench.driver.change(pv_kw=6 + jitter_kw)
        assert settle(bench, 1, supply_pu=1.009, x=x, step_pu=step_pu).mode == "rule"


def test_an_oscillation_is_reported_and_a_gentler_rule_ends_that(caplog):
    bench = Bench()
    tick = settle(bench, 60, x=0.03)
    assert (tick.mode, tick.feedback_share) == ("rule", 0.5)
    assert tick.setpoint_kvar == pytest.approx(equilibrium(x=0.03), abs=0.01)
    assert "oscillated" in bench.alerts.active()["feedback"]
    assert caplog.text.count("oscillated") == 1
    assert settle(bench, 1, feedback_document(40, 0.9), x=0.03).feedback_share == 1
    assert bench.alerts.active() == {}
