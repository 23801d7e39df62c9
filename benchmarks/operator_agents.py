"""Latency under many agents' traffic at the real cadence, while designs run without a pause.

Every 30 s each agent opens a connection, gets its signals, downloads its rule if the version has
changed, and posts a tick. Every minute each feeder's meters post a batch. A tick's first request
is timed from when it was due, so a server that falls behind cannot hide it. The agents are a few
lines of asyncio, since real ones would need more than the machine's processors.
"""

import asyncio
import gc
import json
import random
import time
from collections import Counter, defaultdict
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import partial
from typing import Any

import numpy as np

from benchmarks._support import hardware, print_table
from benchmarks.operator_rig import Rig, Sample, api_processes, new_rig, parser, processor_s
from operator_service._designing.compute import DesignInputs, compute
from operator_service._designing.roster import Roster

INVERTERS, TICK_S, METER_S, TIMEOUT_S = 30, 30, 60, 10


@dataclass
class Sender:
    path: str
    token: str
    rule_version: int | None = None


def set_up(rig: Rig, sample: Sample, count: int) -> tuple[list[Sender], list[Sender]]:
    """Agents and meters. The feeders are alike, so one design gives them all their first rules."""
    operator, agents, meters, outcome = rig.operator, [], [], None
    for first in range(0, count, INVERTERS):
        feeder = rig.add_feeder(name := f"f{first // INVERTERS}", sample)
        inputs = DesignInputs(feeder.id, feeder.revision, 1, sample.end, Roster({}, [], [], {}))
        outcome = outcome or compute(operator.database, inputs)
        with operator.database.write() as connection:
            design_id = operator.designs.add(connection, feeder.id, "request", sample.end)
        claim = operator.designs.claim(design_id)
        operator.designs.update(claim, feeder_revision=feeder.revision)
        operator.designs.finish(claim, outcome, 0)
        path, version = f"/v1/feeders/{name}", operator.feeders.get(name).version
        meters.append(Sender(path, operator.tokens.issue("meter", name, actor="benchmark").token))
        for site in list(sample.feeder.inverters)[: count - first]:
            token = operator.tokens.issue("agent", name, site, actor="benchmark").token
            agents.append(Sender(f"{path}/inverters/{site}", token, version))
    for number in range(len(meters)):
        operator.design_now(f"f{number}", actor="benchmark")
    return agents, meters


_Call = Callable[..., Awaitable[Any]]


class Traffic:
    def __init__(self, port: int, sample: Sample) -> None:
        self._port = port
        self._sample = sample
        self.latencies_s: dict[str, list[float]] = defaultdict(list)
        self.failures: Counter[str] = Counter()

    async def run(self, agents: list[Sender], meters: list[Sender], seconds: int) -> None:
        phases = random.Random(0)
        plan = [
            (due_s, visit, sender)
            for senders, period_s, visit in (
                (agents, TICK_S, self._tick),
                (meters, METER_S, self._meter),
            )
            for sender in senders
            for due_s in np.arange(phases.uniform(0, period_s), seconds, period_s).tolist()
        ]
        plan.sort(key=lambda entry: entry[0])
        gc.freeze()
        started = time.perf_counter()
        async with asyncio.TaskGroup() as visits:
            for due_s, visit, sender in plan:
                await asyncio.sleep(max(0, started + due_s - time.perf_counter()))
                visits.create_task(self._connect(visit, sender, started + due_s))

    async def catch_up(self, agents: list[Sender], meters: list[Sender]) -> None:
        """Give every feeder fresh readings and a first visit, as an operator in service has."""
        for meter, agent in zip(meters, agents[::INVERTERS], strict=True):
            await self._connect(self._meter, meter, 0)
            await self._connect(self._tick, agent, 0)

    async def _tick(self, call: _Call, agent: Sender, due: float) -> None:
        signals = await call("signals", since=due)
        if not signals["signals"]:
            self.failures["no signals"] += 1
        if signals["rule_version"] != agent.rule_version:
            agent.rule_version = (await call("rule"))["version"]
        tick = {"time": signals["time"], "mode": "rule", "rule_version": agent.rule_version}
        tick |= {"setpoint_kvar": -1.5, "q_kvar": -1.5, "q_min_kvar": -3.2, "q_max_kvar": 3.2}
        tick |= {"pv_kw": 4.1, "load_kw": 1.2, "load_kvar": 0.4, "voltage_pu": 1.01}
        await call("telemetry", {"telemetry": [tick]})

    async def _meter(self, call: _Call, _meter: Sender, due: float) -> None:
        await call("readings", {"readings": self._sample.batch(datetime.now(UTC), 0)}, since=due)

    async def _connect(self, visit: _Call, sender: Sender, due: float) -> None:
        try:
            async with asyncio.timeout(TIMEOUT_S):
                streams = await asyncio.open_connection("127.0.0.1", self._port)
                try:
                    await visit(partial(self._call, streams, sender), sender, due)
                finally:
                    streams[1].close()
        except (OSError, EOFError) as error:
            self.failures[str(error) or type(error).__name__] += 1

    async def _call(
        self, streams: Any, sender: Sender, route: str, body: object = None, since: float = 0
    ) -> Any:
        since = since or time.perf_counter()
        reader, writer = streams
        content = json.dumps(body) if body else ""
        request = (
            f"{'POST' if body else 'GET'} {sender.path}/{route} HTTP/1.1\r\nHost: operator\r\n"
            f"Authorization: Bearer {sender.token}\r\nContent-Type: application/json\r\n"
            f"Content-Length: {len(content)}\r\n\r\n{content}"
        )
        writer.write(request.encode())
        head = await reader.readuntil(b"\r\n\r\n")
        answer = await reader.readexactly(int(head.split(b"content-length:")[1].split()[0]))
        self.latencies_s[route].append(time.perf_counter() - since)
        if (status := int(head.split()[1])) != 200:
            raise ConnectionError(f"{route} got {status}")
        return json.loads(answer)


def published(rig: Rig) -> int:
    return sum(status.outcomes["published"] for status in rig.operator.status.feeders())


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--agents", type=int, default=10_000)
    options.add_argument("--seconds", type=int, default=60)
    options.add_argument("--processes", type=int, default=1, help="that answer requests")
    given = options.parse_args()
    sample = Sample(INVERTERS, INVERTERS, days=1)
    with new_rig(given.database) as rig:
        agents, meters = set_up(rig, sample, given.agents)
        with rig.serve(processes=given.processes) as server:
            port = int(server.url.rpartition(":")[2])
            asyncio.run(Traffic(port, sample).catch_up(agents, meters))
            traffic, designs, used_s = Traffic(port, sample), published(rig), processor_s(server)
            started = time.perf_counter()
            asyncio.run(traffic.run(agents, meters, given.seconds))
            elapsed_s = time.perf_counter() - started
            designs, used_s = published(rig) - designs, processor_s(server) - used_s
            memory_mb = sum(each.memory_info().rss for each in api_processes(server)) / 1e6
            with rig.operator.database.read() as connection:
                waiting = len(rig.operator.designs.unfinished(connection))
    routes = dict(sorted(traffic.latencies_s.items()))
    routes["all"] = [latency_s for times_s in routes.values() for latency_s in times_s]
    print(
        f"{given.agents:,} agents on {len(meters)} feeders for {given.seconds} s, {given.database}"
    )
    print(f"{hardware()}\n")
    print_table(
        ("Route", "Requests", "Median (ms)", "p99 (ms)", "Slowest (ms)"),
        (
            [
                route,
                len(times_s),
                *(f"{1000 * s:.1f}" for s in np.quantile(times_s, [0.5, 0.99, 1])),
            ]
            for route, times_s in routes.items()
        ),
    )
    print(f"Failures: {dict(traffic.failures) or 'none'}")
    print(f"Designs published meanwhile: {designs}, with {waiting} still waiting")
    print(
        f"{given.processes} API process(es): {used_s / elapsed_s:.0%} of a core, {memory_mb:.0f} MB"
    )


if __name__ == "__main__":
    main()
