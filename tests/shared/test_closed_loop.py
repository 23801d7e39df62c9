"""A whole feeder of agents' ticks on AC power flow, with designed and steepest rules."""

from datetime import timedelta
from functools import cache

import numpy as np
import pytest

from feeder_lab._feeders import demo_feeder, random_feeder
from feeder_lab._synthetic import synthetic_profiles, synthetic_readings
from kernelvar import design_rules
from kernelvar._backtest.conditions import GroundTruth, conditions_named
from kernelvar._backtest.simulated_readings import reported_readings
from kernelvar._feeder.feeder_file import amend_feeder
from kernelvar._grid.added_inverters import add_inverters
from kernelvar._grid.impedances import scaled_impedances
from shared._oscillation import GainCeiling
from tests.feeder_lab.support import NOON
from tests.kernelvar.grid.support import model
from tests.shared.loop import Devices, Loop, rules_at_the_bound

pytestmark = pytest.mark.slow

SETTLED = 1e-3  # of the rating


class Case:
    """Only rules `at_the_bound` are sure to move far: a design may find gentler ones."""

    def __init__(self, feeder, rules, at_the_bound=True):
        self.feeder, self.rules, self.at_the_bound = feeder, rules, at_the_bound
        self.equilibrium = cache(self._equilibrium)
        self.day = synthetic_profiles(feeder, NOON - timedelta(hours=2), 180, seed=2)
        self.powers = 0.6 * self.day.pv_kw[0], self.day.load_kw[0], self.day.load_kvar[0]

    def loop(self, reactance=1.0, **options):
        factors = {line.id: reactance for line in self.feeder.lines}
        return Loop(scaled_impedances(self.feeder, {}, factors), self.rules, **options)

    def _equilibrium(self, reactance):
        """Short ticks are stable whatever the reactance."""
        loop = self.loop(reactance, period_s=10, deadband_percent=0)
        return loop.run(400, *self.powers).setpoint[-1]


def designed_case():
    """Local rules, which lean on feedback the most, from a day on a feeder unlike its file."""
    feeder = amend_feeder(demo_feeder(), design={"method": "rules-local"})
    world, at = GroundTruth(feeder, conditions_named("field"), 0), NOON - timedelta(hours=2)
    history = reported_readings(world, synthetic_readings(feeder, at - timedelta(days=1), 1440))
    design = design_rules(feeder, history, at)
    assert design.report.certificate.inverters > 0
    return Case(world.feeder, design.rules, at_the_bound=False)


@pytest.fixture(scope="module", params=["ieee13", "random", "designed"])
def case(request):
    if request.param == "designed":
        return designed_case()
    if request.param == "ieee13":
        return Case(demo_feeder(), rules_at_the_bound(demo_feeder(), memory=0.9))
    feeder = random_feeder(20, 12, seed=1)
    return Case(feeder, rules_at_the_bound(feeder, memory=0.4))


def assert_settles_unaided(trace, equilibrium=None):
    assert trace.last_move() < SETTLED
    assert (trace.share.min(), trace.reasons) == (1, {None})
    if equilibrium is not None:
        assert np.abs(equilibrium).max() > 0.05
        assert trace.setpoint[-1] == pytest.approx(equilibrium, abs=0.005)


@pytest.mark.parametrize("reactance", [1, 1.5])
@pytest.mark.parametrize("groups", [1, 2, 5])
def test_it_settles_in_step_or_out_of_step(case, reactance, groups):
    trace = case.loop(reactance, groups=groups).run(120, *case.powers)
    assert_settles_unaided(trace, case.equilibrium(reactance))


@pytest.mark.parametrize("first", [0, 1])
def test_it_settles_with_half_of_the_inverters_gone(case, first):
    loop = case.loop(1.5)
    before = loop.run(60, *case.powers).setpoint[-1]
    loop.take(dict(list(case.rules.items())[first::2]))
    trace = loop.run(100, *case.powers)
    assert not case.at_the_bound or np.abs(trace.setpoint[-1] - before)[first::2].max() > SETTLED
    assert_settles_unaided(trace)


def test_it_settles_after_a_tap_step(case):
    loop = case.loop(1.15)
    before = loop.run(60, *case.powers).setpoint[-1]
    trace = loop.run(80, *case.powers, case.feeder.source.voltage_pu + 0.00625)
    assert trace.setpoint[-1].mean() < before.mean() - (0.01 if case.at_the_bound else 0)
    assert_settles_unaided(trace)


def test_it_settles_with_regulators_that_answer_on_three_phases():
    feeder = add_inverters(model("regulated"), 1.0)
    case = Case(feeder, rules_at_the_bound(feeder))
    loop, taps = Loop(feeder, case.rules), []
    loop.run(60, *case.powers)
    for _ in range(60):
        loop.run(1, *case.powers, 1.03)
        taps.append(loop.state.tap_operations)
    assert taps[0] > 0 == sum(taps[30:])
    assert_settles_unaided(loop.run(20, *case.powers, 1.03))


@pytest.mark.parametrize(
    ("period_s", "devices"),
    [
        (3, Devices(time_constant_s=10, dead_ticks=2)),
        (5, Devices(time_constant_s=40, var_bias=0.02)),
        (30, Devices(time_constant_s=90, var_bias=-0.02)),
    ],
)
def test_ticks_faster_than_the_device_reach_the_same_equilibrium(case, period_s, devices):
    trace = case.loop(1.5, period_s=period_s, devices=devices).run(1800 // period_s, *case.powers)
    assert_settles_unaided(trace, case.equilibrium(1.5))


@pytest.mark.parametrize(
    ("reactance", "options"),
    [
        (3, {}),
        (3, {"ramp_percent_per_s": 0}),
        (3, {"ramp_percent_per_s": 0.3}),
        (1.5, {"devices": Devices(dead_ticks=1)}),
    ],
)
def test_agents_calm_an_oscillation_and_say_so(case, reactance, options, monkeypatch):
    trace = case.loop(reactance, **options).run(120, *case.powers)
    assert trace.last_move() < 0.02
    assert trace.setpoint[-1] == pytest.approx(case.equilibrium(reactance), abs=0.03)
    monkeypatch.setattr(GainCeiling, "lower", lambda *_: None)
    if case.loop(reactance, **options).run(120, *case.powers).last_move() > 0.05:
        assert trace.share[-1].min() < 1
    else:
        assert not case.at_the_bound  # a design may choose gains that are too low to oscillate


def test_calm_outlasts_a_new_rule_and_the_gain_returns_slowly():
    case = Case(demo_feeder(), rules_at_the_bound(demo_feeder()))
    loop = case.loop(3)
    loop.run(30, *case.powers)
    loop.take(case.rules)
    assert loop.run(30, *case.powers).share[0].min() < 1
    loop.flow = case.loop().flow  # the feeder is switched back
    shares = loop.run(720, *case.powers).share
    assert 0 <= np.diff(shares, axis=0).min() <= np.diff(shares, axis=0).max() < 0.01
    assert shares[-1].min() == 1


def test_each_relapse_doubles_the_wait():
    ceiling = GainCeiling()
    for at_s, hold_s in ((0, 3600), (12_000, 7200), (28_000, 14_400), (100_000, 3600)):
        ceiling.lower(100, at_s)
        assert ceiling.share(100, at_s + hold_s) == 0.5 < ceiling.share(100, at_s + hold_s + 60)


@pytest.mark.parametrize(
    "devices",
    [
        Devices(noise_pu=0.0005),
        Devices(noise_pu=0.002, var_bias=0.02),
        Devices(resolution_pu=1 / 230),
        Devices(noise_pu=0.0005, time_constant_s=40),
    ],
)
def test_clouds_loads_and_noise_lower_no_gain(case, devices):
    wander = np.random.default_rng(0).normal(0, 0.0013, len(case.day.times)).cumsum()
    supply_pu = case.feeder.source.voltage_pu + wander - wander.mean()
    trace = case.loop(1.15, devices=devices).run_minutes(case.day, supply_pu)
    moves = np.diff(trace.setpoint, axis=0)
    assert not case.at_the_bound or (moves[1:] * moves[:-1] < 0).mean() > 0.25
    assert (trace.share.min(), trace.reasons) == (1, {None})


@pytest.mark.parametrize("ticks", [2, 3, 4])
def test_clouds_that_come_like_clockwork_lower_no_gain(case, ticks):
    loop, (pv_kw, *loads) = case.loop(1.15), case.powers
    traces = [loop.run(ticks, sun * pv_kw, *loads) for sun in (1.4, 0.3) * 30]
    swing = np.abs(traces[-1].setpoint[-1] - traces[-2].setpoint[-1]).max()
    assert not case.at_the_bound or swing > 0.05
    assert min(trace.share.min() for trace in traces) == 1


def test_shadow_mode_does_not_wind_up(case):
    trace = case.loop(shadow=True).run(40, *case.powers)
    assert trace.reasons == {"shadow mode runs without feedback"}
    assert trace.last_move(30) == 0
