"""The damped fallback settles where jumping to the curve would swing."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from shared._inverter import volt_var_kvar
from shared._volt_var import DampedVoltVar
from tests.inverter_agent.fleet import Fleet, hard_conditions, ticks_to_settle

SLOPE = 0.44 / 0.06  # of the curve: share of the rating per unit of voltage


def test_all_inverters_of_baran33_settle_at_once(reference_data):
    conditions = hard_conditions(reference_data / "cases" / "baran33")
    for condition in conditions.values():
        history = Fleet(condition).run(50)
        assert 0 < ticks_to_settle(history.curve_miss) <= 30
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
