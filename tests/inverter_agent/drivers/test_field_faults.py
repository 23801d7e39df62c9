"""Faults that other projects have met on real inverters."""

import math
import socket
import threading
from collections import Counter

import pytest

from feeder_lab._sunspec.devices import ControlModel, SunSpecInverter
from feeder_lab._sunspec.server import ModbusServer
from inverter_agent import DeviceError, DriverConfig, InverterLimits
from inverter_agent._drivers.sunspec.driver import SunSpecDriver
from inverter_agent._settings import DeviceSettings
from inverter_agent._setup.commission import commission
from inverter_agent._site import Site
from shared._clock import SystemClock
from tests.feeder_lab.support import wait_for
from tests.inverter_agent import sunspec_devices as sunspec
from tests.inverter_agent.modbus_server import Server
from tests.inverter_agent.sunspec_devices import Device, dump, newer_inverter, older_inverter
from tests.inverter_agent.support import SteppedClock

pytestmark = pytest.mark.slow


def test_a_scale_factor_that_changes_is_not_cached(connect):
    device = older_inverter()
    driver = connect(device)
    device.set(103, W=6000, W_SF=-1)
    assert driver.read().pv_kw == 0.6
    device.set(103, W=610, W_SF=0)
    assert driver.read().pv_kw == 0.61


@pytest.mark.parametrize(("make", "model_id"), [(older_inverter, 103), (newer_inverter, 701)])
def test_rescaling_after_every_request_gives_no_spike(connect, make, model_id):
    device = make()

    def rescale(request):
        exponent = len(device.requests) % 3
        device.set(model_id, W=6000 // 10**exponent, W_SF=exponent)

    device.after = rescale
    driver = connect(device)
    assert {driver.read().pv_kw for _ in range(10)} == {6.0}


@pytest.mark.parametrize(("exponent", "raw"), [(0, 25), (-1, 250), (-2, 2500)])
def test_writes_follow_the_scale_factor(connect, exponent, raw):
    device = older_inverter(VArPct_SF=1)
    driver = connect(device)
    driver.write(0.8)
    device.set(123, VArPct_SF=exponent)
    driver.write(2.0)
    assert device.get(123, "VArWMaxPct") == raw


def test_one_connection_serves_meter_and_control_and_is_retried(serve, connect):
    meter = Device(sunspec.common(), sunspec.model_203())
    server = serve({1: older_inverter(), 2: meter}, one_client=True)
    driver = connect(server, meter=server.address, meter_unit=2)
    with socket.create_connection(("127.0.0.1", server.port)):
        wait_for(lambda: server.connections)
        with pytest.raises(DeviceError, match="only one client"):
            driver.read()
    wait_for(lambda: not server.connections)
    assert driver.read().net_kw == -4.5
    assert driver.write(1.0) == 1.0
    assert server.accepted == 2


def test_a_dropped_idle_connection_costs_no_tick(serve, connect):
    server = serve(older_inverter())
    driver = connect(server)
    driver.read()
    server.drop_clients()
    assert driver.read().pv_kw == 6.0


def test_a_late_reply_is_not_taken_for_the_next(connect):
    device, timed_out = older_inverter(), threading.Event()
    driver = connect(device, timeout_s=1)
    wait_for(lambda: _try_read(driver))
    device.before = lambda request: timed_out.wait() and None
    with pytest.raises(DeviceError, match="no valid answer"):
        driver.read()
    timed_out.set()
    assert wait_for(lambda: _try_read(driver)).pv_kw == 6.0


def _try_read(driver):
    try:
        return driver.read()
    except DeviceError:
        return None


def test_an_agent_started_with_the_port_closed_recovers_alone(closes, run_agent):
    device = older_inverter()
    device.set(103, PhVphA=2460)
    server, no_operator = closes(Server({1: device})), closes(Server({}))
    agent = run_agent(
        device=server.address, operator_url=f"http://{no_operator.address}", period_s=0.1
    )
    assert any("cannot connect" in line for line in agent.stderr)
    server.listen()
    wait_for(lambda: device.get(123, "VArPct_Ena") and device.get(123, "VArWMaxPct") < 0)


def test_ratings_outlast_dusk_and_night(reference_data, connect):
    device = dump(reference_data, "sma_sunnyboy36_day")
    day, night = device.tables, dump(reference_data, "sma_sunnyboy36_night").tables
    driver = connect(device)
    limits = driver.read().limits
    device.before = lambda request: 4
    with pytest.raises(DeviceError, match="exception 4"):
        driver.read()
    device.before, device.tables = lambda request: None, night
    assert (driver.read().idle, driver.read().limits) == ("asleep", limits)
    device.tables = day
    assert (driver.read().pv_kw, driver.read().limits) == (3.68, limits)
    assert (limits.kva, limits.max_inject_kvar) == (3.68, 1.84)


def test_ratings_that_were_blank_at_night_are_read_at_dawn(connect):
    device = older_inverter()
    day = dict(device.tables["holding"])
    device.set(103, St=2)
    device.set(120, WRtg=0xFFFF, VARtg=0xFFFF)
    driver = connect(device)
    assert driver.read().limits is None
    device.tables["holding"] = day
    assert driver.read().limits.kva == 10


def test_a_map_that_moves_is_found_again_before_anything_is_written(connect):
    device = older_inverter()
    driver = connect(device)
    driver.write(1.0)
    floats = (113, {"W": 5000, "PhVphA": 230, "St": 4})
    moved = Device(sunspec.common(), floats, sunspec.model_120(), sunspec.model_123())
    device.tables, device.implemented = moved.tables, moved.implemented
    assert driver.read().pv_kw == 5.0
    driver.write(2.0)
    assert (moved.get(123, "VArWMaxPct"), moved.get(123, "VArPct_Ena")) == (2500, 1)


@pytest.mark.parametrize("end", [(0,), (0xFFFF,), (0, 0), ()])
def test_a_chain_that_ends_badly_keeps_its_models(connect, end):
    details = connect(older_inverter(end=end)).describe().details
    assert details["models"] == [1, 103, 120, 121, 123]


@pytest.mark.parametrize("most_words", [125, 40])
def test_a_device_that_refuses_split_points_and_long_reads(connect, most_words):
    device = newer_inverter()
    edges = {40000, *device.point_starts(), max(device.tables["holding"]) + 1}
    edges.add(max(edges) - 2)

    def refuse(request):
        whole = {request.address, request.address + request.count} <= edges
        return None if whole and request.count <= most_words else 2

    device.before = refuse
    driver = connect(device)
    assert (driver.read().pv_kw, driver.read().voltage_v) == (6.0, 230.0)
    assert driver.write(1.0) == 1.0


class Reversion:
    """A device's timer, which only a write of `restarted_by` restarts."""

    def __init__(self, device, clock, model_id, restarted_by):
        older = model_id == 123
        self._timer = "VArPct_RvrtTms" if older else "VarSetRvrtTms"
        self._enable = "VArPct_Ena" if older else "VarSetEna"
        self._device, self._clock, self._model_id = device, clock, model_id
        self._restart_at = device.address(model_id, restarted_by)
        self._expires_at = math.inf
        device.after = self._written

    def is_applied(self):
        left_s = self._expires_at - self._clock.seconds
        if left_s <= 0:
            self._device.set(self._model_id, **{self._enable: 0})
        elif self._model_id == 704:
            self._device.set(704, VarSetRvrtRem=int(left_s))
        return self._device.get(self._model_id, self._enable) == 1

    def _written(self, request):
        if request.words and request.address == self._restart_at:
            self._expires_at = self._clock.seconds + self._device.get(self._model_id, self._timer)
            self.is_applied()


@pytest.mark.parametrize(
    ("model_id", "restarted_by"),
    [
        (123, "VArPct_Ena"),
        (123, "VArWMaxPct"),
        (704, "VarSetEna"),
        (704, "VarSet"),
        (704, "VarSetRvrtTms"),
    ],
)
def test_a_timer_left_by_another_program_does_not_end_a_steady_setpoint(
    connect, model_id, restarted_by
):
    clock = SteppedClock()
    older = model_id == 123
    device = older_inverter(VArPct_RvrtTms=20) if older else newer_inverter(VarSetRvrtTms=20)
    reversion = Reversion(device, clock, model_id, restarted_by)
    driver = connect(device, clock=clock)
    driver.write(2.0)
    for _ in range(20):
        clock.seconds += 30
        assert reversion.is_applied()
        driver.read()
        driver.hold()
    clock.seconds += 120  # the agent has died
    assert not reversion.is_applied()


@pytest.mark.parametrize(
    ("make", "every_tick"),
    [(older_inverter, {"VArWMaxPct", "VArPct_Ena"}), (newer_inverter, {"VarSet", "VarSetEna"})],
)
def test_stored_settings_are_written_once_in_a_day(connect, make, every_tick):
    device, clock = make(), SteppedClock()
    driver = connect(device, clock=clock, period_s=300, revert_s=1200)
    for tick in range(288):
        clock.seconds = 300 * tick
        driver.read()
        driver.write(math.sin(tick))
    counts = Counter(device.written_points())
    assert {name for name, count in counts.items() if count > 1} == every_tick


def test_a_setting_that_does_not_stick_is_not_written_for_ever(connect):
    device = older_inverter()
    device.after = lambda request: device.set(123, VArPct_RvrtTms=0)
    driver = connect(device)
    for tick in range(10):
        driver.write(tick / 10)
    assert device.written_points().count("VArPct_RvrtTms") == 3
    assert not driver.describe().reversion_timer


def wired_site(obeys=1, reports=1, meter=1):
    """An inverter behind a net meter, with a load of 1.5 kW and 300 var. Each sign can be wrong."""
    device = newer_inverter()
    net = Device(sunspec.common(), sunspec.model_203())

    def settle(request):
        var = obeys * device.get(704, "VarSet") * device.get(704, "VarSetEna")
        device.set(701, Var=reports * var, LNV=2300 + round(var / 100))
        net.set(203, W=meter * -4500, VAR=meter * (300 - var))

    device.after = settle
    return {1: device, 2: net}


def check(connect, units, invert=""):
    site = Site(connect(units, meter_unit=2), DeviceSettings(device="unused", invert=invert))
    result = commission(site, SystemClock(), 10, 0, threading.Event())
    assert units[1].get(704, "VarSetEna") == 0
    return result


@pytest.mark.parametrize(
    ("wiring", "remedy"),
    [
        ({"obeys": -1}, "setpoint"),
        ({"reports": -1}, "vars"),
        ({"obeys": -1, "reports": -1}, "setpoint,vars"),
        ({"meter": -1}, "meter-kvar"),
    ],
)
def test_commissioning_names_a_reversed_sign_and_its_remedy_works(connect, wiring, remedy):
    result = check(connect, wired_site(**wiring))
    assert not result.passed
    assert ",".join(problem.split("`")[1] for problem in result.problems) == remedy
    assert check(connect, wired_site(**wiring), remedy).passed


def test_commissioning_passes_a_good_site_and_fails_a_deaf_one(connect):
    good = check(connect, wired_site())
    assert (good.passed, good.sign, good.meter_sign, good.response) == (True, "normal", "normal", 1)
    deaf = check(connect, wired_site(obeys=0))
    assert (deaf.passed, deaf.obeyed) == (False, False)


def test_the_installed_pymodbus_reads_and_writes_against_its_own_server(closes):
    inverter = SunSpecInverter("a", InverterLimits(kva=10), ControlModel.DER, True, lambda: 0)
    inverter.show(6.0, 0.0, 1.0, True)
    port = closes(ModbusServer()).listen("127.0.0.1", 0, [inverter])
    driver = closes(SunSpecDriver(DriverConfig(device=f"127.0.0.1:{port}", timeout_s=60)))
    assert driver.read().pv_kw == 6.0
    driver.write(-2.5)
    assert inverter.setpoint_kvar(6.0) == pytest.approx(-2.5)
