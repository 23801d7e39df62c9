"""Every inverter of a feeder on the guard or the fallback at once, on OpenDSS."""

from functools import cache

import numpy as np
import pytest

from feeder_lab._feeders import demo_feeder
from kernelvar._grid.added_inverters import add_inverters
from kernelvar._grid.impedances import scaled_impedances
from kernelvar._grid.linear.cache import linear_model
from shared._inverter import volt_var_kvar
from shared._rule import Rule
from tests.inverter_agent.support import linear, rule
from tests.kernelvar.grid.support import model
from tests.shared.loop import Devices, Loop, inverter_columns, rules_at_the_bound

pytestmark = pytest.mark.slow

BAND = {"voltage_band_pu": (0.95, 1.05)}
SETTLED = 0.01  # of the rating


@cache
def feeder_with(rise_pu):
    """All its ratings together, as vars, raise the furthest voltage by `rise_pu`."""
    feeder = demo_feeder()
    kva = np.array([site.inverter.kva if site.inverter else 0 for site in feeder.sites])
    factor = rise_pu / (linear_model(feeder).x @ kva / feeder.base_kva).max()
    return scaled_impedances(feeder, {}, {line.id: factor for line in feeder.lines})


def fixed(feeder, share):
    return {
        site: Rule.model_validate(
            rule(**linear(share * limits.kva) | BAND, local=None, limits={"kva": limits.kva})
        )
        for site, limits in feeder.inverters.items()
    }


def run(loop, ticks, supply_pu):
    nothing = np.zeros(len(loop.feeder.sites))
    return loop.run(ticks, nothing, nothing, nothing, supply_pu)


def own_voltages(loop):
    return loop.state.site_voltage_pu[inverter_columns(loop.feeder)]


@pytest.mark.parametrize("rise_pu", [0.1, 0.5])
@pytest.mark.parametrize(
    ("share", "supply_pu"), [(0.4, 1.055), (-0.3, 0.945), (0.4, 1.1), (-0.3, 0.9)]
)
def test_it_settles_with_rules_that_push_the_wrong_way(rise_pu, share, supply_pu):
    feeder = feeder_with(rise_pu)
    loop = Loop(feeder, fixed(feeder, share))
    trace = run(loop, 100, supply_pu)
    assert trace.last_move(50) < SETTLED
    assert ("high" if share > 0 else "low") in trace.guards
    excess_pu, harm = np.abs(own_voltages(loop) - 1) - 0.05, np.sign(share) * trace.setpoint[-1]
    curve = np.interp(excess_pu, [0, 0.02, 0.04], [1, 0, -0.44])
    # The deadband ends a slow release early, on the safe side.
    assert np.minimum(curve, abs(share)) - harm == pytest.approx(0.06, abs=0.07)


@pytest.mark.parametrize("supply_pu", [1.04, 1.1])
@pytest.mark.parametrize(
    "options",
    [
        {"groups": 3},
        {"devices": Devices(dead_ticks=1)},
        {"devices": Devices(time_constant_s=40)},
        {"devices": Devices(time_constant_s=10, dead_ticks=1), "period_s": 10},
    ],
    ids=["out of step", "late", "slow", "short ticks"],
)
def test_it_settles_on_a_weak_feeder_with_real_devices(options, supply_pu):
    feeder, period_s = feeder_with(0.2), options.get("period_s", 30)
    trace = run(Loop(feeder, fixed(feeder, 0.4), **options), 2400 // period_s, supply_pu)
    assert np.ptp(trace.setpoint[-600 // period_s :], axis=0).max() < 0.03
    assert "high" in trace.guards


def test_noise_does_not_shake_it():
    feeder = feeder_with(0.2)
    trace = run(Loop(feeder, fixed(feeder, 0.4), devices=Devices(noise_pu=0.0005)), 100, 1.04)
    assert np.abs(np.diff(trace.setpoint[40:], axis=0)).mean() < 0.005


def aiming_at(reference_pu, memory):
    """The steepest rules that a rise of 0.1 pu allows."""
    feeder = feeder_with(0.1)
    source = feeder.source.model_copy(update={"voltage_pu": reference_pu})
    rules = rules_at_the_bound(feeder.model_copy(update={"source": source}), memory)
    return {site: each.model_copy(update=BAND) for site, each in rules.items()}


@pytest.mark.parametrize("memory", [0.4, 0.9])
@pytest.mark.parametrize("rise_pu", [0.1, 0.15])
def test_it_settles_against_a_rules_own_feedback_and_lowers_no_gain(rise_pu, memory):
    loop = Loop(feeder_with(rise_pu), aiming_at(1.1, memory))
    trace = run(loop, 100, 1.04)
    assert trace.last_move(40) < SETTLED
    assert (trace.guards, trace.share.min()) == ({"high"}, 1)
    assert own_voltages(loop).max() < 1.07


@pytest.mark.parametrize("supply_pu", [1.01, 1.05, 1.08])
def test_a_loop_that_oscillates_into_the_guard_is_still_calmed(supply_pu):
    trace = run(Loop(feeder_with(0.35), aiming_at(1.02, 0.8)), 160, supply_pu)
    assert trace.last_move(30) < 0.02
    assert trace.guards
    assert trace.share[-1].min() < 1


def test_it_holds_the_highest_of_three_phases():
    feeder = add_inverters(model("regulated"), 1.0)
    loop = Loop(feeder, fixed(feeder, 0.9))
    loop.flow = type(loop.flow)(feeder, controls=False)
    trace = run(loop, 80, 1.05)
    assert trace.guards == {"high"}
    assert trace.last_move(20) < SETTLED
    nodes = linear_model(feeder).site_nodes.tolil().rows[inverter_columns(feeder)]
    highest_pu = np.array([loop.state.voltage_pu[own].max() for own in nodes])
    curve = np.interp(highest_pu, [1.05, 1.07, 1.09], [1, 0, -0.44])
    assert trace.setpoint[-1] == pytest.approx(np.minimum(curve, 0.9), abs=0.06)


@pytest.mark.parametrize("devices", [Devices(), Devices(dead_ticks=1), Devices(time_constant_s=40)])
@pytest.mark.parametrize("rise_pu", [0.1, 0.5])
def test_a_whole_feeder_settles_on_the_fallback(rise_pu, devices):
    feeder = feeder_with(rise_pu)
    loop = Loop(feeder, dict.fromkeys(feeder.inverters, "no rule"), devices=devices)
    trace = run(loop, 80, 1.09)
    assert trace.last_move(20) < SETTLED
    assert trace.setpoint[-1] == pytest.approx(volt_var_kvar(own_voltages(loop), 1), abs=0.025)
