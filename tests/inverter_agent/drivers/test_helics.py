"""The HELICS driver, in a federation with a real broker and a simulator of our own."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from tests.inverter_agent.operator_stub import OperatorStub
from tests.inverter_agent.support import MAPS, command, command_json, linear, rule

pytestmark = pytest.mark.slow

pytest.importorskip("helics")

SIMULATOR = Path(__file__).with_name("helics_simulator.py")
WORKED = MAPS / "helics.yaml"


class Federation:
    def start(self, sites, **script):
        self._process = subprocess.Popen(
            [sys.executable, SIMULATOR, json.dumps({"sites": sites, **script})],
            stdin=subprocess.PIPE,
            stderr=subprocess.PIPE,
            bufsize=0,
        )
        self.address = self.hear()

    def hear(self):
        return json.loads(self._process.stderr.readline())

    def nudge(self):
        self._process.stdin.write(b".")

    def close(self):
        with self._process:
            self._process.kill()


@pytest.fixture
def federation(closes):
    return closes(Federation())


@pytest.fixture
def map_file(tmp_path):
    """The worked map, on the core type that needs only one free port."""
    (tmp_path / "map.yaml").write_text(WORKED.read_text().replace("zmq", "tcp_ss"))
    return tmp_path / "map.yaml"


@pytest.fixture
def join(federation, map_file, run_agent, closes):
    def start(site, slope, changes=None, **settings):
        operator = closes(OperatorStub())
        operator.rule = rule(operator.now(), site=site, **changes or linear(1.0, load_kvar=slope))
        usual = {"driver": "helics", "map_file": map_file, "phase_s": 5, "operator_timeout_s": 60}
        return run_agent(
            device=federation.address, site=site, operator_url=operator.url, **usual | settings
        )

    return start


def test_a_rule_gets_the_published_voltage_in_per_unit(federation, join):
    federation.start(["a"], until_s=90)
    join("a", 0.0, changes=linear(202.0, voltage_pu=-200.0))
    assert federation.hear()["a"]["90"] == pytest.approx(2000)


def test_the_federations_time_drives_two_agents_until_it_ends(federation, join):
    federation.start(["a", "b"], until_s=600)
    agents = [join("a", 1.0), join("b", -2.0)]
    seen = federation.hear()
    for time_s in range(40, 601, 10):
        measured_at = (time_s - 5) // 30 * 30  # the step before the last tick, at :05 or :35
        assert seen["a"][str(time_s)] == pytest.approx(1000 + measured_at)
        assert seen["b"][str(time_s)] == pytest.approx(1000 - 2 * measured_at)
    for agent in agents:
        assert agent.wait(200) == 0
        assert "The simulation has ended" in agent.stderr.read()


def test_sigterm_publishes_zero_and_lets_the_federation_go_on(federation, join):
    federation.start(["a"], until_s=10**9, pause_at_s=100)
    agent = join("a", 0.0)
    assert federation.hear() == "paused"
    agent.terminate()
    federation.nudge()
    assert agent.wait(200) == 0
    federation.nudge()
    setpoints = list(federation.hear()["a"].values())
    assert (setpoints[10], setpoints[-1]) == (1000, 0)


def test_sigterm_ends_an_agent_whose_federation_hangs(federation, join):
    federation.start(["a"], until_s=200, pause_at_s=100)
    agent = join("a", 0.0, device_timeout_s=0.2)
    assert federation.hear() == "paused"
    agent.terminate()
    assert agent.wait(200) in (0, 1)
    assert "Traceback" not in agent.stderr.read()
    federation.nudge()
    assert "200" in federation.hear()["a"]


def test_a_federation_that_fails_is_an_error(federation, join):
    federation.start(["a"], until_s=100, error="the solver diverged")
    agent = join("a", 0.0)
    assert agent.wait(200) == 1
    assert "the solver diverged" in agent.stderr.read()


def test_commissioning_runs_on_the_federations_time(federation, map_file):
    federation.start(["a"], until_s=200)
    settings = {"driver": "helics", "map_file": map_file, "site": "a", "device_timeout_s": 60}
    result = command_json("commission", federation.address, "--settle-s", 30, **settings)
    assert (result["passed"], result["response"]) == (True, 1)


def test_a_key_that_nobody_publishes_is_named(federation, map_file):
    federation.start(["a"], until_s=20)
    map_file.write_text(map_file.read_text().replace("/voltage", "/volts"))
    result = command("probe", federation.address, driver="helics", map_file=map_file, site="a")
    assert result.returncode == 1
    assert "voltage_v: feeder/a/volts" in result.stderr
