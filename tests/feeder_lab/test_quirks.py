"""A whole agent against each of the lab's quirky devices, and that each has its quirk."""

import socket
import struct
import time
from contextlib import ExitStack, closing

import pytest

from feeder_lab._clock_server import ClockServer
from feeder_lab._feeders import random_feeder
from feeder_lab._lab import Lab
from feeder_lab._scenario import SyntheticScenario
from feeder_lab._simulation import DeviceKind
from feeder_lab._sunspec.quirks import Quirk
from inverter_agent._control.agent import Agent
from shared._lockstep import connect_clock
from tests.feeder_lab.support import NOON, world
from tests.inverter_agent.operator_stub import OperatorStub
from tests.inverter_agent.support import MAPS, agent_settings, linear, rule

pytestmark = pytest.mark.slow

FEEDER = random_feeder(3, 1, seed=1)
((SITE, INVERTER),) = FEEDER.inverters.items()
COLUMN = [site.id for site in FEEDER.sites].index(SITE)
WANTED_KVAR = -0.2 * INVERTER.kva
SUNSPEC = {"meter_unit": 2, "meter_kind": "load"}
SETTINGS = {
    Quirk.DEAF_AT_CONNECT: SUNSPEC | {"device_timeout_s": 1.5},
    Quirk.NEEDS_GAP: SUNSPEC | {"device_timeout_s": 1.5},
    Quirk.BUSY: SUNSPEC,
    Quirk.NO_FUNCTION_6: SUNSPEC | {"device_timeout_s": 1.5},
    Quirk.SWAPPED_FLOATS: SUNSPEC,
    Quirk.TWO_METERS: SUNSPEC | {"meter_number": 2},
    Quirk.LAPSING: {"driver": "modbus", "map_file": MAPS / "lab-vars.yaml"},
    Quirk.NEEDS_COMMIT: {"driver": "modbus", "map_file": MAPS / "lab-vars.yaml"},
    Quirk.POWER_FACTOR: {"driver": "modbus", "map_file": MAPS / "lab-power-factor.yaml"},
}


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


def serve(stack, quirk):
    clock = stack.enter_context(ClockServer(NOON))
    lab = Lab(SyntheticScenario(world(FEEDER, "exact")), NOON, clock, DeviceKind(quirk=quirk))
    stack.callback(lab.close)
    lab.listen("127.0.0.1", 0)
    return lab, clock


def client(stack, lab):
    """Sends one bare request. Gives the reply without its header, or None after a silence."""
    connection = stack.enter_context(socket.create_connection(("127.0.0.1", lab.ports[SITE])))

    def ask(function, address, word, unit=1, patience_s=60):
        connection.settimeout(patience_s)
        connection.sendall(struct.pack(">3H2B2H", 1, 0, 6, unit, function, address, word))
        try:
            return connection.recv(300)[7:]
        except TimeoutError:
            return None

    return ask


@pytest.mark.parametrize("quirk", Quirk)
def test_an_agent_drives_the_device_and_hands_it_back(stack, tmp_path, quirk):
    lab, server = serve(stack, quirk)
    clock = stack.enter_context(closing(connect_clock(server.address)))
    operator = stack.enter_context(closing(OperatorStub(clock.now)))
    limits = {"kva": INVERTER.kva}
    operator.rule = rule(**linear(WANTED_KVAR, load_kw=0.0), local=None, limits=limits)
    settings = {"device": f"127.0.0.1:{lab.ports[SITE]}", "operator_url": operator.url}
    settings |= {"phase_s": 15, "device_timeout_s": 60, "cache_file": tmp_path / "rule.json"}
    agent = Agent(agent_settings(**settings | SETTINGS[quirk]), clock)
    agent.start()
    minutes, feeder = lab.minutes(), lab.simulation
    try:
        next(minutes)
        for _ in range(2):
            next(minutes)
            tick = agent.latest
            assert (tick.mode, tick.reason) == ("rule", None)
            assert [feeder.q_kvar[COLUMN], tick.q_kvar, tick.setpoint_kvar] == pytest.approx(
                [WANTED_KVAR] * 3, rel=0.03
            )
            true = feeder.pv_kw, feeder.sensed.load_kw, feeder.voltage_pu
            assert [tick.pv_kw, tick.load_kw, tick.voltage_pu] == pytest.approx(
                [values[COLUMN] for values in true], rel=0.001
            )
    finally:
        agent.stop()
    assert agent.handed_back
    assert feeder.devices(COLUMN)[0].setpoint_kvar(1.0) is None


def test_deaf_at_connect(stack):
    ask = client(stack, serve(stack, Quirk.DEAF_AT_CONNECT)[0])
    assert ask(3, 40000, 2, patience_s=1.5) is None
    assert ask(3, 40000, 2) == b"\x03\x04SunS"


def test_needs_gap(stack):
    ask = client(stack, serve(stack, Quirk.NEEDS_GAP)[0])
    assert any(ask(3, 40000, 2, patience_s=0.5) is None for _ in range(50))
    time.sleep(0.1)
    assert ask(3, 40000, 2) == b"\x03\x04SunS"


def test_busy(stack):
    ask = client(stack, serve(stack, Quirk.BUSY)[0])
    assert [ask(3, 40000, 2) for _ in range(4)] == [b"\x03\x04SunS"] * 3 + [b"\x83\x06"]


def test_no_function_6(stack):
    ask = client(stack, serve(stack, Quirk.NO_FUNCTION_6)[0])
    assert ask(3, 40000, 2)
    assert ask(6, 40000, 0, patience_s=0.5) is None


def test_swapped_floats(stack):
    lab, _ = serve(stack, Quirk.SWAPPED_FLOATS)
    words = client(stack, lab)(3, 40092, 2)[2:]
    (watts,) = struct.unpack(">f", words[2:] + words[:2])
    assert watts == pytest.approx(1000 * lab.simulation.pv_kw[COLUMN])
    assert watts > 0


def test_two_meters(stack):
    lab, _ = serve(stack, Quirk.TWO_METERS)
    (first_w,) = struct.unpack(">f", client(stack, lab)(3, 40098, 2, unit=2)[2:])
    assert first_w == pytest.approx(250 * lab.simulation.sensed.load_kw[COLUMN])


@pytest.mark.parametrize(
    ("quirk", "shares"), [(Quirk.LAPSING, [0.2, 0, 0]), (Quirk.NEEDS_COMMIT, [0, 0, 0.2])]
)
def test_a_setpoint_that_is_written_once_and_committed_late(stack, quirk, shares):
    lab, _ = serve(stack, quirk)
    ask, minutes, delivered = client(stack, lab), lab.minutes(), []
    for writes in [{40126: 1, 40127: 200}, {}, {40128: 1}]:
        for address, word in writes.items():
            ask(6, address, word)
        next(minutes)
        delivered.append(lab.simulation.q_kvar[COLUMN] / INVERTER.kva)
    assert delivered == pytest.approx(shares)
