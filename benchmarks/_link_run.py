"""One version's real agents and operator on an accelerated clock. `benchmarks.link` runs it.

It uses only what every version has. Arguments: the sample's file, minutes, speed.
"""

import asyncio
import json
import logging
import random
import selectors
import socket
import ssl
import sys
import threading
import time
from collections import Counter
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

import httpx
import trustme
import uvicorn

from benchmarks._counting_relay import CountingRelay
from benchmarks._moved import Agent, create_app
from inverter_agent import Driver, InverterLimits, Measurement
from inverter_agent._settings import AgentSettings
from operator_service._service import Operator
from operator_service._settings import Settings
from shared._clock import SystemClock
from tests.operator_service.processes import OperatorProcess

_INPUTS = {"local": ["local"], "remote": ["local", "flows"]}
_AGENTS = 3  # of each kind
_DATABASE = "sqlite:///kernelvar.db"

Row = dict[str, Any]


class FastClock(SystemClock):
    """It replaces `time.monotonic`, so that both ends' idle connections age by it too."""

    def __init__(self, speed: float) -> None:
        real, self.speed, self.start = time.monotonic, speed, datetime.now(UTC)
        self._origin = real()
        time.monotonic = lambda: self._origin + speed * (real() - self._origin)

    def now(self) -> datetime:
        return self.start + timedelta(seconds=time.monotonic() - self._origin)

    def timer(self, name: str) -> "FastClock":
        return self

    def wait_until(self, deadline: float, stop: threading.Event) -> bool:
        return not stop.wait(max(0.0, deadline - time.monotonic()) / self.speed)

    def close(self) -> None:
        pass


class NoisyInverter(Driver):
    """Three phases. It replays its site's minutes, and its own vars move its voltage."""

    def __init__(self, minutes: list[Row], kva: float, clock: FastClock) -> None:
        self._minutes, self._kva, self._time = minutes, kva, clock
        self._random, self._q_kvar = random.Random(0), 0.0

    def read(self) -> Measurement:
        minute = int((self._time.now() - self._time.start).total_seconds() // 60)
        row, noise = self._minutes[minute % len(self._minutes)], self._random.gauss
        voltage_pu = row["voltage_pu"] + 0.005 * self._q_kvar / self._kva + noise(0, 5e-4)
        phases = {
            "highest_voltage_pu": voltage_pu + abs(noise(0.002, 5e-4)),
            "lowest_voltage_pu": voltage_pu - abs(noise(0.002, 5e-4)),
        }
        return Measurement(
            **{name: row[name] * noise(1, 0.01) for name in ("pv_kw", "load_kw", "load_kvar")},
            q_kvar=self._q_kvar + noise(0, 0.003 * self._kva),
            voltage_pu=voltage_pu,
            **{name: pu for name, pu in phases.items() if hasattr(Measurement, name)},
            limits=InverterLimits(kva=self._kva),
        )

    def write(self, q_kvar: float) -> float:
        self._q_kvar = q_kvar
        return q_kvar

    def release(self) -> None:
        self._q_kvar = 0.0


def dated(sample: Row, minute: int, start: datetime) -> list[Row]:
    """Every site's reading, `minute` minutes after `start`."""
    rows = (
        sample["future"][minute % len(sample["future"])] if minute >= 0 else sample["past"][minute]
    )
    return [row | {"time": (start + timedelta(minutes=minute)).isoformat()} for row in rows]


def powers(rows: list[Row]) -> Row:
    return {"readings": [{k: x for k, x in row.items() if k != "voltage_pu"} for row in rows]}


def design(sample: Row) -> dict[str, int]:
    """Rules for a feeder of each kind, in real time. Returns the designs' ids."""
    now, ids = datetime.now(UTC).replace(second=0, microsecond=0), {}
    past = [row for back in range(-len(sample["past"]), 0) for row in dated(sample, back, now)]
    with OperatorProcess(Path.cwd(), database_url=_DATABASE, design_period_s=86_400) as api:

        def call(method: str, route: str, body: object) -> Any:
            return api.admin.request(method, route, json=body).raise_for_status().json()

        for kind, inputs in _INPUTS.items():
            feeder = f"/v1/feeders/{kind}"
            call("PUT", feeder, sample["feeder"] | {"design": {"inputs": inputs}})
            call("POST", f"{feeder}/readings", powers(past))
            for site in sample["kva"]:
                idle = {"mode": "rule", "q_kvar": 0, "setpoint_kvar": 0, "rule_format": 2}
                ticks = [row | idle for row in past if row["site"] == site]
                call("POST", f"{feeder}/inverters/{site}/telemetry", {"telemetry": ticks})
            record = call("POST", f"{feeder}/designs?wait_s=300", {})
            assert record["status"] == "published", record
            ids[kind] = record["id"]
    return ids


def serve(operator: Operator, speed: float) -> int:
    """Over TLS, with the operator's own time for idle connections. Returns the port."""

    class FastSelector(selectors.DefaultSelector):
        def select(self, timeout: float | None = None) -> Any:
            return super().select(timeout and timeout / speed)

    authority, listener = trustme.CA(), socket.create_server(("127.0.0.1", 0))
    authority.cert_pem.write_to_path("ca.pem")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path("key.pem")
    config = uvicorn.Config(
        create_app(operator),
        ssl_certfile="key.pem",
        timeout_keep_alive=getattr(operator.settings, "keep_alive_s", 5),
        server_header=False,
        log_level="error",
    )
    run = asyncio.SelectorEventLoop(FastSelector()).run_until_complete
    threading.Thread(
        target=run, args=[uvicorn.Server(config).serve([listener])], daemon=True
    ).start()
    return int(listener.getsockname()[1])


def main(sample: Row, minutes: int, speed: float) -> dict[str, Row]:
    designs, clock = design(sample), FastClock(speed)
    operator = Operator(Settings(database_url=_DATABASE), clock)
    port, agents, sites = serve(operator, speed), [], list(sample["kva"])[:_AGENTS]
    admin = operator.tokens.issue("admin", actor="benchmark").token
    meters = httpx.Client(
        base_url=f"https://127.0.0.1:{port}",
        headers={"Authorization": f"Bearer {admin}", "Connection": "close"},
        verify=ssl.create_default_context(cafile="ca.pem"),
        timeout=60,
        trust_env=False,
    )
    relays = {kind: CountingRelay(port) for kind in designs}
    for kind, site in ((kind, site) for kind in designs for site in sites):
        settings = AgentSettings(
            operator_url=f"https://127.0.0.1:{relays[kind].port}",
            token=operator.tokens.issue("agent", kind, site, actor="benchmark").token,
            **{"feeder": kind, "site": site, "device": "unused", "ca_file": "ca.pem"},
            **{"cache_file": f"{kind}-{site}.json", "operator_timeout_s": 600},
            # So that a stall of this machine does not cost 0.1.0 a second handshake in a tick.
            lead_s=0.5,
        )
        own = [row for rows in sample["future"] for row in rows if row["site"] == site]
        agents.append(Agent(settings, clock, NoisyInverter(own, sample["kva"][site], clock)))
    started, started_s, behind_s = clock.now(), clock.monotonic(), Counter[str]()
    for agent in agents:
        agent.start()
    for minute in range(minutes):
        body = powers(dated(sample, minute, started))
        meters.post("/v1/feeders/remote/readings", json=body).raise_for_status()
        clock.wait_until(started_s + 60 * (minute + 1), threading.Event())
        for kind, design_id in designs.items():
            if minute % 30 == 29 and minute < minutes - 1:
                operator.roll_back(kind, design_id, actor="benchmark")  # a new version
            now, latest = clock.now(), operator.telemetry.latest(operator.feeders.get(kind).id)
            ages_s = ((now - latest[site].time).total_seconds() for site in sites)
            behind_s[kind] = int(max(behind_s[kind], *ages_s))
    totals = {kind: relay.totals() for kind, relay in relays.items()}
    for agent in agents:
        agent.stop()
    results = {}
    for kind, counts in totals.items():
        ticks = operator.telemetry.between(operator.feeders.get(kind), started)
        results[kind] = {name: n / len(sites) * 1440 / minutes for name, n in counts.items()} | {
            "ticks": len(ticks) / len(sites) * 1440 / minutes,
            "on_rule": sum(tick.mode == "rule" for tick in ticks) / len(ticks),
            "behind_s": behind_s[kind],
            "rule_bytes": Path(f"{kind}-{sites[0]}.json").stat().st_size,
        }
    return results


if __name__ == "__main__":
    logging.getLogger("inverter_agent").addFilter(
        lambda record: "set-up" not in record.getMessage()
    )
    file, minutes, speed = sys.argv[1:]
    print(json.dumps(main(json.loads(Path(file).read_text()), int(minutes), float(speed))))
