"""Discovery, measurements and setpoints, over real sockets and a serial line."""

import json
import random

import pytest

from inverter_agent import DeviceError, DriverConfig
from inverter_agent._drivers.modbus.address import SerialAddress, TcpAddress, parse_address
from inverter_agent._drivers.sunspec.driver import SunSpecDriver
from inverter_agent._drivers.sunspec.points import MODELS
from inverter_agent._settings import DeviceSettings
from inverter_agent._setup.probe import probe
from shared._errors import InputError
from tests.inverter_agent import sunspec_devices as sunspec
from tests.inverter_agent.modbus_server import SerialServer
from tests.inverter_agent.sunspec_devices import Device, dump, newer_inverter, older_inverter


def probed(server, **settings):
    return probe(DeviceSettings(device=server.address, device_timeout_s=60, **settings))


@pytest.mark.parametrize("model_id", MODELS)
def test_points_match_the_published_models(model_id):
    published = sunspec.definition(model_id)
    by_offset = {point["offset"]: point for point in published.values()}
    for name, point in MODELS[model_id].items():
        theirs = published.get(name) or by_offset[point.offset]
        assert theirs["name"].replace("PhVph", "PPVph") == name.replace("PhVph", "PPVph")
        assert (point.offset, point.end - point.offset) == (theirs["offset"], theirs["size"])
        assert (point.type, point.scale_factor) == (theirs["type"], theirs.get("sf"))


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        (
            "sma_sunnyboy36_day",
            {"active_kw": 3.68, "reactive_kvar": 0.08, "voltage_v": 244.0, "rating_kva": 3.68}
            | {"manufacturer": "SMA", "max_absorb_kvar": 1.84, "reversion_timer": False}
            | {"setpoint": "model 123, VArWMaxPct in percent of WMax", "asleep": False},
        ),
        (
            "sma_sunnyboy36_night",
            {"asleep": True, "active_kw": None, "reactive_kvar": None, "voltage_v": None},
        ),
        (
            "solaredge_se17k",
            {"active_kw": 0.865, "reactive_kvar": -0.264, "voltage_v": 228.8}
            | {"manufacturer": "SolarEdge", "rating_kva": None, "controllable": False},
        ),
        (
            "emulated_der_700_series",
            {"active_kw": 9.8, "reactive_kvar": 0.2, "voltage_v": 277.3, "rating_kva": 10}
            | {"max_inject_kvar": 4.4, "max_absorb_kvar": 4.4, "controllable": True},
        ),
    ],
)
def test_dumps_probe_to_their_known_values(reference_data, serve, name, expected):
    device = dump(reference_data, name)
    report = probed(serve({126: device}))
    assert {key: report[key] for key in expected} == pytest.approx(expected)
    assert report["unit"] == 126
    assert device.writes() == []


def test_setpoint_on_the_sma_dump(reference_data, connect):
    device = dump(reference_data, "sma_sunnyboy36_day")
    driver = connect(device)
    driver.read()
    assert driver.write(-0.92) == pytest.approx(-0.92)
    assert device.writes()[-2:] == [(40358, 0xF63C), (40365, 1)]


@pytest.mark.parametrize(
    "model",
    [
        *[(id_, sunspec.model_103(VAr=-25, VAr_SF=1)[1]) for id_ in (101, 102, 103)],
        *[(id_, {"W": 6000, "VAr": -250, "PhVphA": 230, "St": 4}) for id_ in (111, 112, 113)],
        sunspec.model_701(Var=-250),
    ],
    ids=lambda model: str(model[0]),
)
def test_every_inverter_model_is_measured(connect, model):
    measured = connect(Device(sunspec.common(), model, sunspec.model_702())).read()
    assert (measured.pv_kw, measured.q_kvar, measured.voltage_pu) == (6.0, -0.25, 1.0)
    assert measured.limits.var_range_kvar(6.0) == (-4.0, 5.0)


@pytest.mark.parametrize("model_id", [201, 202, 203, 204, 211, 212, 213, 214])
def test_every_meter_model_is_measured(connect, model_id):
    values = sunspec.model_203()[1] if model_id < 210 else {"W": -4500, "VAR": 300}
    driver = connect(older_inverter(sunspec.common(Mn="Meter"), (model_id, values)), meter_unit=1)
    measured = driver.read()
    assert (measured.net_kw, measured.net_kvar) == (-4.5, 0.3)
    assert driver.describe().manufacturer == "Maker"


def test_a_meter_can_be_probed_on_its_own(serve):
    report = probed(serve(Device(sunspec.common(), sunspec.model_203())))
    assert (report["state"], report["active_kw"], report["voltage_v"]) == ("meter only", -4.5, 230)


def test_a_dead_meter_leaves_the_inverter_readable(connect):
    measured = connect(older_inverter(), meter_unit=240).read()
    assert (measured.pv_kw, measured.net_kw) == (6.0, None)
    assert "unit 240" in measured.meter_problem


@pytest.mark.parametrize("base", [0, 40000, 50000])
def test_each_base_address_is_found(serve, base):
    assert probed(serve(older_inverter(base=base)))["base_address"] == base


@pytest.mark.parametrize(
    ("changes", "state"),
    [
        ({"W_SF": None}, "bad readings"),
        ({"W": 0, "PhVphA": 0}, "bad readings"),
        ({"W": None, "PhVphA": None, "St": None}, "asleep"),
    ],
)
def test_blank_frames_give_no_power(serve, changes, state):
    report = probed(serve(Device(sunspec.common(), sunspec.model_103(**changes))))
    assert (report["state"], report["active_kw"]) == (state, None)


def test_a_large_three_wire_inverter(serve):
    values = {"W": 14100, "W_SF": 1, "PhVphA": None, "PPVphAB": 8080, "PPVphBC": 8080}
    rated = {"WRtg": 17500, "WRtg_SF": 1, "VARtg": 18500, "VARtg_SF": 1}
    rated |= {"VArRtgQ1": 17500, "VArRtgQ4": -17500, "VArRtg_SF": 1}
    models = sunspec.model_103(**values), (120, rated), (121, {"VRef": 800, "VRef_SF": 0})
    report = probed(serve(Device(sunspec.common(), *models)))
    expected = {"active_kw": 141, "voltage_v": 808, "voltage_pu": 1.01, "rating_kva": 185}
    assert {key: report[key] for key in expected} == pytest.approx(expected)
    assert report["max_absorb_kvar"] == 175


@pytest.mark.slow
def test_any_register_contents_give_a_report(serve):
    choose = random.Random(0).choice
    families = [(103, 120, 121, 122, 123, 203), (701, 702, 704), (113, 702, 123, 213)]
    words = [0, 0, 1, 2, 4, 10, 230, 5000, 0x7F80, 0x7FFF, 0x8000, 0xFFF6, 0xFFFE, 0xFFFF]
    server = serve({})
    for _ in range(150):
        device = server.units[1] = Device(*[(id_, {}) for id_ in (1, *choose(families))])
        headers = {at for at, name in device.point_starts().items() if name in ("ID", "L")}
        for address in list(device.tables["holding"])[2:-2]:
            if address not in headers:
                device.tables["holding"][address] = choose(words)
        report = probed(server, unit=1)
        assert report["state"] != "no measurements", report["warnings"]
        assert json.loads(json.dumps(report, allow_nan=False)) == report


@pytest.mark.parametrize(
    ("volts", "nominal_v", "per_unit"),
    [
        ({"PhVphA": 240, "PhVphB": 230, "PhVphC": 226.9}, 230, 1.01),
        ({"PhVphA": 212, "PhVphB": 212, "PhVphC": 213.4}, 400, 0.92),
        ({"PhVphA": 234.6, "PhVphB": 0, "PhVphC": 0}, 230, 1.02),
        ({"PhVphA": 122, "PhVphB": 122.8}, 240, 1.02),
        ({"PhVphA": 120, "PhVphB": 120.2}, 208, 1.0),
        ({"PPVphAB": 244.8}, 120, 1.02),
        ({"PPVphAB": 470, "PPVphBC": 480, "PPVphCA": 489.3}, 277, 1.0),
    ],
)
def test_the_voltage_is_the_phases_mean_on_the_right_base(connect, volts, nominal_v, per_unit):
    raw = {"PhVphA": None} | {name: round(10 * value) for name, value in volts.items()}
    device = Device(sunspec.common(), sunspec.model_103(**raw))
    measured = connect(device, nominal_voltage_v=nominal_v).read()
    assert measured.voltage_pu == pytest.approx(per_unit, abs=2e-4)


def test_a_line_voltage_nominal_gives_the_same_per_unit(connect):
    assert connect(older_inverter(), nominal_voltage_v=400).read().voltage_pu == pytest.approx(
        0.996, abs=1e-3
    )


@pytest.mark.parametrize(
    ("point", "mode", "raw"),
    [("VArWMaxPct", 1, -2500), ("VArMaxPct", 2, -5000), ("VArAvalPct", 3, -5000)],
)
def test_123_is_set_in_whichever_mode_it_offers(connect, point, mode, raw):
    device = older_inverter(**{"VArWMaxPct": None} | {point: 0})
    driver = connect(device)
    driver.read()
    assert driver.write(-2.0) == pytest.approx(-2.0)
    assert device.written_points() == ["VArPct_RvrtTms", "VArPct_Mod", point, "VArPct_Ena"]
    assert [device.get(123, name) for name in device.written_points()] == [120, mode, raw, 1]
    driver.release()
    assert (device.get(123, "VArPct_Ena"), device.get(123, point)) == (0, 0)


@pytest.mark.parametrize(
    ("mode", "point", "raw"),
    [
        (4, "VarSet", 2000),
        (3, "VarSetPct", 200),
        (1, "VarSetPct", 400),
        (0, "VarSetPct", 250),
        (2, "VarSetPct", 400),
    ],
)
def test_704_is_set_in_whichever_mode_it_accepts(connect, mode, point, raw):
    device = newer_inverter(VarSetMod=mode if mode in (0, 2) else 0)
    selector = device.address(704, "VarSetMod")
    device.before = lambda r: 3 if r.address == selector and r.words not in (None, (mode,)) else 0
    driver = connect(device)
    driver.read()
    assert driver.write(2.0) == pytest.approx(2.0)
    assert (device.get(704, "VarSetMod"), device.get(704, point)) == (mode, raw)
    assert device.written_points()[-1] == "VarSetEna"
    reversion = [device.get(704, name) for name in ("VarSetRvrtTms", "VarSetRvrt", "VarSetEnaRvrt")]
    assert reversion == [120, 0, 0]


def test_rounding_never_passes_the_setpoint(connect):
    driver = connect(older_inverter(VArPct_SF=0))
    assert [driver.write(q) for q in (3.999, -3.999)] == pytest.approx([3.92, -3.92])


def test_probe_names_what_is_missing_or_in_the_way(serve):
    report = probed(serve(older_inverter(VArPct_RvrtTms=None, OutPFSet_Ena=1)))
    assert not report["reversion_timer"]
    assert "fixed power factor" in report["warnings"][0]
    assert "no reversion timer" in report["warnings"][1]


def test_a_device_that_refuses_writes_gets_a_hint_and_is_taken_once_it_allows(connect):
    device = older_inverter()
    device.before = lambda request: request.words and 4
    driver = connect(device)
    for _ in range(5):
        with pytest.raises(DeviceError, match="control over Modbus switched on"):
            driver.write(1.0)
    device.before = device.refuse_unimplemented
    assert driver.write(1.0) == 1.0
    assert device.get(123, "VArPct_RvrtTms") == 120


def test_a_device_without_single_register_writes(connect):
    device = older_inverter()
    device.before = lambda request: 1 if request.function == 6 else None
    connect(device).write(2.0)
    assert (device.get(123, "VArWMaxPct"), device.get(123, "VArPct_Ena")) == (2500, 1)


@pytest.mark.parametrize("transport", ["serial", "gateway"])
def test_rtu(closes, serve, transport):
    units = {7: newer_inverter(), 8: Device(sunspec.common(), sunspec.model_203())}
    if transport == "serial":
        address = f"{closes(SerialServer(units)).address}?baud=115200"
    else:
        address = f"{serve(units, rtu_framing=True).address}?framing=rtu"
    driver = closes(SunSpecDriver(DriverConfig(device=address, unit=7, meter_unit=8, timeout_s=60)))
    measured = driver.read()
    assert (measured.pv_kw, measured.net_kw) == (6.0, -4.5)
    driver.write(-1.5)
    assert (units[7].get(704, "VarSet"), units[7].get(704, "VarSetEna")) == (-1500, 1)


def test_addresses():
    assert parse_address(" tcp://inverter.example ") == TcpAddress("inverter.example", 502)
    assert parse_address("[::1]:1502") == TcpAddress("::1", 1502)
    assert parse_address("COM3?baud=19200&parity=e") == SerialAddress("COM3", 19200, "E")


@pytest.mark.parametrize("text", ["", "a:b", "a:0", "a:70000", "http://a", "/dev/x?speed=1", "a b"])
def test_bad_addresses_are_named(text):
    with pytest.raises(InputError, match=r"address|option"):
        parse_address(text)
