import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from shared._inverter import InverterLimits, volt_var_kvar


@pytest.mark.parametrize(
    ("limits", "pv_kw", "expected"),
    [
        ({}, 0, (-5, 5)),
        ({}, 3, (-4, 4)),
        ({}, 5, (0, 0)),
        ({}, 7, (0, 0)),
        ({"max_inject_kvar": 1, "max_absorb_kvar": 2}, 3, (-2, 1)),
        ({"min_active_kw": 1}, 0.9, (0, 0)),
        ({"min_active_kw": 3}, 3, (-4, 4)),
    ],
)
def test_var_range(limits, pv_kw, expected):
    assert InverterLimits(kva=5, **limits).var_range_kvar(pv_kw) == expected


@given(st.floats(-1e6, 1e6), st.floats(0, 5))
def test_a_clipped_output_stays_in_the_kva_circle(q_kvar, pv_kw):
    assert math.hypot(InverterLimits(kva=5).clip_kvar(q_kvar, pv_kw), pv_kw) <= 5 + 1e-12


def test_the_default_volt_var_curve():
    voltages = [0.9, 0.95, 0.99, 1.02, 1.05, 1.1]
    assert volt_var_kvar(voltages, 100) == pytest.approx([44, 22, 0, 0, -22, -44])
