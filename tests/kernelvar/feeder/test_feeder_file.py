import json
from contextlib import suppress
from pathlib import Path

import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from kernelvar import read_feeder
from kernelvar._errors import FeederError
from kernelvar._feeder import limits
from kernelvar._feeder.feeder_file import dump_feeder, parse_feeder
from kernelvar._feeder.topology import sources_of
from kernelvar._grid.opendss.power_flow import PowerFlow
from kernelvar._grid.opendss.script import Script
from tests.kernelvar.grid.support import (
    MODEL_NAMES,
    MODELS,
    decode_feeder,
    fork,
    line,
    model,
    refusal,
)

LINES, SITES = fork()["lines"], fork()["sites"]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"lines": [*LINES, line("b", "c")]}, "loop: line 'b-c' closes one with 'a-c', 'a-b'"),
        ({"lines": [*LINES, line("b", "b")]}, "line 'b-b' joins bus 'b' to itself"),
        ({"lines": [*LINES, line("x", "y")]}, "island: no line joins buses 'x', 'y'"),
        ({"lines": [*LINES, line("c", "d", -1)]}, "line 'c-d': negative resistance"),
        ({"lines": [*LINES, line("c", "d") | {"id": "s-a"}]}, "duplicate line id 's-a'"),
        ({"lines": [*LINES, line("c", "d", float("nan"))]}, "lines[3] ('c-d').r_ohm"),
        ({"sites": [*SITES, {"id": "farm", "bus": "a"}]}, "duplicate site id 'farm'"),
        ({"sites": [{"id": "mill", "bus": "z"}]}, "site 'mill': unknown bus 'z'"),
        ({"sites": [{"id": "a/b", "bus": "a"}]}, "'a/b' cannot be part of a URL"),
        ({"sites": [{"id": "a", "bus": "a", "inverter": {"kw": 1}}]}, "inverter.kw: unknown key"),
        ({"sites": [SITES[0] | {"meter_ids": ["shop"]}, SITES[1]]}, "is the id of another site"),
        ({"sites": []}, "sites: there are none"),
        ({"source": {"bus": "z"}}, "source: unknown bus 'z'"),
        ({"flow_meters": ["z"]}, "flow_meters: unknown line 'z'"),
        ({"voltage_meters": ["z"]}, "voltage_meters: unknown bus 'z'"),
        ({"voltage_meters": ["farm"]}, "unknown bus 'farm'; that site is at bus 'b'"),
        ({"voltage_meters": ["a", "a"]}, "duplicate voltage meter 'a'"),
        ({"voltage_meter": ["a"]}, "voltage_meter: unknown key; did you mean voltage_meters?"),
        ({"timezone": "Mars/Olympus"}, "not an IANA time zone"),
        ({"objective": {"voltage_band_pu": [1.05, 0.95]}}, "a lower then a higher"),
        ({"format_version": 3}, "upgrade Kernelvar"),
    ],
)
def test_a_fault_is_named(changes, message):
    assert message in refusal(parse_feeder, fork(**changes))


def test_faults_of_fields_and_of_the_whole_come_at_once():
    lines = [*LINES, line("b", "c", "thick"), line("x", "y", -1)]
    message = refusal(parse_feeder, fork(lines=lines, colour="red", flow_meters=["z"]))
    for fault in ("'thick'", "colour", "loop", "island", "negative resistance", "unknown line"):
        assert fault in message


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32"])
@pytest.mark.parametrize("write", [json.dumps, yaml.safe_dump])
def test_json_and_yaml_are_read_as_editors_save_them(write, encoding):
    data = write(fork()).replace("\n", "\r\n").encode(encoding)
    assert decode_feeder(data) == parse_feeder(fork())


def test_yaml_names_stay_as_written():
    feeder = decode_feeder(
        b"name: no\nbase_kv: 1e1\nbase_kva: 100\nsource: {bus: 010}\n"
        b"lines: [{id: 1.10, from: 010, to: 8, r_ohm: 1, x_ohm: 1}]\nsites: [{id: on, bus: 8}]"
    )
    assert (feeder.name, feeder.base_kv, feeder.source.bus) == ("no", 10, "010")
    assert (feeder.lines[0].id, feeder.sites[0].id) == ("1.10", "on")


ALIAS_BOMB = "a0: &a0 [x]\n" + "".join(
    f"a{n + 1}: &a{n + 1} [{', '.join([f'*a{n}'] * 10)}]\n" for n in range(9)
)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b" \n", "is empty"),
        (b'{"name": "a",\n}', "not valid JSON at line 2"),
        (b'{"name": "a", "name": "b"}', "duplicate key 'name'"),
        ('{"name": "é"}'.encode("cp1252"), "save it as UTF-8"),
        (b"[" * 100_000, "nested too deeply"),
        (b"a: " + b"[" * 100, "nested too deeply"),
        (ALIAS_BOMB.encode(), "expands to more than"),
        (b'{"_class": "pandapowerNet"}', "Convert a model with"),
        (b"[1, 2]", "is not a feeder file"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_malformed_file_gets_one_message(data, message):
    assert message in refusal(decode_feeder, data)


def test_a_missing_file_is_named(tmp_path):
    assert "absent.json" in refusal(read_feeder, tmp_path / "absent.json")


@pytest.mark.parametrize(
    ("limit", "value"),
    [
        ("MAX_FILE_BYTES", 100),
        ("MAX_NODES", 3),
        ("MAX_SITES", 1),
        ("MAX_ELEMENTS", 2),
        ("MAX_NODES_TIMES_SITES", 7),
    ],
)
def test_size_limits(monkeypatch, limit, value):
    monkeypatch.setattr(limits, limit, value)
    assert "too large" in refusal(decode_feeder, json.dumps(fork()).encode())


JSON_VALUES = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.text(max_size=5),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner),
    max_leaves=5,
)


@given(st.sampled_from([*fork(), "network", "objective", "design", "coordinates"]), JSON_VALUES)
def test_any_value_gives_a_feeder_that_survives_saving_or_a_refusal(key, value):
    feeder = parse_feeder(fork())
    with suppress(FeederError):
        feeder = parse_feeder(fork(**{key: value}))
    assert decode_feeder(dump_feeder(feeder).encode()) == feeder


@pytest.mark.parametrize("name", MODEL_NAMES)
def test_an_imported_feeder_survives_saving(name):
    assert decode_feeder(dump_feeder(model(name)).encode()) == model(name)


def test_a_copy_with_changes_is_validated():
    feeder = parse_feeder(fork())
    design = feeder.design.model_copy(update={"inputs": ("flow:z",)})
    for update in ({"flow_meters": ("z",)}, {"design": design}):
        with pytest.raises(ValueError, match="z'"):
            feeder.model_copy(update=update)


@pytest.mark.parametrize(
    ("path", "value", "message"),
    [
        ("network.lines.0.to", "z", "line 'l1': unknown bus 'z'"),
        ("network.lines.0.r_ohm", [[1]], "r_ohm must be a 3 by 3 matrix"),
        ("network.lines.0.x_ohm.0.1", 9, "x_ohm must be symmetric"),
        ("network.lines.0.r_ohm.0.0", -1, "line 'l1': negative resistance"),
        ("network.lines.3.to_nodes", [1], "no source reaches every phase of buses 'd'"),
        ("network.transformers.0.x_percent", [0], "reactance in x_percent is zero"),
        ("network.transformers.0.windings.0.r_percent", -5, "negative resistance"),
        ("network.transformers.0.windings.0.nodes", [1], "must list 4 nodes"),
        ("network.regulators.0.transformer", "z", "unknown transformer 'z'"),
        ("network.regulators.0.winding", 3, "has only 2 windings"),
        ("network.capacitors.0.control.element", "z", "unknown line or transformer 'z'"),
        ("network.capacitors.0.control.terminal", 3, "has no terminal 3"),
        ("network.capacitors.0.control.pt_phase", 4, "has no phase 4"),
        ("sites.4.connection.phases", [1], "but bus 'd' has [2]"),
        ("sites.4.connection.neutral", 4, "its current has no way back"),
        ("sites.0.connection.phases", [1, 2, 3, 4], "at most 3 items"),
    ],
)
def test_a_fault_in_a_network_is_named(path, value, message):
    place = document = model("regulated").model_dump(mode="json")
    *steps, last = (int(step) if step.isdecimal() else step for step in path.split("."))
    for step in steps:
        place = place[step]
    place[last] = value
    assert message in refusal(parse_feeder, document)


def test_a_script_is_not_a_feeder_file():
    assert "the feeder" in refusal(decode_feeder, (MODELS / "delta.dss").read_bytes())


@pytest.mark.parametrize("name", ["regulated", "looped"])
def test_no_name_in_a_feeder_file_reaches_the_engine(name):
    def renamed(value, key=""):
        if isinstance(value, dict):
            return {inner: renamed(item, inner) for inner, item in value.items()}
        if isinstance(value, list):
            return [renamed(item, key) for item in value]
        names = ("id", "bus", "from", "to", "transformer", "element", "flow_meters", "name")
        return f'{value}" redirect marker' if key in names and value else value

    feeder = parse_feeder(renamed(model(name).model_dump(mode="json")))
    loads = [(site.bus, site.connection) for site in feeder.sites]
    assert "marker" not in "".join(Script(feeder.network).commands(sources_of(feeder), loads))
    kw = [-50.0] * len(loads)
    expected = PowerFlow(model(name)).solve(kw, kw).voltage_pu
    assert PowerFlow(feeder).solve(kw, kw).voltage_pu == pytest.approx(expected)


def test_the_manuals_example():
    manual = (Path(__file__).parents[3] / "docs" / "feeders.md").read_text()
    example = manual.split("```yaml")[1].split("```")[0]
    assert list(decode_feeder(example.encode()).inverters) == ["dairy"]
