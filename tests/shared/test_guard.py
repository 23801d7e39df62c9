"""One inverter's guard and its trust in its inputs, through the whole control law."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from shared._control_law import STOPPED, ControlLaw, TickSettings, VarRange
from shared._rule import Rule
from shared._rule_choice import ReadyRule
from tests.inverter_agent.support import feedback_document, linear, rule

ROOM = VarRange(-8, 8, 10)


def ready(expansion, **changes):
    return ReadyRule(Rule.model_validate(rule(**expansion | {"local": None} | changes)))


class Inverter:
    def __init__(self, rule, **settings):
        self.rule, self.law, self.at_s = rule, ControlLaw(TickSettings(**settings)), 0

    def run(self, ticks=1, **inputs):
        for _ in range(ticks):
            self.at_s += 30
            step = self.law.step(self.rule, {"pv_kw": 6.0} | inputs, ROOM, self.at_s)
        return step


def phases(lowest_pu, highest_pu):
    return {"lowest_phase_pu": lowest_pu, "highest_phase_pu": highest_pu}


@settings(max_examples=60, derandomize=True)
@given(
    st.sampled_from([None, (0.95, 1.05), (0.5, 1.5), (1.1, 0.9)]),
    st.sampled_from([{}, {"ramp_percent_per_s": 0.01}, {"deadband_percent": 50}, {"shadow": True}]),
    st.lists(st.tuples(st.floats(-9, 9), st.floats(0.6, 1.4), st.floats(0.6, 1.4)), max_size=12),
)
def test_no_tick_pushes_a_bad_voltage_further(band_pu, options, ticks):
    inverter = Inverter(None, **options)
    low, high = {(0.95, 1.05): band_pu, (1.1, 0.9): (1, 1)}.get(band_pu, (0.92, 1.08))
    for wanted, *volts in ticks:
        inverter.rule = ready(linear(wanted), voltage_band_pu=band_pu)
        q_kvar = inverter.run(q_kvar=wanted, **phases(*sorted(volts))).setpoint_kvar
        assert q_kvar <= 10 * max(0, 1 - (max(volts) - high) / 0.02) + 1e-9
        assert -q_kvar <= 10 * max(0, 1 - (low - min(volts)) / 0.02) + 1e-9
        assert abs(q_kvar) <= 8


@pytest.mark.parametrize(
    ("rule", "options"),
    [
        (ready(linear(4.0)), {"ramp_percent_per_s": 0.01}),
        (ready(linear(4.0, **{"flow:trunk": 1.0}), local=linear(4.0)), {"deadband_percent": 30}),
        (ready(feedback_document(100, 0.9, reference_pu=1.15)), {}),
        (STOPPED, {"fallback": "zero"}),
    ],
)
def test_it_corrects_in_every_mode(rule, options):
    for voltage_pu, q_kvar in ((1.12, -4.4), (0.74, 4.4)):
        inverter = Inverter(rule, **options)
        inverter.run(3, voltage_pu=1.0)
        assert inverter.run(voltage_pu=voltage_pu).setpoint_kvar / q_kvar >= 0.49
        assert inverter.run(4, voltage_pu=voltage_pu).setpoint_kvar / q_kvar > 0.96


@pytest.mark.parametrize("band_pu", [None, (0.95, 1.05)])
def test_it_is_continuous_and_leaves_the_band_alone(band_pu):
    inverter = Inverter(ready(linear(8.0), voltage_band_pu=band_pu), deadband_percent=0)
    inverter.run(2, voltage_pu=1.0)
    volts = np.r_[1.04:1.13:0.0002, 1.13:1.0:-0.0002]
    steps = [inverter.run(voltage_pu=voltage_pu) for voltage_pu in volts]
    q_kvar = np.array([step.setpoint_kvar for step in steps])
    assert np.abs(np.diff(q_kvar)).max() < 0.11
    assert (q_kvar.min(), q_kvar[-1]) == pytest.approx((-4.4, 8), abs=0.01)
    first = next(pu for pu, step in zip(volts, steps, strict=True) if step.guard)
    assert first == pytest.approx((band_pu or (0, 1.08))[1] + 0.004, abs=0.0003)


@pytest.mark.parametrize(
    ("lowest_pu", "q_kvar", "side"),
    [(0.97, -4.4, "high"), (0.905, -2.5, "both"), (0.87, 0, "both")],
)
def test_it_mends_one_phase_only_as_far_as_another_can_bear(lowest_pu, q_kvar, side):
    step = Inverter(ready(linear(4.0))).run(12, voltage_pu=1.0, **phases(lowest_pu, 1.12))
    assert (step.setpoint_kvar, step.guard) == (pytest.approx(q_kvar, abs=0.01), side)


def test_a_bad_voltage_that_goes_missing_is_not_taken_for_a_good_one():
    inverter = Inverter(ready(linear(4.0)))
    absorbed = inverter.run(4, voltage_pu=1.12).setpoint_kvar
    assert inverter.run(25).setpoint_kvar == absorbed < -4
    step = inverter.run(100)
    assert (step.setpoint_kvar, step.guard) == (0, "high")
    step = inverter.run(2, voltage_pu=1.0)
    assert (step.setpoint_kvar, step.guard) == (4, None)


def test_a_frozen_voltage_forces_no_output_for_long():
    inverter = Inverter(ready(linear(4.0)))
    for voltage_pu in (1.0, 1.0001):
        inverter.run(voltage_pu=voltage_pu)
    step = inverter.run(10, voltage_pu=1.12)
    assert step.setpoint_kvar < -4
    assert "voltage_pu" in step.withheld
    assert inverter.run(40, voltage_pu=1.12).setpoint_kvar == 0


@pytest.mark.parametrize(("voltage_pu", "q_kvar"), [(1.25, 0), (0.65, 4), (1.73, 4), (0.0, 4)])
def test_an_implausible_voltage_forbids_harm_and_forces_nothing(voltage_pu, q_kvar):
    step = Inverter(ready(linear(4.0))).run(3, **phases(voltage_pu, voltage_pu))
    assert step.setpoint_kvar == q_kvar


NIGHT = {"pv_kw": 0, "load_kw": 0.2, "flow:trunk": 40, "site:farm:pv_kw": 0, "voltage:head": 1}
AT_NIGHT = linear(1.0, **dict.fromkeys(NIGHT, 0.0)) | {
    "offset": list(NIGHT.values()),
    "scale": [0.1, 0.1, 3, 0.1, 0.002],
}
NOON = {
    "pv_kw": 9,
    "load_kw": 30,
    "flow:trunk": -4000,
    "site:farm:pv_kw": 900,
    "voltage:head": 1.06,
}


@pytest.mark.parametrize(
    ("changes", "mode", "reason"),
    [
        (NOON, "rule", None),
        ({"flow:trunk": 40_000}, "local", "absurd inputs: flow:trunk"),
        ({"voltage:head": 0.58}, "local", "absurd inputs: voltage:head"),
        ({"load_kw": 200}, "fallback", "absurd inputs: load_kw"),
    ],
)
def test_a_rule_from_the_night_trusts_noon_and_no_absurd_input(changes, mode, reason):
    step = Inverter(ready(AT_NIGHT, local=linear(0.5, load_kw=0.0))).run(**NIGHT | changes)
    assert (step.mode, step.reason) == (mode, reason)
    assert ("load_kw" in step.withheld) == (mode == "fallback")


def test_an_input_is_doubted_for_as_long_as_it_was_absurd():
    inverter = Inverter(ready(AT_NIGHT, local=linear(0.5)))
    for ticks in (1, 5):
        inverter.run(ticks, **NIGHT | {"flow:trunk": 40_000})
        modes = [inverter.run(**NIGHT).mode for _ in range(ticks)]
        assert modes == ["local"] * (ticks - 1) + ["rule"]


def test_an_absurd_load_stays_withheld_under_a_rule_that_does_without():
    inverter = Inverter(ready(AT_NIGHT))
    inverter.run(**NIGHT | {"load_kw": 200})
    inverter.rule = ready(linear(1.0))
    step = inverter.run(30, load_kw=200)
    assert (step.mode, step.withheld) == ("rule", {"load_kw", "load_kvar"})
    assert not inverter.run(20, load_kw=0.2).withheld


def behind_a_meter(inverter, loads_kvar, response, renewed_every=1):
    """The meter moves by `response` times our vars, which a sound one takes off its import."""
    q_kvar, steps = 0.0, []
    for tick, load_kvar in enumerate(loads_kvar):
        if tick % renewed_every == 0:
            net_kvar = (response or 1) * load_kvar - response * q_kvar
        inputs = {"q_kvar": q_kvar, "net_kvar": net_kvar, "load_kvar": net_kvar + q_kvar}
        steps.append(inverter.run(**inputs))
        q_kvar = steps[-1].setpoint_kvar
    return steps


@pytest.mark.parametrize("slope", [0.4, 1.0])
@pytest.mark.parametrize(("response", "fault"), [(-1, "moves against"), (0, "does not see")])
def test_a_meter_that_does_not_follow_is_found_out(slope, response, fault):
    inverter = Inverter(ready(linear(1.5, load_kvar=slope), open_loop=linear(0.5)))
    steps = behind_a_meter(inverter, np.random.default_rng(0).normal(0.5, 0.03, 60), response)
    assert all("load_kvar" in step.withheld for step in steps[1:])
    assert {(step.mode, step.setpoint_kvar) for step in steps[12:]} == {("local", 0.5)}
    assert fault in steps[-1].reason


@pytest.mark.parametrize("renewed_every", [1, 2])
@pytest.mark.parametrize("size_kvar", [0.3, 3, 15])
def test_loads_that_switch_put_no_blame_on_a_sound_meter(size_kvar, renewed_every):
    random = np.random.default_rng(1)
    switched = size_kvar * (random.random((600, 3)) < 0.3).cumsum(axis=0) % (2 * size_kvar)
    loads_kvar = (switched - size_kvar / 2) @ [1, 0.5, 0.2] + random.normal(0, 0.03, 600)
    inverter = Inverter(ready(linear(0.0, load_kvar=1.0)))
    steps = behind_a_meter(inverter, loads_kvar, 1, renewed_every)
    assert {step.mode for step in steps} == {"rule"}
    if renewed_every == 1:
        assert np.mean([bool(step.withheld) for step in steps]) < 0.1
