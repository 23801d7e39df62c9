"""The generic Modbus driver, and the reader of its map."""

import json
import struct
from operator import attrgetter
from pathlib import Path

import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from inverter_agent import DeviceError
from inverter_agent._drivers.maps.locations import Quantity
from inverter_agent._drivers.maps.outputs import Setpoint
from inverter_agent._drivers.maps.reader import read_map
from inverter_agent._drivers.maps.registers import RegisterMap
from shared._errors import InputError
from tests.feeder_lab.support import wait_for
from tests.inverter_agent.modbus_server import Registers
from tests.inverter_agent.operator_stub import OperatorStub
from tests.inverter_agent.support import MAPS, command_json, rule

WORKED = MAPS / "modbus.yaml"
TEXT = WORKED.read_text()


@pytest.fixture
def rig():
    """What the worked map describes: 6 kW at 234.6 V, and a load of 70 kW and 500 var."""
    floats = struct.unpack(">6H", struct.pack(">3f", 6000, -250, 234.6))
    inputs = dict(enumerate(floats)) | {10: 0xEE90, 11: 0xFFFE, 12: 0xFE0C, 13: 0xFFFF}
    return Registers(input=inputs, holding={0: 0, 1: 0}, coil={0: 0}, discrete={0: 1})


@pytest.fixture
def edited(tmp_path):
    def write(old, new):
        assert old in TEXT
        (tmp_path / "map.yaml").write_text(TEXT.replace(old, new))
        return tmp_path / "map.yaml"

    return write


def test_the_voltage_is_the_mean_of_all_mapped_phases_or_none(rig, edited, connect):
    more = "  voltage_l2_v: {address: 20, type: uint16, scale: 0.1}\n"
    more += "  voltage_l3_v: {address: 21, type: uint16, scale: 0.1, invalid: 0xFFFF}\n"
    rig.tables["holding"].update({20: 2300, 21: 2323})
    driver = connect(rig, "modbus", map_file=edited("  voltage_v:", f"{more}  voltage_v:"))
    phases = attrgetter("lowest_voltage_pu", "voltage_pu", "highest_voltage_pu")
    assert phases(driver.read()) == pytest.approx((1.0, 1.01, 1.02))
    rig.tables["holding"][21] = 0xFFFF
    assert phases(driver.read()) == pytest.approx((1.0, None, 1.02))
    with pytest.raises(InputError, match="give the first as voltage_v"):
        read_map(edited("  voltage_v:", f"{more}  voltage_pu:"), RegisterMap)


@pytest.mark.slow
def test_probe_through_the_worked_map(rig, serve):
    report = command_json("probe", serve(rig).address, driver="modbus", map_file=WORKED)
    expected = {"active_kw": 6, "reactive_kvar": -0.25, "voltage_pu": 1.02, "rating_kva": 10}
    expected |= {"load_kw": 70, "load_kvar": 0.5, "setpoint": "holding register 0, int16"}
    assert {name: report[name] for name in expected} == pytest.approx(expected)
    assert [(r.function, r.address, r.count) for r in rig.requests] == [
        (2, 0, 1),
        (4, 0, 6),
        (4, 10, 4),
    ]


@pytest.mark.slow
def test_an_agent_controls_the_rig_through_a_released_map_and_hands_it_back(
    rig, serve, closes, run_agent
):
    operator = closes(OperatorStub())
    operator.rule, operator.signals = rule(operator.now()), {"flow:trunk": -500}
    agent = run_agent(
        driver="modbus",
        map_file=Path(__file__).parents[1] / "fixtures" / "modbus-map-0.1.0.yaml",
        device=serve(rig).address,
        operator_url=operator.url,
        period_s=0.1,
        ramp_percent_per_s=0,
    )
    holding, coil = rig.tables["holding"], rig.tables["coil"]
    wait_for(lambda: (holding[0], coil[0]) == (0x10000 - 300, 1))
    agent.terminate()
    assert agent.wait() == 0
    assert (holding[0], coil[0]) == (0, 0)


def test_a_restarted_model_gets_its_setpoint_again(rig, connect):
    driver = connect(rig, "modbus", map_file=WORKED)
    assert driver.write(1.239) == pytest.approx(1.23)
    driver.hold()
    assert rig.writes() == [(0, 123), (1, 1), (0, 1), (1, 2)]
    rig.tables["holding"][0] = rig.tables["coil"][0] = 0
    driver.hold()
    assert (rig.tables["holding"], rig.tables["coil"]) == ({0: 123, 1: 3}, {0: 1})


def test_registers_that_can_only_be_written(rig, connect):
    rig.before = lambda request: 2 if request.function in (1, 3) else None
    connect(rig, "modbus", map_file=WORKED).write(1.0)
    assert (rig.tables["holding"][0], rig.tables["coil"][0]) == (100, 1)


def test_a_stopped_model_is_idle_and_a_wrong_address_is_named(rig, connect, edited):
    rig.tables["discrete"][0] = 0
    assert connect(rig, "modbus", map_file=WORKED).read().idle == "not running"
    with pytest.raises(DeviceError, match=r"voltage_v: .*illegal address"):
        connect(rig, "modbus", map_file=edited("address: 4,", "address: 40,")).read()


def test_addresses_from_one_and_a_second_unit(connect, tmp_path):
    (tmp_path / "map.json").write_text(
        '{"unit": 3, "first_address": 1, "measurements": {'
        '"pv_kw": {"address": "0x10", "type": "uint16"},'
        '"net_kw": {"address": "016", "type": "int16", "unit": 4}}}'
    )
    units = {3: Registers(holding={15: 7}), 4: Registers(holding={15: 0xFFFE})}
    measured = connect(units, "modbus", map_file=tmp_path / "map.json").read()
    assert (measured.pv_kw, measured.net_kw) == (7, -2)


@pytest.mark.parametrize(
    ("layout", "words", "value"),
    [
        ({"type": "uint32"}, [0x0102, 0x0304], 0x01020304),
        ({"type": "uint32", "word_order": "low-first"}, [0x0102, 0x0304], 0x03040102),
        ({"type": "uint32", "byte_order": "low-first"}, [0x0102, 0x0304], 0x02010403),
        ({"type": "float64", "scale": 2, "sign": -1}, [0x3FF8, 0, 0, 0], -3),
        ({"type": "float32"}, [0x7FC0, 0], None),
        ({"type": "int16", "invalid": "0x8000"}, [0x8000], None),
        ({"type": "int16", "invalid": -1}, [0xFFFF], None),
    ],
)
def test_decoding(layout, words, value):
    assert Quantity(address=0, **layout).value(words) == value


@given(
    st.floats(-1e4, 1e4),
    st.sampled_from(["int16", "int32", "int64"]),
    st.sampled_from([1e-3, 0.1, 1]),
    st.sampled_from([1, -1]),
    st.sampled_from(["high-first", "low-first"]),
)
def test_a_setpoint_never_wraps_or_grows(q_kvar, kind, scale, sign, order):
    setpoint = Setpoint(address=0, type=kind, scale=scale, sign=sign, word_order=order)
    applied = setpoint.kvar(setpoint.words(q_kvar, setpoint.factor, 1), setpoint.factor, 1)
    assert applied * q_kvar >= 0
    assert min(abs(q_kvar) - scale, 32767 * scale) <= abs(applied) <= abs(q_kvar) + 1e-6


@given(
    st.floats(-20, 20),
    st.floats(-1, 20),
    st.sampled_from([("int16", 1e-2), ("int16", 1e-4), ("float32", 1)]),
    st.sampled_from([1, -1]),
)
def test_a_power_factor_never_gives_more_than_is_asked(q_kvar, pv_kw, layout, sign):
    kind, scale = layout
    setpoint = Setpoint(address=0, type=kind, scale=scale, sign=sign, quantity="power-factor")
    words = setpoint.words(q_kvar, setpoint.factor, pv_kw)
    applied = setpoint.kvar(words, setpoint.factor, pv_kw)
    assert 0.7999 < abs(setpoint.decode(words) * scale) <= 1
    assert applied * q_kvar >= 0
    wanted, step = min(abs(q_kvar), 0.75 * max(pv_kw, 0)), {1e-2: 3, 1e-4: 0.3, 1: 0.02}[scale]
    assert wanted - step <= abs(applied) <= wanted + 0.01


@pytest.mark.parametrize(
    "data",
    [
        TEXT.encode("utf-8-sig"),
        TEXT.replace("\n", "\r\n").encode("utf-16"),
        f"# Prüfstand\n{TEXT}".encode("cp1252"),
        TEXT.replace("scale: 0.001", "scale: 1e-3").replace("float32", "FLOAT32").encode(),
        TEXT.replace("pv_kw: {", "pv_kw: &watts {")
        .replace("q_kvar: {table: input,", "q_kvar: {<<: *watts,")
        .encode(),
        json.dumps(yaml.safe_load(TEXT), indent="\t").encode(),
        TEXT.replace(": ", ":\N{NO-BREAK SPACE}").encode(),
    ],
    ids=["bom", "utf-16", "code page", "spelling", "merge key", "json with tabs", "web page"],
)
def test_a_map_as_editors_save_it(tmp_path, data):
    (tmp_path / "map").write_bytes(data)
    assert read_map(tmp_path / "map", RegisterMap) == read_map(WORKED, RegisterMap)


def test_text_is_kept_or_refused_but_never_garbled(tmp_path):
    name, path = "Prüfstand \N{SUN WITH FACE}", tmp_path / "map"
    path.write_text(json.dumps(yaml.safe_load(TEXT) | {"model": name}))
    assert read_map(path, RegisterMap).model == name
    path.write_text(TEXT.replace("Example rig", "Prüfstand"), encoding="cp1252")
    with pytest.raises(InputError, match="line 3: this is not UTF-8"):
        read_map(path, RegisterMap)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("scale: 0.01", "scael: 0.01", "setpoint.scael: is not a known name. Did you mean scale?"),
        ("max_absorb_kvar", "max_absorb", "limits.max_absorb: is not a known name"),
        ("scale: 0.01", "scale: 0,01", "line 22: write ,01 with a decimal point"),
        ("scale: 0.01", "scale: 0", "setpoint.scale: Input should be greater than 0"),
        ("scale: 0.01", "scale: ", "setpoint.scale: Input should be a valid number"),
        ("sign: -1", "sign: 2", "measurements.load_kw.sign: must be 1 or -1"),
        (", type: int16", "", "setpoint.type: is missing"),
        ("type: int16", "type: uint16", "setpoint.type: Input should be 'int16'"),
        ("setpoint: {table: holding", "setpoint: {table: input", "setpoint.table"),
        ("address: 2,", "address: 1,", "pv_kw and q_kvar overlap"),
        ("holding, address: 1}", "holding, address: 0}", "setpoint and heartbeat overlap"),
        ("address: 4,", "address: 400001,", "voltage_v: address 400001 is outside the table"),
        ("first_address: 0", "first_address: 1", "pv_kw: address 0 is outside the table"),
        ("q_kvar", "pv_kw", "line 13: duplicate key 'pv_kw'"),
        ("load_kvar", "net_kvar", "not as both"),
        ("{table: coil, address: 0}", "7", "enable: must hold names and values"),
        ("  pv_kw", "\tpv_kw", "Indent with spaces"),
        ("format_version: 2", "format_version: 3", "it has format '3'"),
        ("unit: 1", "extends: ../modbus", "extends must be one of huawei-sun2000"),
        ("unit: 1", "set_up: {address: 9, value: 1}", "set_up: must be a list"),
        ("unit: 1", "set_up: [{address: 9, valeu: 1}]", "set_up.0.valeu: is not a known name. Did"),
        ("unit: 1", "set_up: [{address: 9, value: 0.5}]", "set_up.0: 0.5 does not fit uint16"),
        ("unit: 1", "commit: {address: 9, value: -1}", "commit: -1 does not fit uint16"),
        ("unit: 1", "commit: {address: 0, value: 1}", "setpoint and commit overlap"),
        ("address: 4,", "address: 4, scale_factor: 400,", "too far away"),
        ("address: 4,", "address: 4, scale_factor: 5,", "voltage_v and voltage_v.scale_factor"),
        ("scale: 0.01", "quantity: power-factor", "needs a scale of 0.01 or less"),
        ("scale: 0.01", "refresh_s: 60, flash_interval_s: 60", "would wear the flash"),
        ("  q_kvar", "  rating_kva", "not in both"),
        (TEXT, "", "it must be YAML or JSON"),
        (TEXT, "a: &a [*a]", "unknown YAML alias *a"),
        (TEXT, "[" * 600, "nested too deeply"),
    ],
    ids=lambda text: text[:16],
)
def test_a_fault_in_a_map_is_named(edited, old, new, message):
    with pytest.raises(InputError) as error:
        read_map(edited(old, new), RegisterMap)
    assert message in str(error.value)
