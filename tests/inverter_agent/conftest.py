import os
import subprocess
from contextlib import ExitStack, closing

import pytest

from inverter_agent import DriverConfig
from inverter_agent._drivers.registry import open_driver
from tests.inverter_agent.modbus_server import Server
from tests.inverter_agent.support import COMMAND, TOKEN, environment


@pytest.fixture(autouse=True)
def _no_outside_settings(monkeypatch, tmp_path):
    for name in list(os.environ):
        if name.startswith("KERNELVAR_") and name != "KERNELVAR_REFERENCE_DATA":
            monkeypatch.delenv(name)
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))
    monkeypatch.setenv("TMPDIR", str(tmp_path))


@pytest.fixture
def closes():
    """Closes what it is given when the test ends."""
    with ExitStack() as stack:
        yield lambda thing: stack.enter_context(closing(thing))


@pytest.fixture
def serve(closes):
    """Serves one device as unit 1, or several by unit id."""

    def start(units, **options):
        return closes(Server(units if isinstance(units, dict) else {1: units}, **options)).listen()

    return start


@pytest.fixture
def connect(closes, serve):
    """A driver for a server, or for a device that is served for it."""

    def make(target, driver="sunspec", **config):
        server = target if isinstance(target, Server) else serve(target)
        config = {"device": server.address, "timeout_s": 60} | config
        return closes(open_driver(driver, DriverConfig(**config)))

    return make


@pytest.fixture
def run_agent():
    """Starts `kernelvar-agent run` with these settings in its environment."""
    processes = []

    def start(**settings):
        usual = {"feeder": "town", "site": "home", "token": TOKEN, "device_timeout_s": 60}
        process = subprocess.Popen(
            [*COMMAND, "run"],
            env=environment(**usual | settings),
            stderr=subprocess.PIPE,
            text=True,
        )
        processes.append(process)
        return process

    yield start
    for process in processes:
        process.kill()
        process.wait()
        process.stderr.close()
