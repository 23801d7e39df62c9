"""The damped fallback settles where jumping to the curve would swing."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from shared._inverter import volt_var_kvar
from shared._volt_var import DampedVoltVar
from tests.inverter_agent.fleet import Fleet, hard_conditions, ticks_to_settle

SLOPE = 0.44 / 0.06  # of the curve: share of the rating per unit of voltage


@pytest.mark.slow
def test_all_inverters_of_baran33_settle_at_once(reference_data):
    conditions = hard_conditions(reference_data / "cases" / "baran33")
    for condition in conditions.values():
        history = Fleet(condition).run(50)
        assert ticks_to_settle(history.curve_miss) <= 30
        assert history.move[-10:].max() < 0.005
        assert history.voltage_pu[-1].max() < history.voltage_pu[0].max()
    undamped = Fleet(conditions["and 5 times the reactance"], damped=False).run(50)
    assert ticks_to_settle(undamped.curve_miss) is None


@given(st.floats(0.1, 50), st.floats(0.9, 1.1), st.floats(0.9, 1.1))
def test_it_settles_whatever_the_loop_gain_and_follows_a_later_change(gain, first_pu, second_pu):
    damped, q_kvar = DampedVoltVar(0.0), 0.0
    for open_circuit_pu in (first_pu, second_pu):
        recent = []
        for _ in range(300):
            voltage_pu = open_circuit_pu + gain / SLOPE * q_kvar
            recent.append(q_kvar := damped.step(voltage_pu, 1.0, -1.0, 1.0))
        assert np.ptp(recent[-20:]) < 0.005
        assert q_kvar == pytest.approx(volt_var_kvar(voltage_pu, 1.0), abs=0.025)


@pytest.mark.parametrize("noise_pu", [0, 0.002])
@pytest.mark.parametrize(("before_pu", "after_pu"), [(1.0, 1.087), (1.04, 1.05), (1.06, 0.93)])
def test_it_covers_nine_tenths_of_a_step_in_90_s(before_pu, after_pu, noise_pu):
    damped, random = DampedVoltVar(0.0), np.random.default_rng(0)
    for _ in range(100):
        start = damped.step(random.normal(before_pu, noise_pu), 1.0, -1.0, 1.0)
    *_, end = (damped.step(after_pu, 1.0, -1.0, 1.0) for _ in range(3))
    assert 0.9 <= (end - start) / (volt_var_kvar(after_pu, 1.0) - start) <= 1
