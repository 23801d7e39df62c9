"""One closed-loop run over real sockets, in which one thing after another fails."""

import math
import signal
from contextlib import ExitStack, closing

import pytest

from feeder_lab._clock_server import ClockServer
from feeder_lab._feeders import random_feeder
from feeder_lab._lab import Lab
from feeder_lab._provision import design_first_rules
from feeder_lab._scenario import MINUTE, SyntheticScenario
from feeder_lab._services import Services, wait_for_agents
from feeder_lab._simulation import DeviceKind
from inverter_agent._operator.cache import Cache
from inverter_agent._status import read_status
from kernelvar import evaluate_rule
from tests.feeder_lab.relay import Relay
from tests.feeder_lab.support import NOON, wait_for, world

pytestmark = pytest.mark.slow

FEEDER = random_feeder(5, 2, seed=2)
COLUMNS = {site.id: n for n, site in enumerate(FEEDER.sites) if site.inverter}
VICTIM, BYSTANDER = COLUMNS
VALID_MINUTES = 30


class Loop:
    """The victim's agent reaches its inverter through a relay that can be broken."""

    def __init__(self, stack):
        self.clock = stack.enter_context(ClockServer(NOON))
        lab = Lab(SyntheticScenario(world(FEEDER)), NOON, self.clock, DeviceKind())
        self.lab = stack.enter_context(closing(lab))
        lab.listen("127.0.0.1", 0)
        self.link = stack.enter_context(closing(Relay(lab.ports[VICTIM])))
        services = Services(
            FEEDER.name, self.clock, design_period_s=900, rule_validity_s=60 * VALID_MINUTES
        )
        self.services = stack.enter_context(closing(services))
        self.services.connect(lab)
        design_first_rules(self.services.admin, lab, self.services.children.check)
        self.services.start_agent(BYSTANDER)
        self.start_victim()
        self._minutes = lab.minutes()
        self._setpoints = {}

    def start_victim(self):
        self.services.start_agent(VICTIM, device=f"127.0.0.1:{self.link.port}", device_timeout_s=2)
        assert wait_for_agents(self.clock, len(COLUMNS), self.services.children.check)

    def play(self, minutes):
        for _ in range(minutes):
            next(self._minutes)
            self.services.children.check()
            for site, column in COLUMNS.items():
                kvar = self.setpoint(site)
                if kvar is not None and kvar != self._setpoints.get(site):
                    pv_kw = self.lab.simulation.pv_kw[column]
                    assert abs(kvar) <= FEEDER.inverters[site].headroom_kvar(pv_kw) + 0.002
                self._setpoints[site] = kvar

    def setpoint(self, site):
        """What the inverter's registers hold, before its own clipping."""
        return self.lab.simulation.devices(COLUMNS[site])[0].setpoint_kvar(0)

    def tick(self, site):
        return read_status(self.services.children.folder / site / "status.json").telemetry

    def rule(self, site):
        cache = Cache(self.services.children.folder / site / "rule.json", FEEDER.name, site)
        return cache.load().held.rule

    def modes(self):
        return [self.tick(site).mode for site in (VICTIM, BYSTANDER)]

    def assert_in_control(self):
        assert self.modes() == ["rule", "rule"], self.tick(VICTIM).reason
        for site, column in COLUMNS.items():
            tick = self.tick(site)
            assert self.clock.now() - tick.time < MINUTE
            assert abs(tick.setpoint_kvar) > 0.1
            assert self.lab.simulation.q_kvar[column] == pytest.approx(tick.setpoint_kvar, abs=0.01)


@pytest.fixture(scope="module")
def running():
    with ExitStack() as stack:
        yield Loop(stack)


@pytest.fixture
def loop(running):
    running.play(1)
    running.assert_in_control()
    return running


def test_without_remote_inputs_the_local_rule_takes_over(loop):
    meters, loop.lab.meters = loop.lab.meters, None
    loop.play(3)
    assert loop.modes() == ["local", "local"]
    assert "stale remote inputs" in loop.tick(VICTIM).reason
    loop.lab.meters = meters
    loop.play(1)
    loop.assert_in_control()


def test_an_agent_whose_device_loses_its_voltage_goes_on_with_its_companion(loop, monkeypatch):
    assert loop.tick(VICTIM).feedback_share == 1
    device = loop.lab.simulation.devices(COLUMNS[VICTIM])[0]
    show = device.show
    with monkeypatch.context() as patch:
        patch.setattr(device, "show", lambda kw, kvar, _, on: show(kw, kvar, math.nan, on))
        loop.play(2)
    tick = loop.tick(VICTIM)
    assert loop.modes() == ["local", "rule"]
    assert (tick.voltage_pu, tick.feedback_share) == (None, None)
    assert "voltage" in tick.reason
    inputs = tick.model_dump(include={"pv_kw", "load_kw", "load_kvar"})
    companion_kvar = evaluate_rule(loop.rule(VICTIM), inputs)
    assert abs(companion_kvar) > 1
    deadband_kvar = 0.002 * FEEDER.inverters[VICTIM].kva
    assert loop.setpoint(VICTIM) == pytest.approx(companion_kvar, abs=deadband_kvar)
    loop.play(1)
    loop.assert_in_control()
    assert loop.tick(VICTIM).feedback_share == 1


def test_when_the_link_drops_the_inverter_lets_the_setpoint_lapse(loop):
    loop.link.drop()
    loop.play(3)
    assert loop.modes() == ["fallback", "rule"]
    assert loop.setpoint(VICTIM) is None
    loop.link.mend()
    loop.play(1)
    loop.assert_in_control()


def test_answers_that_come_after_a_stall_are_not_mistaken_for_new_ones(loop):
    loop.link.stall()
    loop.play(1)
    assert loop.modes() == ["fallback", "rule"]
    loop.link.mend()
    loop.play(1)
    loop.assert_in_control()
    assert loop.tick(VICTIM).pv_kw == pytest.approx(loop.lab.simulation.pv_kw[COLUMNS[VICTIM]])


def test_a_killed_agents_inverter_reverts_until_the_agent_is_restarted(loop):
    loop.services.children.stop([f"agent-{VICTIM}"], signal.SIGKILL)
    loop.play(1)
    assert loop.setpoint(VICTIM) is not None
    loop.play(1)
    assert loop.setpoint(VICTIM) is None
    assert loop.tick(BYSTANDER).mode == "rule"
    loop.start_victim()
    loop.play(1)
    loop.assert_in_control()


def test_without_the_operator_agents_step_down_and_nothing_is_lost(loop):
    killed_at = loop.clock.now()
    loop.services.children.stop(["operator"], signal.SIGKILL)
    loop.play(3)
    assert loop.modes() == ["local", "local"]
    loop.play(VALID_MINUTES + 5)
    assert loop.modes() == ["fallback", "fallback"]
    for site, inverter in FEEDER.inverters.items():
        tick = loop.tick(site)
        assert tick.reason == "the rule has expired; running the tuned curve"
        on_the_curve = inverter.clip_kvar(loop.rule(site).curve.kvar(tick.voltage_pu), tick.pv_kw)
        a_step_on = tick.q_kvar + 0.3 * (on_the_curve - tick.q_kvar)
        assert loop.setpoint(site) == pytest.approx(a_step_on, abs=0.005 * inverter.kva)

    loop.services.start_operator()
    loop.services.admin.wait_until_ready(loop.services.children.check)
    wait_for(lambda: loop.clock.participants("operator"))
    loop.play(2)
    loop.assert_in_control()
    ticks = loop.services.admin.telemetry(killed_at, BYSTANDER)
    assert len(ticks) == 2 * ((loop.clock.now() + MINUTE / 2 - killed_at) // MINUTE)
