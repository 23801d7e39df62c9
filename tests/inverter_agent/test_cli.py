"""The command, as a process."""

import re
import signal
import subprocess
import sys

import pytest

from inverter_agent._settings import AgentSettings
from tests.feeder_lab.support import wait_for
from tests.inverter_agent import sunspec_devices as sunspec
from tests.inverter_agent.modbus_server import Server
from tests.inverter_agent.operator_stub import OperatorStub
from tests.inverter_agent.support import MAPS, TOKEN, command, command_json, linear, rule

pytestmark = pytest.mark.slow


@pytest.fixture
def running(serve, closes, run_agent):
    """An agent that holds a device at 2 kvar."""
    device, operator = sunspec.newer_inverter(), closes(OperatorStub())
    operator.rule = rule(operator.now(), **linear(2.0))
    server = serve(device)
    agent = run_agent(
        device=server.address, operator_url=operator.url, period_s=0.1, ramp_percent_per_s=0
    )
    wait_for(lambda: operator.rows["telemetry"] and device.get(704, "VarSet") == 2000)
    return agent, device, server


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_hands_the_inverter_back(running, number):
    agent, device, _ = running
    agent.send_signal(number)
    assert agent.wait() == 0
    assert (device.get(704, "VarSetEna"), device.get(704, "VarSet")) == (0, 0)


def test_an_inverter_that_cannot_be_handed_back_is_an_error(running):
    agent, _, server = running
    server.close()
    agent.terminate()
    assert agent.wait() == 1
    assert "was not handed back" in agent.stderr.read()


def test_health_follows_the_agent(running):
    assert command_json("health", feeder="town", site="home")["setpoint_kvar"] == 2
    running[0].terminate()
    running[0].wait()
    assert "No agent is running" in command("health", feeder="town", site="home").stderr


def test_probe_prints_a_table(serve):
    output = command("probe", serve({9: sunspec.older_inverter()}).address, "--unit", 9).stdout
    assert re.search(r"^rating_kva +10$", output, re.MULTILINE)
    assert re.search(r"^setpoint +model 123, VArWMaxPct", output, re.MULTILINE)


def test_commission_fails_for_an_inverter_that_does_not_obey(serve):
    result = command("commission", serve(sunspec.older_inverter()).address, "--settle-s", 0)
    assert result.returncode == 1
    assert "did not obey" in result.stdout


def test_a_third_party_driver_loads_through_its_entry_point(tmp_path, monkeypatch):
    (tmp_path / "acme-1.dist-info").mkdir()
    (tmp_path / "acme-1.dist-info/METADATA").write_text("Name: acme\nVersion: 1\n")
    (tmp_path / "acme-1.dist-info/entry_points.txt").write_text(
        "[kernelvar.drivers]\nacme = acme:FileDriver\nbroken = absent:Driver\n"
    )
    (tmp_path / "acme.py").write_text((MAPS.parents[1] / "examples/driver.py").read_text())
    (tmp_path / "rig.json").write_text('{"pv_kw": 4.5, "voltage_pu": 1.01}')
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    assert command_json("probe", tmp_path, "--driver", "acme")["active_kw"] == 4.5
    assert "did not load" in command("probe", tmp_path, "--driver", "broken").stderr
    assert ", acme, broken" in command("probe", tmp_path, "--driver", "other").stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "--period-s", "soon"], "KERNELVAR_FEEDER (--feeder): not set"),
        (["probe", "CLOSED"], "cannot connect to 127.0.0.1"),
        (["probe", "CLOSED", "--driver", "modbus"], "--map-file"),
        (["probe", "./no-such-port"], "cannot open ./no-such-port"),
    ],
)
def test_a_mistake_gets_one_clear_message(closes, arguments, message):
    closed = closes(Server({})).address
    result = command(*(closed if word == "CLOSED" else word for word in arguments), token=TOKEN)
    assert (result.returncode, result.stdout) == (1, "")
    assert result.stderr.startswith("Error: ")
    assert message in result.stderr
    assert TOKEN not in result.stderr


def test_the_manual_lists_every_setting():
    manual = (MAPS.parent / "inverters.md").read_text()
    assert [name for name in AgentSettings.model_fields if f"`{name.upper()}`" not in manual] == []


@pytest.mark.parametrize(
    ("modules", "unneeded"),
    [
        (["_cli", "_status", "_setup.commission"], {"httpx", "pymodbus", "helics"}),
        (["_control"], {"pymodbus", "helics"}),
    ],
)
def test_a_command_loads_no_library_that_it_may_not_need(modules, unneeded):
    names = ", ".join(f"inverter_agent.{module}" for module in modules)
    program = f"import sys, {names}; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert not unneeded.intersection(loaded)
