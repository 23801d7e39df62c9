"""SunSpec devices that would give a wrong number, if they were believed."""

import struct
import threading

import pytest

from inverter_agent import DeviceError
from inverter_agent._drivers.modbus import link
from inverter_agent._settings import DeviceSettings
from inverter_agent._setup.commission import commission
from inverter_agent._site import Site
from shared._clock import SystemClock
from tests.inverter_agent import sunspec_devices as sunspec
from tests.inverter_agent.drivers.test_field_faults import check, wired_site
from tests.inverter_agent.drivers.test_sunspec import probed
from tests.inverter_agent.installation import Installation, Inverter
from tests.inverter_agent.sunspec_devices import Device, newer_inverter, older_inverter
from tests.inverter_agent.support import SteppedClock


def test_a_sag_does_not_change_the_voltage_base(connect):
    device = Device(sunspec.common(), sunspec.model_103())
    driver = connect(device, nominal_voltage_v=230)
    for volts in (170, 230, 170, 133):
        device.set(103, PhVphA=10 * volts)
        assert driver.read().voltage_pu == pytest.approx(volts / 230)
    assert driver.describe().details["voltage_base"] == "230 V to neutral"


def test_there_is_no_control_until_a_voltage_fits_a_base(closes, tmp_path):
    site = closes(Installation(Inverter(123), tmp_path, nominal_voltage_v=400))
    site.supply_pu = (0.74,) * 3
    tick = site.tick()
    assert (tick.voltage_pu, tick.lowest_phase_pu, site.inverter.writes()) == (None, None, [])
    assert "--nominal-voltage-v" in tick.reason
    site.supply_pu = (1.0,) * 3
    assert site.tick().mode == "rule"
    site.supply_pu = (0.74,) * 3
    assert site.tick().voltage_pu == pytest.approx(0.74, abs=0.01)


@pytest.mark.parametrize("control", [704, 123])
def test_the_highest_and_lowest_phase_reach_the_guard_and_telemetry(closes, tmp_path, control):
    site = closes(Installation(Inverter(control), tmp_path))
    site.supply_pu = (258 / 230, 222 / 230, 222 / 230)
    site.tick()
    row = site.operator.rows["telemetry"][-1]
    reported = [row[name] for name in ("voltage_pu", "highest_phase_pu", "lowest_phase_pu")]
    assert reported == pytest.approx([1.017, 1.122, 0.965], abs=0.002)
    assert (row["guard"], site.inverter.setpoint_kvar() < 0) == ("high", True)


def derated_inverter():
    """Its percentages refer to a WMax of 4 kW, and not to the nameplate's 8."""
    settings = sunspec.model_121(WMax=4000, WMax_SF=0)
    ratings = sunspec.common(), sunspec.model_103(W=3000), sunspec.model_120()
    return Device(*ratings, sunspec.model_123(), settings)


@pytest.mark.parametrize("code", [6, 4])
def test_a_failure_of_any_one_request_gives_no_wrong_percentage(connect, monkeypatch, code):
    monkeypatch.setattr(link, "_BUSY_WAITS_S", ())
    monkeypatch.setattr("time.sleep", lambda _: None)
    for failing in range(1, 25):
        device = derated_inverter()
        device.before = lambda _, d=device, n=failing: code if len(d.requests) == n else None
        driver = connect(device)
        try:
            driver.read()
            driver.write(2.0)
        except DeviceError:
            assert device.get(123, "VArWMaxPct") in (0, 5000)
            driver.write(2.0)
        assert device.get(123, "VArWMaxPct") == 5000


def test_a_setting_that_turns_blank_does_not_give_way_to_the_nameplate(connect):
    device, clock = derated_inverter(), SteppedClock()
    driver = connect(device, clock=clock)
    driver.read()
    device.set(121, WMax=0xFFFF)
    clock.seconds += 3600
    driver.read()
    driver.write(2.0)
    assert device.get(123, "VArWMaxPct") == 5000


def test_a_chain_whose_end_always_fails_is_whole(connect):
    device = older_inverter(end=())
    device.before = lambda request: None if request.address in device.tables["holding"] else 4
    assert connect(device).write(2.0) == 2.0


def swapped(value):
    data = struct.pack(">f", value)
    return struct.unpack(">f", data[2:] + data[:2])[0]


SOUND_FLOATS = {"W": 9800, "VAr": 0, "PhVphA": 230, "St": 4}
SWAPPED_FLOATS = SOUND_FLOATS | {"W": swapped(9800), "PhVphA": swapped(230)}


@pytest.mark.parametrize(
    ("floats", "integer_watts", "used"),
    [(SWAPPED_FLOATS, 9800, 103), (SOUND_FLOATS | {"W": 0}, 9800, 103), (SOUND_FLOATS, 0, 113)],
)
def test_of_models_that_disagree_the_plausible_one_is_used(serve, floats, integer_watts, used):
    models = sunspec.model_103(W=integer_watts), (113, floats), sunspec.model_120()
    report = probed(serve(Device(sunspec.common(), *models, sunspec.model_121())))
    assert (report["active_kw"], report["voltage_pu"]) == (9.8, 1.0)
    assert f"models 113 and 103 disagree, so {used} is used" in report["warnings"]


def test_swapped_words_with_no_other_model_are_no_reading(serve):
    report = probed(serve(Device(sunspec.common(), (113, SWAPPED_FLOATS))))
    assert (report["state"], report["active_kw"]) == ("bad readings", None)


def test_the_user_chooses_among_meters_and_probe_lists_them(serve):
    production = sunspec.common(Md="Production"), sunspec.model_203(W=-6000)
    server = serve(older_inverter(*production, sunspec.common(Md="Grid"), sunspec.model_203()))
    report = probed(server, meter_unit=1)
    listed = [(meter["number"], meter["name"], meter["active_kw"]) for meter in report["meters"]]
    assert listed == [(1, "Maker Production 42", -6.0), (2, "Maker Grid 42", -4.5)]
    assert any("--meter-number" in warning for warning in report["warnings"])
    assert probed(server, meter_number=2)["load_kw"] == 1.5
    assert "no meter number 3" in probed(server, meter_number=3)["warnings"][-1]


def commissioned(connect, device):
    site = Site(connect(device), DeviceSettings(device="unused"))
    return commission(site, SystemClock(), 10, 0, threading.Event())


@pytest.mark.parametrize(("volts_per_kvar", "passed"), [(0, True), (-1, False), (1, True)])
def test_only_the_voltage_proves_the_direction(connect, volts_per_kvar, passed):
    device = newer_inverter()

    def settle(request):
        var = device.get(704, "VarSet") * device.get(704, "VarSetEna")
        device.set(701, Var=var, LNV=2300 + volts_per_kvar * var // 100)

    device.after = settle
    result = commissioned(connect, device)
    says_how = any("not proven" in text and "--step-percent" in text for text in result.warnings)
    assert (result.passed, result.direction_proven) == (passed, bool(volts_per_kvar))
    assert says_how != result.direction_proven


def test_commission_does_not_step_into_a_bad_voltage(connect):
    device = newer_inverter()
    device.set(701, LNV=2576)
    with pytest.raises(DeviceError, match=r"1\.120 pu"):
        commissioned(connect, device)
    assert device.writes() == []


def test_commission_does_not_call_a_meter_reversed_for_a_second_generator(connect):
    units = wired_site()
    settle = units[1].after
    units[1].after = lambda request: (settle(request), units[2].set(203, W=-9000))
    result = check(connect, units)
    assert (result.passed, result.meter_sign) == (True, "normal")
