"""Many agents' and meters' requests, from a few lines of asyncio for each.

A tick's first request is timed from when it was due, so a server that falls behind cannot hide it.
"""

import asyncio
import gc
import gzip
import json
import math
import random
import resource
import time
from collections import Counter, defaultdict
from contextlib import closing
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any

import uvloop

TICK_S, METER_S, LINK_S, HEARTBEAT_S, TIMEOUT_S = 30, 60, 240, 24, 10
SLOW_S = 0.1
_RELINK_S = 4  # after a tick at which it has asked for signals
_TICK = {"mode": "rule", "setpoint_kvar": -1.5, "q_kvar": -1.5, "q_min_kvar": -3.2}
_TICK |= {"q_max_kvar": 3.2, "pv_kw": 4.1, "load_kw": 1.2, "load_kvar": 0.4}
_FAILURES = (OSError, EOFError)


@dataclass
class Sender:
    feeder: str
    site: str | None  # None for a feeder's meters
    token: str
    rule_version: int | None = None


@dataclass
class Plan:
    port: int
    senders: list[Sender]
    readings: list[dict[str, object]]
    held: bool
    ramp_from: float  # the agents take up their held requests between this time and `start`
    start: float
    end: float
    number: int = 0


@dataclass
class Tally:
    latencies_s: dict[str, list[float]] = field(default_factory=lambda: defaultdict(list))
    late_s: list[float] = field(default_factory=list)  # the generator's own
    stops_heard: dict[tuple[str, str | None], float] = field(default_factory=dict)
    failures: Counter[str] = field(default_factory=Counter)
    slow: Counter[int] = field(default_factory=Counter)  # by the second in which they were due
    holding: int = 0  # at the end
    processor_s: float = 0


def generate(plan: Plan) -> Tally:
    most_files = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    gc.disable()
    return uvloop.run(_Traffic(plan).run())


class _Traffic:
    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._tally = Tally()
        self._random = random.Random(plan.number)

    async def run(self) -> Tally:
        plan, tally = self._plan, self._tally
        of_agent = self._hold if plan.held else self._poll
        tasks = [
            asyncio.create_task((of_agent if sender.site else self._meter)(sender))
            for sender in plan.senders
        ]
        await asyncio.sleep(plan.start - time.time())
        before_s = time.process_time()
        await asyncio.sleep(plan.end - time.time())
        tally.processor_s, holding = time.process_time() - before_s, tally.holding
        await asyncio.sleep(2)  # for the last answers
        for task in tasks:
            task.cancel()
        for outcome in await asyncio.gather(*tasks, return_exceptions=True):
            if isinstance(outcome, Exception):
                raise outcome
        tally.holding = holding
        return tally

    async def _meter(self, sender: Sender) -> None:
        due = self._plan.start + self._random.uniform(0, METER_S)
        while await self._until(due):
            now = {"time": datetime.now(UTC).isoformat()}
            body = json.dumps({"readings": [row | now for row in self._plan.readings]}).encode()
            try:
                with closing(await self._connect(sender)) as link:
                    await link.call("readings", body, since=due)
            except _FAILURES as error:
                self._fail(error)
            due += METER_S

    async def _poll(self, sender: Sender) -> None:
        """As an agent of 0.1.0: a connection for each tick."""
        due = self._plan.start + self._random.uniform(0, TICK_S)
        while await self._until(due):
            try:
                with closing(await self._connect(sender)) as link:
                    if not (await self._catch_up(link, sender, due))["signals"]:
                        self._tally.failures["no signals"] += 1
                    await link.call("telemetry", _telemetry(sender, due, 1))
            except _FAILURES as error:
                self._fail(error)
            due += TICK_S

    async def _hold(self, sender: Sender) -> None:
        """As an agent on a local rule: one connection, and its ticks with each held request."""
        plan, link, has_news = self._plan, None, False
        due = self._random.uniform(plan.ramp_from, plan.start - 2)
        turn = due + self._random.uniform(3, LINK_S + 3)
        while await self._until(due):
            ticks = 0
            if due >= turn:
                ticks, turn = LINK_S // TICK_S, turn + LINK_S
            try:
                link = link or await self._connect(sender)
                if has_news:
                    has_news = False
                    await self._catch_up(link, sender, due)
                    due = min(due + _RELINK_S, turn)
                    if not ticks:
                        continue
                has_news = await self._linked(link, sender, due, turn, ticks)
            except _FAILURES as error:
                self._fail(error)
                link, has_news = link and link.close(), True
            next_tick = turn - (turn - time.time()) // TICK_S * TICK_S
            # A hold that began late, while all agents started, must not count against the next.
            due = max(min(next_tick, turn) if has_news else turn, time.time())

    async def _linked(
        self, link: "_Link", sender: Sender, due: float, turn: float, ticks: int
    ) -> bool:
        """Whether the operator has news."""
        hold_s = max(1, math.floor(turn - due) - 2)
        route = f"link?hold_s={hold_s}&heartbeat_s={HEARTBEAT_S}"
        body = gzip.compress(_telemetry(sender, due, ticks), 1)
        signals = await link.call(route, body, since=min(due, time.time()))
        self._note_stop(sender, signals.get("stopped"))
        has_news = signals.get("rule_version") != sender.rule_version
        self._tally.holding += 1
        try:
            while line := await link.chunk():
                self._note_stop(sender, line.strip() == b"data: stop")
                has_news |= bool(line.strip())
        finally:
            self._tally.holding -= 1
        return bool(has_news)

    async def _catch_up(self, link: "_Link", sender: Sender, due: float) -> Any:
        signals = await link.call("signals", since=due)
        self._note_stop(sender, signals.get("stopped"))
        if signals["rule_version"] != sender.rule_version:
            sender.rule_version = (await link.call("rule"))["version"]
        return signals

    async def _until(self, due: float) -> bool:
        """False if that is after the end."""
        if due >= self._plan.end:
            await asyncio.sleep(self._plan.end + TIMEOUT_S - time.time())  # its link stays open
            return False
        if (wait_s := due - time.time()) > 0:
            await asyncio.sleep(wait_s)
            if due >= self._plan.start:
                self._tally.late_s.append(time.time() - due)
        return True

    async def _connect(self, sender: Sender) -> "_Link":
        # One address has too few ports, and the search for one slows down once half are taken.
        address = f"127.0.{self._plan.number}.{self._random.randint(1, 250)}"
        own = (address, 0) if self._plan.held else None
        async with asyncio.timeout(TIMEOUT_S):
            streams = await asyncio.open_connection("127.0.0.1", self._plan.port, local_addr=own)
        return _Link(*streams, sender, self._plan, self._tally)

    def _note_stop(self, sender: Sender, is_stopped: bool | None) -> None:
        if is_stopped:
            self._tally.stops_heard.setdefault((sender.feeder, sender.site), time.time())

    def _fail(self, error: Exception) -> None:
        self._tally.failures[str(error) or type(error).__name__] += 1


@dataclass
class _Link:
    reader: asyncio.StreamReader
    writer: asyncio.StreamWriter
    sender: Sender
    plan: Plan
    tally: Tally

    async def call(self, route: str, body: bytes = b"", since: float = 0) -> Any:
        """The answer, or the first line of one that is held."""
        since, sender = since or time.time(), self.sender
        path = f"/v1/feeders/{sender.feeder}" + (f"/inverters/{sender.site}" if sender.site else "")
        head = (
            f"{'POST' if body else 'GET'} {path}/{route} HTTP/1.1\r\nHost: operator\r\n"
            f"Authorization: Bearer {sender.token}\r\nContent-Length: {len(body)}\r\n"
            + "Kernelvar-Rule-Format: 2\r\nAccept-Encoding: gzip\r\n" * self.plan.held
            + "Content-Encoding: gzip\r\n" * route.startswith("link")
        )
        self.writer.write(f"{head}\r\n".encode() + body)
        is_timed = since >= self.plan.start
        latencies_s = self.tally.latencies_s[route.partition("?")[0]] if is_timed else []
        try:
            async with asyncio.timeout(TIMEOUT_S):
                reply = await self.reader.readuntil(b"\r\n\r\n")
                length = reply.partition(b"content-length:")[2].split()
                answer = await (self.reader.readexactly(int(length[0])) if length else self.chunk())
        finally:  # one that fails, or is still unanswered at the end, counts too
            latencies_s.append(time.time() - since)
            if is_timed and latencies_s[-1] > SLOW_S:
                self.tally.slow[int(since - self.plan.start)] += 1
        if (status := int(reply.split()[1])) != 200:
            raise ConnectionError(f"{route.partition('?')[0]} got {status}")
        answer = gzip.decompress(answer) if b"encoding: gzip" in reply else answer
        return json.loads(answer.removeprefix(b"data: "))

    async def chunk(self) -> bytes:
        size = int(await self.reader.readuntil(b"\r\n"), 16)
        return (await self.reader.readexactly(size + 2))[:-2]

    def close(self) -> None:
        self.writer.close()


def _telemetry(sender: Sender, newest: float, count: int) -> bytes:
    common = _TICK | {"rule_version": sender.rule_version, "voltage_pu": 1.01}
    times = (datetime.fromtimestamp(newest - TICK_S * back, UTC) for back in range(count))
    ticks = [common | {"time": time.isoformat(timespec="milliseconds")} for time in times]
    return json.dumps({"telemetry": ticks[::-1]}).encode()
