"""Devices that are deaf, slow or busy, and how long the link bears with them."""

import itertools
import time

import pytest

from inverter_agent import DeviceError
from inverter_agent._drivers.modbus import link, pace
from inverter_agent._drivers.modbus.address import parse_address
from inverter_agent._drivers.modbus.link import Link, RefusedError, Unit
from shared._errors import InputError
from tests.feeder_lab.support import wait_for
from tests.inverter_agent.modbus_server import Registers

pytestmark = pytest.mark.slow


class Waits:
    """Time that passes only while the link waits, however busy this machine is."""

    seconds = 0.0

    def monotonic(self):
        return self.seconds

    def sleep(self, seconds):
        self.seconds += seconds


@pytest.fixture(autouse=True)
def clock(monkeypatch):
    waits = Waits()
    for module in (link, pace):
        monkeypatch.setattr(module, "time", waits)
    return waits


@pytest.fixture
def device():
    return Registers(holding={n: 100 + n for n in range(10)})


@pytest.fixture
def reach(serve, closes):
    def make(device, options="", timeout_s=1, **server_options):
        server = serve(device, **server_options)
        return Unit(closes(Link(parse_address(server.address + options), timeout_s)), 1), server

    return make


def reads(unit, count):
    """What each of `count` reads gave, or None."""
    values = []
    for n in range(count):
        try:
            values += unit.read(n % 10, 1)
        except DeviceError:
            values.append(None)
    return values


def needs_gap(device, clock, gap_s, refusal):
    """Returns the requests that came too soon."""
    answered, early = [-gap_s], []
    device.after = lambda request: answered.append(clock.seconds)

    def before(request):
        if clock.seconds - answered[-1] >= gap_s:
            return None
        early.append(request)
        clock.sleep(1 if refusal == "silence" else 0)  # the timeout
        return refusal

    device.before = before
    return early


@pytest.mark.parametrize("ignored", [1, 3])
def test_a_device_that_is_deaf_after_each_connect_is_read(device, reach, ignored):
    unit, server = reach(device)
    heard = []
    device.before = lambda request: (
        heard.append(server.accepted) or (heard.count(server.accepted) <= ignored and "silence")
    )
    for _ in range(2):
        assert reads(unit, 2) == [100 if ignored == 1 else None, 101]
        server.drop_clients()


def test_stated_waits_are_kept(device, reach, clock):
    early = needs_gap(device, clock, 0.05, 4)
    unit, _ = reach(device, "?connect_pause_s=0.3&request_gap_s=0.06", timeout_s=60)
    assert (reads(unit, 3), early) == ([100, 101, 102], [])
    assert clock.seconds == pytest.approx(0.3 + 2 * 0.06)
    with pytest.raises(InputError, match="request_gap_s cannot be '-1'"):
        parse_address("/dev/ttyUSB0?request_gap_s=-1")


@pytest.mark.parametrize("refusal", ["silence", 6])
def test_a_gap_is_learned_and_no_read_is_lost(device, reach, clock, refusal):
    early = needs_gap(device, clock, 0.08, refusal)
    assert reads(reach(device)[0], 8) == list(range(100, 108))
    assert {request.address for request in early} <= {1, 2}
    assert early


def test_without_numbered_requests_a_silence_is_not_repeated_but_teaches(device, reach, clock):
    device.before = lambda request: request.address == 1 and "silence"
    unit, server = reach(device, "?framing=rtu", rtu_framing=True)
    assert reads(unit, 3) == [100, None, 102]
    assert (len(device.requests), server.accepted) == (3, 2)
    early = needs_gap(device, clock, 0.08, "silence")
    assert (reads(unit, 3), early) == ([100, 101, 102], [])


def test_a_reply_that_comes_late_is_not_taken_for_a_later_request(device, reach):
    delays = iter([1.2])
    device.before = lambda request: time.sleep(next(delays, 0))
    assert reads(reach(device)[0], 3) == [100, 101, 102]


def test_busy_now_and_then_costs_no_request(device, reach):
    turns = itertools.cycle([6, None, 5, None, None])
    device.before = lambda request: next(turns)
    unit, _ = reach(device, timeout_s=60)
    unit.write(0, [7])
    assert reads(unit, 4) == [7, 101, 102, 103]


@pytest.mark.parametrize("refusal", ["silence", 6])
def test_retries_run_out(device, reach, refusal, monkeypatch):
    monkeypatch.setattr(pace, "_RETRY_ALLOWANCE_S", 0.2)
    monkeypatch.setattr(pace, "_RETRY_SHARE", 1e-6)
    device.before = lambda request: refusal
    assert reads(reach(device, timeout_s=0.11)[0], 8) == [None] * 8
    assert wait_for(lambda: len(device.requests) >= 8 + 2)
    assert len(device.requests) == 8 + 2


@pytest.mark.parametrize(("refusal", "tries"), [("silence", 2), (1, 1)])
def test_function_16_takes_over_from_6_for_good(device, reach, refusal, tries):
    device.before = lambda request: request.function == 6 and refusal
    unit, _ = reach(device)
    unit.write(0, [1])
    unit.write(1, [2])
    assert [request.function for request in device.requests] == [6] * tries + [16, 16]
    assert unit.read(0, 2) == [1, 2]


def test_a_bad_value_is_not_written_again(device, reach):
    device.before = lambda request: 3
    with pytest.raises(RefusedError, match="illegal value"):
        reach(device, timeout_s=60)[0].write(0, [1])
    assert len(device.requests) == 1
