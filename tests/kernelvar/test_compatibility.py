"""What was written with a release, or against it, still works. Never regenerate the fixtures."""

import inspect
import json
from pathlib import Path

import pytest

import kernelvar
from shared._rule import Evaluator

FIXTURES = Path(__file__).with_name("fixtures") / "0.1.0"
RELEASED_ARGUMENTS = {
    "read_feeder": "path",
    "read_readings": "path feeder options",
    "readings_from_frame": "sites feeder flows telemetry skip_unknown",
    "design_rules": "feeder readings at version valid_for exclude without_load_meter",
    "write_design": "design path",
    "read_design": "path",
    "evaluate_rule": "rule inputs",
    "backtest": "feeder readings start end hours controllers applied training progress",
}


def holds(loaded, stored):
    """Whether everything stored is in what was loaded; later versions may add to it."""
    if isinstance(stored, dict):
        return all(holds(loaded[key], value) for key, value in stored.items())
    if isinstance(stored, list):
        return len(loaded) == len(stored) and all(map(holds, loaded, stored))
    return loaded == stored


@pytest.mark.parametrize(
    ("name", "read"),
    [("rules.json", kernelvar.read_design), ("feeder.json", kernelvar.read_feeder)],
)
def test_a_released_file_opens_whole(name, read):
    loaded = read(FIXTURES / name).model_dump(mode="json", by_alias=True)
    assert holds(loaded, json.loads((FIXTURES / name).read_text()))


def test_a_released_rule_gives_the_same_setpoint():
    rule = kernelvar.read_design(FIXTURES / "rules.json").rules["home1"]
    inputs = {"pv_kw": 2.0, "q_max_kvar": 7.3, "load_kw": 1.0, "load_kvar": 0.2}
    flows = dict.fromkeys(rule.remote_inputs, 5.0)
    assert kernelvar.evaluate_rule(rule, inputs | flows) == pytest.approx(1.993782, abs=1e-6)
    assert Evaluator(rule.local).kvar(inputs) == pytest.approx(0.683995, abs=1e-6)


@pytest.mark.parametrize("name", RELEASED_ARGUMENTS)
def test_released_arguments_keep_their_names_and_order(name):
    released = RELEASED_ARGUMENTS[name].split()
    assert list(inspect.signature(getattr(kernelvar, name)).parameters)[: len(released)] == released
