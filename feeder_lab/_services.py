"""A real operator and real agents on this machine, wired to a lab."""

import secrets
import socket
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from feeder_lab._children import Children
from feeder_lab._clock_server import ClockServer
from feeder_lab._errors import LabError
from feeder_lab._lab import Lab
from feeder_lab._meter_feed import MeterFeed
from feeder_lab._operator_client import OperatorClient
from feeder_lab._provision import feeder_id, issue_agent_tokens, register_feeder, write_secret
from feeder_lab._sunspec.devices import INVERTER_UNIT, METER_UNIT
from inverter_agent._control import Agent
from inverter_agent._settings import AgentSettings
from kernelvar._backtest import TICKS_S, Conditions
from shared._lockstep import connect_clock

# Beyond this many inverters the agents are threads, since each process takes tens of megabytes.
MOST_AGENT_PROCESSES = 16

# On a busy machine a timeout in real seconds would make a run unrepeatable.
_PATIENT_AGENT_SETTINGS = {"device_timeout_s": 60, "operator_timeout_s": 60}


def lab_agent_settings(conditions: Conditions) -> dict[str, object]:
    """How any agent reads the lab's devices. It ticks as in a backtest, between the lab's steps."""
    meter = {} if conditions.slow_meters else {"meter_unit": METER_UNIT, "meter_kind": "load"}
    return {"unit": INVERTER_UNIT, **meter, "phase_s": TICKS_S[0]}


class Services:
    """Runs from when it is made, with any `operator_settings`, until it is closed."""

    def __init__(
        self,
        feeder_name: str,
        clock_server: ClockServer,
        port: int = 0,
        **operator_settings: object,
    ) -> None:
        _check_free(port)
        self._clock_server = clock_server
        self._agent_settings: dict[str, dict[str, Any]] = {}
        self._threads: list[Agent] = []
        self.children = Children()
        self.admin_token_file = self.children.folder / "admin.token"
        self._operator_settings = {
            "port": port,
            "clock": clock_server.address,
            "admin_token_file": self.admin_token_file,
            "database_url": f"sqlite:///{self.children.folder / 'operator.db'}",
            "rate_limit_per_s": 0,
            "design_workers": 1,
            "log_level": "warning",
            **operator_settings,
        }
        admin_token = secrets.token_urlsafe(32)
        try:
            write_secret(self.admin_token_file, admin_token)
            self.start_operator()
            serving = self.children.expect("operator", r"Serving on (http://[\d.]+:(\d+))\D")
        except BaseException:
            self.children.close()
            raise
        self.url, self._operator_settings["port"] = serving.groups()
        self.admin = OperatorClient(self.url, admin_token, feeder_id(feeder_name))
        self._clients = [self.admin]

    def start_operator(self) -> None:
        self.children.start("operator", ["operator_service", "serve"], self._operator_settings)

    def connect(self, lab: Lab) -> None:
        """Register the lab's feeder, and make tokens for its meters and agents."""
        self.admin.wait_until_ready(self.children.check)
        register_feeder(self.admin, lab.feeder)
        meters = OperatorClient(self.url, self.admin.issue_token("meter"), self.admin.feeder_id)
        self._clients.append(meters)
        lab.meters = MeterFeed(meters)
        tokens = issue_agent_tokens(self.admin, lab.feeder.agents, self.children.folder)
        for site, token_file in tokens.items():
            self._agent_settings[site] = {
                **lab_agent_settings(lab.scenario.ground_truth.conditions),
                **_PATIENT_AGENT_SETTINGS,
                "operator_url": self.url,
                "feeder": self.admin.feeder_id,
                "site": site,
                "token_file": token_file,
                "device": f"127.0.0.1:{lab.ports[site]}",
                "clock": self._clock_server.address,
                "cache_file": token_file.with_name("rule.json"),
            }

    def start_agents(self) -> None:
        """Return once every agent is on the clock."""
        for site, settings in self._agent_settings.items():
            if len(self._agent_settings) <= MOST_AGENT_PROCESSES:
                self.start_agent(site)
            else:
                self._threads.append(_threaded_agent(settings))
                self._threads[-1].start()
        if not wait_for_agents(self._clock_server, len(self._agent_settings), self.children.check):
            raise LabError("the agents did not start within five minutes")

    def start_agent(self, site: str, **overrides: object) -> None:
        settings = self._agent_settings[site]
        status_file = Path(settings["token_file"]).with_name("status.json")
        settings = settings | {"status_file": status_file} | overrides
        self.children.start(self._agent_name(site), ["inverter_agent", "run"], settings)

    def close(self) -> None:
        """Agents go first, so that they can hand their inverters back and report it."""
        try:
            for agent in self._threads:
                agent.request_stop()
            self.children.stop(map(self._agent_name, self._agent_settings))
            for agent in self._threads:
                agent.stop()
        finally:
            self.children.close()
            for client in self._clients:
                client.close()

    def _agent_name(self, site: str) -> str:
        return f"agent-{self._agent_settings[site]['token_file'].parent.name}"


class _GivenSettings(AgentSettings):
    """Blind to the environment, which is the user's and not meant for the demo's agents."""

    @classmethod
    def settings_customise_sources(cls, *_: Any, **sources: Any) -> tuple[Any, ...]:
        return (sources["init_settings"],)


def _threaded_agent(settings: Mapping[str, Any]) -> Agent:
    return Agent(_GivenSettings(**settings), connect_clock(settings["clock"]))


def wait_for_agents(
    clock_server: ClockServer, count: int, check: Callable[[], None], timeout_s: float = 300
) -> bool:
    give_up_at = time.monotonic() + timeout_s
    while clock_server.participants("agent") < count and time.monotonic() < give_up_at:
        check()
        time.sleep(0.05)
    return clock_server.participants("agent") >= count


def _check_free(port: int) -> None:
    try:
        socket.create_server(("127.0.0.1", port)).close()
    except OSError as error:
        raise LabError(
            f"the operator cannot listen on port {port} ({error.strerror}); see --port"
        ) from None
