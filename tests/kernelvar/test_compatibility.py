"""What was written with a release, or against it, still works. Never regenerate the fixtures."""

import inspect
import json
from pathlib import Path

import pytest

import kernelvar
from shared._rule import Evaluator

FIXTURES = Path(__file__).with_name("fixtures")
READERS = {
    "rules.json": kernelvar.read_design,
    "feeder.json": kernelvar.read_feeder,
    "curves.json": kernelvar.read_curves,
}
RELEASED_ARGUMENTS = {
    "read_feeder": "path pair_legs accept_difference",
    "read_readings": "path feeder options",
    "readings_from_frame": "sites feeder flows telemetry skip_unknown voltages",
    "design_rules": (
        "feeder readings at version valid_for exclude without_load_meter without_voltage"
    ),
    "design_curves": "feeder readings at every_inverter reactive_priority",
    "write_curves": "design path",
    "read_curves": "path",
    "write_design": "design path",
    "read_design": "path",
    "evaluate_rule": "rule inputs",
    "backtest": (
        "feeder readings start end hours controllers applied training progress conditions "
        "supply seed"
    ),
}


def holds(loaded, stored):
    """Whether everything stored is in what was loaded; later versions may add to it."""
    if isinstance(stored, dict):
        return all(holds(loaded[key], value) for key, value in stored.items())
    if isinstance(stored, list):
        return len(loaded) == len(stored) and all(map(holds, loaded, stored))
    return loaded == stored


@pytest.mark.parametrize(
    "path", sorted(FIXTURES.glob("*/*.json")), ids=lambda path: f"{path.parent.name}-{path.stem}"
)
def test_a_released_file_opens_whole(path):
    loaded = READERS[path.name](path).model_dump(mode="json", by_alias=True)
    assert holds(loaded, json.loads(path.read_text()))


def test_a_released_rule_gives_the_same_setpoint():
    rule = kernelvar.read_design(FIXTURES / "0.1.0/rules.json").rules["home1"]
    inputs = {"pv_kw": 2.0, "q_max_kvar": 7.3, "load_kw": 1.0, "load_kvar": 0.2}
    flows = dict.fromkeys(rule.remote_inputs, 5.0)
    assert kernelvar.evaluate_rule(rule, inputs | flows) == pytest.approx(1.993782, abs=1e-6)
    assert Evaluator(rule.local).kvar(inputs) == pytest.approx(0.683995, abs=1e-6)


def test_a_released_rule_with_feedback_gives_the_same_setpoint():
    rule = kernelvar.read_design(FIXTURES / "0.2.0/rules.json").rules["one"]
    powers = {"pv_kw": 20.0, "load_kw": 40.0, "load_kvar": 12.0, "flow:src-a": 100.0}
    voltages = {"voltage_pu": 0.998, "q_kvar": 30.0, "voltage:src": 1.001}
    assert kernelvar.evaluate_rule(rule, powers | voltages) == pytest.approx(30.270841, abs=1e-6)
    assert kernelvar.evaluate_rule(rule, powers) == pytest.approx(48.093315, abs=1e-6)
    assert rule.curve.kvar(0.9914) == pytest.approx(56.24)


@pytest.mark.parametrize("name", RELEASED_ARGUMENTS)
def test_released_arguments_keep_their_names_and_order(name):
    released = RELEASED_ARGUMENTS[name].split()
    assert list(inspect.signature(getattr(kernelvar, name)).parameters)[: len(released)] == released
