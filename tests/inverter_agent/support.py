import json
import os
import subprocess
import sys
from dataclasses import replace
from datetime import timedelta
from pathlib import Path

from inverter_agent import DeviceError, DeviceInfo, Driver, InverterLimits, Measurement
from inverter_agent._settings import AgentSettings
from tests.feeder_lab.support import NOON

TOKEN = "the-agent-token"
MAPS = Path(__file__).parents[2] / "docs" / "maps"
COMMAND = [sys.executable, "-m", "inverter_agent"]


class MemoryDriver(Driver):
    """A 10 kVA inverter that gives 6 kW, so it has 8 kvar of room."""

    def __init__(self, config=None):
        self.measured = Measurement(
            pv_kw=6.0, voltage_pu=1.0, load_kw=2.0, load_kvar=0.5, limits=InverterLimits(kva=10)
        )
        self.setpoint_kvar = None
        self.response = 1.0
        self.writes = []
        self.failure = None
        self.refuses_writes = False

    def change(self, **values):
        self.measured = replace(self.measured, **values)

    def read(self):
        if self.failure:
            raise self.failure
        return replace(self.measured, q_kvar=self.response * (self.setpoint_kvar or 0.0))

    def write(self, q_kvar):
        if self.refuses_writes:
            raise DeviceError("refused")
        self.writes.append(q_kvar)
        self.setpoint_kvar = q_kvar
        return q_kvar

    def release(self):
        if self.refuses_writes:
            raise DeviceError("refused")
        self.setpoint_kvar = None

    def describe(self):
        return DeviceInfo(setpoint="in memory", reversion_timer=True)


class SteppedClock:
    """For code that only reads the time."""

    seconds = 0.0

    def now(self):
        return NOON + timedelta(seconds=self.seconds)

    def monotonic(self):
        return self.seconds


def linear(b, **slopes):
    """An expansion whose output is b plus each input times its slope."""
    width = len(slopes)
    return {
        "kernel": {"type": "linear"},
        "inputs": list(slopes),
        "offset": [0.0] * width,
        "scale": [1.0] * width,
        "scenarios": [list(slopes.values())],
        "a": [1.0],
        "b": b,
    }


def rule(start=NOON, hours=1, **changes):
    """With a flow of 100 kW, 3 kvar; its local companion gives 1.5 kvar."""
    return {
        **linear(1.0, load_kvar=2.0, **{"flow:trunk": 0.01}),
        "local": linear(0.5, load_kvar=2.0),
        "feeder": "town",
        "site": "home",
        "version": 5,
        "valid_from": start.isoformat(),
        "valid_until": (start + timedelta(hours=hours)).isoformat(),
        "limits": {"kva": 10},
    } | changes


def feedback_document(gain, memory, reference_pu=1.0, kva=10, **changes):
    """q_next = gain (reference - v) + memory q. Without a voltage, a tenth of its rating."""
    main = linear(gain * reference_pu, voltage_pu=-gain, q_kvar=memory)
    companions = {"local": None, "open_loop": linear(kva / 10, pv_kw=0.0)}
    return rule(**main | companions | {"format_version": 2, "limits": {"kva": kva}} | changes)


def agent_settings(**changes):
    usual = {
        "device": "unused",
        "feeder": "town",
        "site": "home",
        "operator_url": "http://127.0.0.1",
        "token": TOKEN,
        "phase_s": 0,
        "operator_timeout_s": 60,
    }
    return AgentSettings(**usual | changes)


def environment(**settings):
    own = {name: value for name, value in os.environ.items() if not name.startswith("KERNELVAR_")}
    return own | {f"KERNELVAR_{name.upper()}": str(value) for name, value in settings.items()}


def command(*arguments, **settings):
    return subprocess.run(
        [*COMMAND, *map(str, arguments)],
        capture_output=True,
        text=True,
        env=environment(**settings),
        timeout=200,
    )


def command_json(*arguments, **settings):
    result = command(*arguments, "--json", **settings)
    assert result.returncode == 0, result.stderr
    return json.loads(result.stdout)
