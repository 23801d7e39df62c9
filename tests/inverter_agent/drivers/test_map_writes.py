"""What a map writes beside the setpoint, and how often, under the agent's own ticks."""

import json
import math
import random
from datetime import timedelta

import pytest

from inverter_agent import DeviceError
from inverter_agent._alerts import Alerts
from inverter_agent._control.tick import Controller
from inverter_agent._drivers.record import Record
from inverter_agent._drivers.registry import open_driver
from inverter_agent._operator.state import OperatorState, parse_rule
from inverter_agent._site import Site
from tests.inverter_agent.modbus_server import Registers
from tests.inverter_agent.support import SteppedClock, agent_settings, linear, rule

WATTS, VARS, VOLTS, EXPONENT, SETPOINT, ENABLE, MODE, COMMIT, LOCK = range(9)
PLAIN = {"address": SETPOINT, "type": "int16", "scale": 0.001}
COMMITTED = {
    "set_up": [{"address": MODE, "value": 4}],
    "enable": {"address": ENABLE},
    "commit": {"address": COMMIT, "value": 1},
    "hand_back": [{"address": LOCK, "value": "0xAA"}],
}


def signed(word):
    return word - 0x10000 * (word >= 0x8000)


class Run:
    """An agent's ticks on a served device, in stepped time. `start` again is a restart."""

    def __init__(self, folder, address, closes, **settings):
        self.clock, self._folder, self._closes = SteppedClock(), folder, closes
        self.settings = {"device": address, "device_timeout_s": 60} | settings

    def start(self):
        settings, record = agent_settings(**self.settings), Record(self._folder / "record")
        self.driver = open_driver(settings.driver, settings.driver_config(self.clock, record))
        self.site, self.alerts = self._closes(Site(self.driver, settings, record)), Alerts("home")
        self._controller = Controller(self.site, settings, self.alerts)
        return self

    def tick(self, q_kvar, stopped=False):
        self.clock.seconds += 30
        now = self.clock.now()
        document = rule(now - timedelta(minutes=1), **linear(q_kvar), local=None)
        held = parse_rule(json.dumps(document), None, "town", "home")
        return self._controller.tick(OperatorState(held, stopped, {}), now, self.clock.seconds)


@pytest.fixture
def device():
    """6 kW at 230 V, in an installer's mode 3 with a setpoint of 700."""
    return Registers(holding=dict(enumerate([6000, 0, 2300, 0, 700, 0, 3, 0, 0])))


@pytest.fixture
def words(device):
    return device.tables["holding"]


@pytest.fixture
def run(device, serve, closes, tmp_path):
    def start(setpoint=PLAIN, **entries):
        measurements = {
            "pv_kw": {"address": WATTS, "type": "int16", "scale": 0.001, "scale_factor": EXPONENT},
            "voltage_v": {"address": VOLTS, "type": "uint16", "scale": 0.1},
        }
        document = {"format_version": 2, "limits": {"kva": 10}, "nominal_voltage_v": 230}
        document |= {"measurements": measurements, "setpoint": setpoint} | entries
        (path := tmp_path / "map.json").write_text(json.dumps(document))
        address = serve(device).address
        return Run(tmp_path, address, closes, driver="modbus", map_file=path).start()

    return start


def latch(device):
    """What is in force, as of the last commit."""
    words, live = device.tables["holding"], {}

    def commit(request=None):
        if request is None or (request.words and request.address == COMMIT):
            live.update({address: words[address] for address in (SETPOINT, ENABLE, MODE)})

    commit()
    device.after = commit
    return live


def test_set_up_commit_and_hand_back_come_in_order_and_only_when_needed(run, device):
    agent, live = run(**COMMITTED), latch(device)
    assert [agent.tick(-3).setpoint_kvar for _ in range(3)] == [-3] * 3
    assert live == {SETPOINT: 0x10000 - 3000, ENABLE: 1, MODE: 4}
    agent.site.release()
    assert live == {SETPOINT: 700, ENABLE: 0, MODE: 3}
    taking = [MODE, SETPOINT, ENABLE, COMMIT]
    assert [write[0] for write in device.writes()] == [
        *taking,
        ENABLE,
        SETPOINT,
        MODE,
        LOCK,
        COMMIT,
    ]


@pytest.mark.slow
@pytest.mark.parametrize("goes_on", [False, True])
@pytest.mark.parametrize("writes", range(1, 9))
def test_a_run_that_is_cut_off_at_any_write_is_undone_by_the_next(run, device, writes, goes_on):
    agent, live = run(**COMMITTED), latch(device)
    found = dict(live)
    device.before = lambda request: request.words and len(device.writes()) > writes and 4
    agent.tick(-3)
    with pytest.raises(DeviceError, match="device failure"):
        agent.site.release()
    device.before = lambda request: None
    agent.start()
    if goes_on:
        agent.tick(-3)
        assert live == {SETPOINT: 0x10000 - 3000, ENABLE: 1, MODE: 4}
    agent.site.release()
    assert live == found


def test_a_setpoint_that_cannot_be_committed_is_not_reported_as_off(run, device):
    agent = run(**COMMITTED)
    agent.tick(-3)
    device.before = lambda request: request.words and request.address == COMMIT and 4
    tick = agent.tick(1)
    assert (tick.mode, tick.setpoint_kvar) == ("fallback", -3)
    assert "cannot switch the vars off" in tick.reason


def test_nothing_is_changed_that_cannot_be_recorded(run, device, tmp_path):
    agent = run(**COMMITTED)
    (tmp_path / "record").unlink(missing_ok=True)
    (tmp_path / "record").mkdir()
    assert "cannot record" in agent.tick(2).reason
    assert device.writes() == []


def test_with_its_record_lost_an_agent_switches_the_vars_off(run, words, tmp_path):
    agent = run(**COMMITTED)
    agent.tick(-3)
    (tmp_path / "record").write_text("{")
    agent.start().site.release()
    assert (words[SETPOINT], words[ENABLE]) == (0, 0)


def test_a_restarted_device_is_set_up_again(run, device, words):
    agent, live = run(**COMMITTED), latch(device)
    agent.tick(2)
    words.update({SETPOINT: 0, ENABLE: 0, MODE: 0})
    agent.tick(2)
    assert live == {SETPOINT: 2000, ENABLE: 1, MODE: 4}


def test_an_unchanged_setpoint_is_written_again_before_it_is_refresh_s_old(run, device):
    agent, times = run(PLAIN | {"refresh_s": 100}), []
    device.after = lambda request: request.words and times.append(agent.clock.seconds)
    for _ in range(10):
        agent.tick(2)
    assert times == [30, 120, 210, 300]


def test_a_value_and_its_scale_factor_come_from_one_request(run, device, words):
    agent = run()
    device.after = lambda request: words.update(
        {WATTS: 600, EXPONENT: 1} if words[WATTS] == 6000 else {WATTS: 6000, EXPONENT: 0}
    )
    assert [agent.site.read().pv_kw for _ in range(4)] == [6] * 4
    words[EXPONENT] = 0x8000
    assert agent.site.read().pv_kw is None


def test_a_setpoint_follows_its_scale_factor(run, words):
    agent = run(PLAIN | {"scale_factor": LOCK})
    for exponent, raw in [(0, 2500), (1, 250), (0xFFFF, 25000)]:
        words[LOCK] = exponent
        assert (agent.tick(2.5).setpoint_kvar, words[SETPOINT]) == (pytest.approx(2.5), raw)


def test_a_power_factor_follows_the_sun_as_far_as_it_reaches(run, words):
    agent = run(PLAIN | {"quantity": "power-factor"})
    for watts, raw, q_kvar in [
        (6000, -895, -3),
        (8000, -937, -3),
        (2000, -800, -1.5),
        (0, 1000, 0),
    ]:
        words[WATTS] = watts
        tick = agent.tick(-3)
        assert (signed(words[SETPOINT]), tick.mode) == (raw, "rule")
        assert tick.setpoint_kvar == pytest.approx(q_kvar, abs=0.02)
        assert tick.q_min_kvar == pytest.approx(-0.75 * watts / 1000)


@pytest.mark.slow
@pytest.mark.parametrize("quantity", ["kvar", "power-factor"])
def test_flash_is_written_once_an_interval_and_the_report_is_what_it_holds(
    run, device, words, quantity
):
    agent, draws = run(PLAIN | {"flash_interval_s": 900, "quantity": quantity}), random.Random(0)
    for _ in range(120):
        words[WATTS], words[VOLTS] = draws.randrange(5000, 7000), draws.randrange(2290, 2310)
        tick = agent.tick(draws.uniform(-2, 2))
        held = signed(words[SETPOINT]) / 1000
        if quantity == "power-factor":
            held = words[WATTS] / 1000 * math.copysign(math.tan(math.acos(abs(held))), held)
        assert (tick.mode, tick.setpoint_kvar) == ("rule", pytest.approx(held))
    assert len(device.writes()) == 4


def test_flash_holds_up_no_guard_no_stop_and_no_hand_back(run, words):
    agent = run(PLAIN | {"flash_interval_s": 9000})
    assert [agent.tick(q_kvar).setpoint_kvar for q_kvar in (4, 3)] == [4, 4]
    assert agent.tick(4, stopped=True).setpoint_kvar == words[SETPOINT] == 0
    agent.start().tick(4)
    words[VOLTS] = 2576
    tick = agent.tick(4)
    assert tick.setpoint_kvar == signed(words[SETPOINT]) / 1000 < 0
    agent.site.release()
    assert words[SETPOINT] == 700


def test_a_rising_sun_pushes_a_setpoint_in_flash_down_in_few_writes(run, device, words):
    agent = run(PLAIN | {"flash_interval_s": 9000})
    for watts in range(8000, 9900, 20):
        words[WATTS], words[VOLTS] = watts, 2300 + watts % 7
        assert 0 < agent.tick(6).setpoint_kvar <= math.sqrt(100 - (watts / 1000) ** 2)
    assert len(device.writes()) <= 1 + 6 / 0.5
