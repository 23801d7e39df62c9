import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import ValidationError

from shared._kernel import Kernel
from shared._rule import (
    Evaluator,
    Rule,
    flow_input,
    parse_remote_input,
    site_input,
    voltage_input,
    without_voltage,
)

RULE = {
    "kernel": {"type": "linear"},
    "inputs": ["pv_kw", "flow:a-b"],
    "offset": [1.0, 10.0],
    "scale": [2.0, 5.0],
    "scenarios": [[1.0, 0.0], [0.0, 2.0]],
    "a": [3.0, -1.0],
    "b": 0.5,
    "feeder": "f",
    "site": "s",
    "version": 1,
    "valid_from": "2024-06-01T12:00:00Z",
    "valid_until": "2024-06-01T14:00:00Z",
    "limits": {"kva": 10},
}


@pytest.mark.parametrize(
    ("kernel", "expected"),
    [
        (Kernel(type="linear"), 11.0),
        (Kernel(type="polynomial", gamma=1, beta=3), 1728.0),
        (Kernel(type="gaussian", gamma=4), math.exp(-2)),
        (Kernel(type="linear+gaussian", gamma=4, gaussian_weight=2), 11 + 2 * math.exp(-2)),
    ],
)
def test_kernel_values(kernel, expected):
    assert kernel.matrix(np.array([[1.0, 2.0]]), np.array([[3.0, 4.0]])) == pytest.approx(expected)


@given(st.sampled_from(["linear", "polynomial", "gaussian", "linear+gaussian"]), st.integers(0, 99))
def test_kernel_matrices_are_positive_semidefinite(kind, seed):
    points = np.random.default_rng(seed).normal(size=(12, 3))
    assert np.linalg.eigvalsh(Kernel(type=kind, gamma=3).matrix(points, points)).min() > -1e-9


def test_a_rule_standardises_its_inputs_and_sums_over_its_scenarios():
    # z = (2, 1), so 3 * 2 - 1 * 2 + 0.5.
    assert Evaluator(Rule(**RULE)).kvar({"pv_kw": 5.0, "flow:a-b": 15.0}) == 4.5


def test_a_rule_without_inputs_is_a_constant():
    constant = Rule(**RULE | {"inputs": [], "offset": [], "scale": [], "scenarios": [], "a": []})
    assert Evaluator(constant).kvar({}) == 0.5


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"a": [1.0]}, "one value for each scenario"),
        ({"offset": [1.0]}, "one value for each input"),
        ({"scale": [0.0, 1.0]}, "greater than 0"),
        ({"b": math.nan}, "finite"),
        ({"inputs": ["pv_kw", "wind"]}, "unknown input"),
        ({"valid_until": RULE["valid_from"]}, "after valid_from"),
        ({"valid_from": "2024-06-01T12:00:00"}, "timezone"),
        ({"local": RULE}, "must not use remote inputs"),
        ({"open_loop": RULE | {"inputs": ["pv_kw", "voltage_pu"]}}, "open-loop rule may use only"),
        ({"format_version": 3}, "format_version"),
    ],
)
def test_a_malformed_rule_is_refused(change, named):
    with pytest.raises(ValidationError, match=named):
        Rule(**RULE | change)


@given(st.text("ab:- ", min_size=1))
def test_input_names_survive_colons_in_ids(name):
    assert parse_remote_input(flow_input(name)) == (name, "flow_kw")
    assert parse_remote_input(site_input(name, "pv_kw")) == (name, "pv_kw")
    assert parse_remote_input(voltage_input(name)) == (name, "voltage_pu")


FEEDING_BACK = RULE | {
    "format_version": 2,
    "kernel": {"type": "gaussian"},
    "inputs": ["pv_kw", "voltage_pu", "q_kvar"],
    "offset": [1.0, 1.0, 0.0],
    "scale": [2.0, 0.01, 10.0],
    "scenarios": [[0.0, -1.0, 2.0]],
    "a": [3.0],
}


def test_a_rule_is_linear_in_its_voltage_and_output_whatever_its_kernel():
    evaluator = Evaluator(Rule(**FEEDING_BACK))
    assert evaluator.feedback == pytest.approx((300.0, 0.6))
    expected = 3 * math.exp(-1) + 0.5 - 300 * 0.02 + 0.6 * 5
    assert evaluator.kvar({"pv_kw": 3, "voltage_pu": 1.02, "q_kvar": 5}) == pytest.approx(expected)
    assert Evaluator(Rule(**RULE)).feedback == (0, 0)


def test_a_rule_in_format_1_is_made_from_the_companion_that_takes_no_voltage():
    companion = RULE | {"inputs": ["pv_kw", "load_kw"]}
    assert without_voltage(Rule(**FEEDING_BACK, open_loop=companion)) == Rule(**companion)
    assert without_voltage(Rule(**RULE, local=companion)) == Rule(**RULE, local=companion)
    assert without_voltage(Rule(**FEEDING_BACK)) is None
