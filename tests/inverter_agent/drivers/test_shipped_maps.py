"""The makers' maps, on a real capture and on devices scripted from the same sources as the maps."""

import json
import struct

import pytest

from inverter_agent._drivers.maps.shipped import SHIPPED
from inverter_agent._settings import DeviceSettings
from inverter_agent._setup.probe import probe
from shared._errors import InputError
from tests.inverter_agent.drivers.test_map_writes import Run, signed
from tests.inverter_agent.modbus_server import Registers
from tests.inverter_agent.support import MAPS, command_json


def huawei(mode=0):
    """11 kVA, giving 6 kW at 229, 230 and 234 V. Its last command sets its mode."""
    words = dict(enumerate([0, 11000, 0, 6600, 0xFFFF, 0x10000 - 6000], 30077))
    words |= dict.fromkeys(range(32064, 32090), 0) | dict.fromkeys(range(35304, 35308), 0)
    words |= {32066: 2315, 32069: 2290, 32070: 2300, 32071: 2340, 32081: 6000, 32089: 0x200}
    device = Registers(holding=words | {35304: mode, 40122: 950, 40123: 0})
    words = device.tables["holding"]

    def act(request):
        if request.words:
            words[35304] = {40122: 0, 40123: 2}[request.address]
            var = 11 * signed(words[40123]) if words[35304] else 0
            words[32082], words[32083] = struct.unpack(">HH", struct.pack(">i", var))
            words[32069] = 2290 + var // 100

    device.before = lambda request: request.address == 35304 and request.count < 3 and 2
    device.after = act
    return device


def solaredge():
    """6 kW at 230 V, on its own Q(U) curve."""
    words = dict.fromkeys(range(40071, 40109), 0) | dict.fromkeys(range(40079, 40082), 2300)
    words |= {40076: 2357, 40082: 0xFFFF, 40083: 6000, 40107: 4, 0xF002: 0, 0xF003: 0x3F80}
    return Registers(holding=words | {0xF100: 0, 0xF104: 3, 0xF105: 0, 0xF142: 0, 0xF143: 0})


@pytest.fixture
def run(serve, closes, tmp_path):
    def start(driver, device, **settings):
        address = f"{serve(device).address}?connect_pause_s=0.001&request_gap_s=0.001"
        usual = {"driver": driver, "unit": 1, "nominal_voltage_v": 230, "commissioned": True}
        return Run(tmp_path, address, closes, **usual | settings).start()

    return start


def test_a_real_solaredge_capture_is_read(reference_data, serve):
    dump = json.loads((reference_data / "sunspec" / "solaredge_se17k.json").read_text())
    device = Registers(holding={int(address): word for address, word in dump["holding"].items()})
    address = serve(device).address
    report = probe(DeviceSettings(device=address, driver="solaredge", device_timeout_s=60))
    expected = {"active_kw": 0.865, "reactive_kvar": -0.264, "voltage_v": 228.8, "state": "running"}
    assert {name: report[name] for name in expected} == pytest.approx(expected)
    assert device.writes() == []


def test_solaredge_is_committed_only_at_take_over_and_hand_back(run):
    device = solaredge()
    found, agent = (
        dict(device.tables["holding"]),
        run("solaredge", device, rating_kva=10, ramp_percent_per_s=0),
    )
    assert [agent.tick(q).setpoint_kvar for q in (-4.5, 6)] == pytest.approx([-4.5, 4.5])
    agent.site.release()
    assert device.writes() == [
        *[(0xF142, 1, 0), (0xF104, 4, 0), (0xF100, 1)],
        *[(0xF002, 0xCCCD, 0xBF4C), (0xF002, 0xCCCD, 0x3F4C), (0xF002, 0, 0x3F80)],
        *[(0xF104, 3, 0), (0xF142, 0, 0), (0xF100, 1)],
    ]
    assert device.tables["holding"] == found | {0xF100: 1}


@pytest.mark.parametrize("enabled", [0, 1])
def test_the_fallback_gives_way_to_a_solaredge_curve_that_was_on(run, enabled):
    device = solaredge()
    words = device.tables["holding"]
    words[0xF142] = enabled
    agent = run("solaredge", device, rating_kva=10)
    agent.tick(2)
    for _ in range(2):
        assert agent.tick(2, stopped=True).setpoint_kvar == (None if enabled else 0)
        assert words[0xF104] == (3 if enabled else 4)


def test_huawei_takes_a_share_of_its_own_rating_and_gets_its_mode_back(run):
    device = huawei()
    agent = run("huawei-sun2000", device, rating_kva=9)
    tick = agent.tick(-2.2)
    assert (tick.setpoint_kvar, tick.q_min_kvar, tick.q_max_kvar) == pytest.approx((-2.2, -6, 6.6))
    assert (tick.lowest_phase_pu, tick.highest_phase_pu) == pytest.approx((229 / 230, 234 / 230))
    assert agent.tick(1).q_kvar == pytest.approx(-2.2)
    assert agent.start().tick(1.1).mode == "rule"
    agent.site.release()
    assert device.writes() == [(40123, 0x10000 - 200), (40123, 100), (40123, 0), (40122, 950)]
    assert device.tables["holding"][35304] == 0


@pytest.mark.parametrize("is_lost", [False, True])
def test_a_huawei_on_its_own_curve_is_left_alone(run, tmp_path, is_lost):
    device = huawei(mode=3)
    device.tables["holding"][40123] = 100
    if is_lost:
        (tmp_path / "record").write_text("{")
    tick = run("huawei-sun2000", device).tick(2)
    assert "must be set to a fixed power factor, but register 35304 holds 3" in tick.reason
    assert device.writes() == []


@pytest.mark.parametrize(
    ("name", "make", "volts"),
    [
        ("solaredge", solaredge, 230),
        ("solaredge-1ph", solaredge, 235.7),
        ("huawei-sun2000", huawei, 231),
        ("huawei-sun2000-1ph", huawei, 231.5),
    ],
)
def test_an_unconfirmed_sign_is_only_watched_until_it_is_commissioned(run, name, make, volts):
    device = make()
    tick = run(name, device, commissioned=False).tick(2)
    assert (tick.mode, tick.setpoint_kvar, tick.pv_kw) == ("fallback", None, 6)
    assert tick.voltage_pu == pytest.approx(volts / 230)
    assert "set --commissioned" in tick.reason
    assert device.writes() == []
    assert "No physical device was tried" in SHIPPED[name].read_text()


@pytest.mark.slow
def test_commissioning_needs_no_flag_and_is_not_held_up_by_flash(serve):
    device = huawei()
    settings = {"driver": "huawei-sun2000", "nominal_voltage_v": 230, "device_timeout_s": 60}
    report = command_json("commission", serve({0: device}).address, "--settle-s", 0, **settings)
    assert (report["passed"], report["direction_proven"]) == (True, True)
    assert device.tables["holding"][35304] == 0


def test_a_shipped_map_is_extended_with_a_meter(run):
    device = huawei()
    device.tables["holding"].update({37113: 0, 37114: 4000, 37115: 0, 37116: 0})
    agent = run("modbus", device, map_file=MAPS / "huawei-with-meter.yaml")
    assert agent.tick(0).load_kw == 2
    with pytest.raises(InputError, match="extends: solaredge"):
        run("solaredge", device, map_file=MAPS / "modbus.yaml")
