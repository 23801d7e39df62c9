"""Which feeder files are version 2, and the parts of the schema that came with it."""

import json
from pathlib import Path

import pytest

from kernelvar import read_feeder
from kernelvar._feeder import format_version as feeder_version
from kernelvar._feeder.feeder import Feeder
from kernelvar._feeder.feeder_file import amend_feeder, dump_feeder, parse_feeder
from tests.kernelvar.grid.support import decode_feeder, fork, refusal

TESTS = Path(__file__).parents[2]
FARM, SHOP = fork()["sites"]
CURVE = {"voltage_pu": [0.95, 0.99, 1.01, 1.05], "q_kvar": [40, 0, 0, -40]}


def inverter(**fields):
    return {"sites": [FARM | {"inverter": {"kva": 110} | fields}, SHOP]}


def loads(*names, **fields):
    own = [{"id": name, "nominal_load_kw": 1} | fields for name in names]
    return {"sites": [FARM | {"loads": own, "meter_ids": ["M1"]}, SHOP | {"meter_ids": ["M2"]}]}


@pytest.mark.parametrize(
    ("changes", "version"),
    [
        ({}, 1),
        ({"format_version": 2, "voltage_meters": []}, 1),
        ({"design": {"inputs": ["pv_kw", "site:shop:load_kw"], "solver": "osqp"}}, 1),
        (inverter(agent=True, inputs=["local", "flows"]), 1),
        ({"format_version": 1, "voltage_meters": ["s"]}, 2),
        ({"design": {"inputs": ["local", "voltages"]}}, 2),
        (inverter(inputs=["voltage_pu"]), 2),
        (inverter(agent=False), 2),
        (inverter(agent=False, curve=CURVE), 2),
        (inverter(agent=False, power_factor=0.9, excitation="inject"), 2),
        (loads("barn", "house"), 2),
    ],
)
def test_the_version_follows_from_the_content(changes, version):
    feeder = parse_feeder(fork(**changes))
    text = dump_feeder(feeder)
    assert json.loads(text)["format_version"] == version
    assert feeder.model_dump(exclude_unset=True).get("format_version", 1) == version
    assert decode_feeder(text.encode()) == feeder


def test_a_change_takes_the_version_with_it():
    feeder = parse_feeder(fork())
    metered = feeder.model_copy(update={"voltage_meters": ("s",)})
    assert (feeder.format_version, metered.format_version) == (1, 2)
    assert amend_feeder(metered, voltage_meters=[]) == feeder


def test_a_released_file_is_written_and_stored_as_it_was():
    path = TESTS / "kernelvar/fixtures/0.1.0/feeder.json"
    document = json.loads(path.read_text())
    assert json.loads(dump_feeder(read_feeder(path))) == document
    assert read_feeder(path).model_dump(mode="json", exclude_unset=True) == document
    assert "format_version" not in parse_feeder(fork()).model_dump(exclude_unset=True)


def test_every_field_that_the_release_lacks_is_known_to_need_version_2():
    api = json.loads((TESTS / "operator_service/fixtures/0.1.0/openapi.json").read_text())
    released, schema = api["components"]["schemas"], Feeder.model_json_schema()
    parts = schema["$defs"] | {"Feeder": schema}
    added = {
        name: parts[name]["properties"].keys() - released[name]["properties"].keys()
        for name in parts.keys() & released.keys() - {"DesignSettings"}
    }
    assert {name: fields for name, fields in added.items() if fields} == feeder_version._ADDED
    assert released["DesignSettings"]["properties"].keys() == feeder_version._DESIGN_1


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (inverter(curve="default"), "inverter: only an inverter with agent: false runs a curve"),
        (inverter(agent=False, curve=CURVE, power_factor=1), "not both"),
        (inverter(agent=False, power_factor=0.9), "needs an excitation"),
        (inverter(agent=False, excitation="absorb"), "needs a power_factor"),
        (inverter(agent=False, power_factor=0.9, excitation="lag"), "inverter.excitation: Input"),
        (inverter(agent=False, inputs=["local"]), "gets no rule"),
        (inverter(agent=False, curve="tuned"), "inverter.curve: give 'default', or a mapping"),
        (inverter(agent=False, curve={"q_kvar": [0] * 4}), "curve.voltage_pu: this is required"),
        (inverter(agent=False, curve=CURVE | {"q_kvar": [0, 0, 0, 1]}), "curve: q_kvar must not"),
        (inverter(agent=False, curve=CURVE, kva=30), "beyond its 30 kVA"),
        (loads("barn", "barn"), "duplicate load id 'barn'"),
        (loads("shop"), "its load 'shop' has a name of site 'shop'"),
        (loads("M2"), "its load 'M2' has a name of site 'shop'"),
        (loads("barn", nominal_load_kw=-1), "loads[0] ('barn').nominal_load_kw"),
        (loads("barn", connection={"phases": [2]}), "is single-phase: drop connection"),
    ],
)
def test_a_fault_is_named_once_and_hides_no_other(changes, message):
    faults = refusal(parse_feeder, fork(**changes, flow_meters=["z"])).splitlines()[1:]
    assert len(faults) == 2
    assert any(message in fault for fault in faults)
    assert any("unknown line 'z'" in fault for fault in faults)
