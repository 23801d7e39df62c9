"""Agents' held requests. Each is a sleeping coroutine, and one query watches for them all."""

import asyncio
import signal
import threading
import time
from collections.abc import Hashable
from concurrent.futures import ThreadPoolExecutor
from types import FrameType

from fastapi import Response
from starlette.types import Receive, Scope, Send

from operator_service._service import Operator
from operator_service._store import FeederState, FeederVersion, read_versions, version_of
from shared._messages import CHANGE_EVENT, STOP_EVENT

MEDIA_TYPE = "text/event-stream"

_LOOK_EVERY_S = 0.5
_BLIND_S = 10.0  # without the database a heartbeat would promise what this process cannot know
_HEADERS = [(b"content-type", MEDIA_TYPE.encode()), (b"x-accel-buffering", b"no")]


def _event(data: str) -> bytes:
    return f"data: {data}\n\n".encode()


class HeldResponse(Response):
    """Sends `first`, and then heartbeats until its time is up or it is ended."""

    def __init__(
        self,
        requests: "HeldRequests",
        feeder: FeederState,
        caller: Hashable,
        first: str,
        hold_s: float,
        heartbeat_s: float,
    ) -> None:
        self._requests, self._first = requests, first
        self._hold_s, self._heartbeat_s = hold_s, heartbeat_s
        self.feeder, self.caller = feeder, caller
        self._last: bytes | None = None
        self._woken: asyncio.Future[None] | None = None

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        loop = asyncio.get_running_loop()
        ends_at, body = loop.time() + self._hold_s, _event(self._first)
        await send({"type": "http.response.start", "status": 200, "headers": _HEADERS})
        self._requests.add(self)
        try:
            while self._last is None:
                await send({"type": "http.response.body", "body": body, "more_body": True})
                left_s, body = ends_at - loop.time(), b"\n"
                if self._last is None:
                    self._woken = loop.create_future()
                    then = self.end if left_s <= self._heartbeat_s else self._wake
                    timer = loop.call_later(min(left_s, self._heartbeat_s), then)
                    await self._woken
                    timer.cancel()
        finally:
            self._requests.discard(self)
        await send({"type": "http.response.body", "body": self._last})

    def end(self, event: str | None = None) -> None:
        if self._last is None:
            self._last = _event(event) if event else b""
        self._wake()

    def _wake(self) -> None:
        if self._woken is not None and not self._woken.done():
            self._woken.set_result(None)


class HeldRequests:
    """Only the event loop's thread may call it."""

    def __init__(self, operator: Operator) -> None:
        self._operator = operator
        self._by_caller: dict[Hashable, HeldResponse] = {}
        self._by_version: dict[
            tuple[int, FeederVersion], set[HeldResponse]
        ] = {}  # what they were told
        self._thread = ThreadPoolExecutor(1, "held")
        self._watching: asyncio.Task[None] | None = None
        self._is_closing = False

    def add(self, held: HeldResponse) -> None:
        """It ends its caller's earlier one, whose connection may be long dead."""
        if earlier := self._by_caller.get(held.caller):
            earlier.end()
        self._by_caller[held.caller] = held
        self._by_version.setdefault((held.feeder.id, version_of(held.feeder)), set()).add(held)
        if self._watching is None:
            self._close_on_signals()
        if self._watching is None or self._watching.done():
            self._watching = asyncio.create_task(self._watch())

    def discard(self, held: HeldResponse) -> None:
        if self._by_caller.get(held.caller) is held:
            del self._by_caller[held.caller]
        key = held.feeder.id, version_of(held.feeder)
        self._by_version[key].discard(held)
        if not self._by_version[key]:
            del self._by_version[key]

    async def _watch(self) -> None:
        loop, seen_at = asyncio.get_running_loop(), time.monotonic()
        while self._by_version:
            await asyncio.sleep(_LOOK_EVERY_S)
            # A request that comes during the query may know of something newer than it finds.
            told = list(self._by_version)
            query = loop.run_in_executor(self._thread, read_versions, self._operator.database)
            while True:
                await asyncio.wait([query], timeout=_LOOK_EVERY_S)
                versions = query.result() if query.done() and not query.exception() else None
                seen_at = seen_at if versions is None else time.monotonic()
                if versions is None or self._is_closing:
                    told = list(self._by_version)
                self._tell(told, versions, is_blind=time.monotonic() - seen_at > _BLIND_S)
                if query.done():
                    break

    def _tell(
        self,
        told: list[tuple[int, FeederVersion]],
        versions: dict[int, FeederVersion] | None,
        *,
        is_blind: bool,
    ) -> None:
        for key in told:
            if not (group := self._by_version.get(key)):
                continue
            feeder_id, before = key
            now = before if versions is None else versions.get(feeder_id)
            is_stopped = self._operator.stops.holds(next(iter(group)).feeder)
            if not before.stopped and (is_stopped or (now and now.stopped)):
                event = STOP_EVENT
            elif now != before:
                event = CHANGE_EVENT
            elif is_blind or self._is_closing:
                event = None
            else:
                continue
            for held in group:
                held.end(event)

    def _close_on_signals(self) -> None:
        """The server waits for its requests to end before it tells the application anything."""
        if threading.current_thread() is not threading.main_thread():
            return
        handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}

        def close(number: int, frame: FrameType | None) -> None:
            self._is_closing = True
            if callable(handler := handlers[signal.Signals(number)]):
                handler(number, frame)

        for number, handler in handlers.items():
            if callable(handler):
                signal.signal(number, close)
