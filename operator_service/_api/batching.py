"""Serving many requests with one trip to the database."""

import asyncio
import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Generic, TypeVar

from operator_service._errors import DatabaseAwayError

Item = TypeVar("Item")
Result = TypeVar("Result")

_MOST_AT_ONCE = 1000
_CROWDED_FOR_S = 1
_WAIT_S = 20
_LOOK_EVERY_S = 0.5


class Batcher(Generic[Item, Result]):
    """Items that arrive while `work` is busy go into its next call together.

    That call starts after they arrived, so no result is stale, as one from a cache could be.
    `work` has a thread of its own, and so never queues behind uploads. A call costs as much as
    several requests, so while they overlap, calls start `linger_s` apart. A lone one never waits.
    """

    def __init__(self, work: Callable[[Sequence[Item]], Result], linger_s: float) -> None:
        self._work = work
        self._linger_s = linger_s
        self._started_at = self._crowded_at = -math.inf
        self._thread = ThreadPoolExecutor(1, "batch")
        self._waiting: list[tuple[Item, asyncio.Future[Result], float]] = []  # and deadline
        self._draining: asyncio.Task[None] | None = None

    async def submit(self, item: Item) -> Result:
        """The result of the call that `item` went into."""
        loop = asyncio.get_running_loop()
        future: asyncio.Future[Result] = loop.create_future()
        self._waiting.append((item, future, loop.time() + _WAIT_S))
        if self._draining is None or self._draining.done():
            self._draining = asyncio.create_task(self._drain())
        return await future

    async def _drain(self) -> None:
        loop = asyncio.get_running_loop()
        while self._waiting:
            is_crowded = loop.time() - self._crowded_at < _CROWDED_FOR_S
            lingers = is_crowded and len(self._waiting) < _MOST_AT_ONCE
            await asyncio.sleep(self._started_at + self._linger_s - loop.time() if lingers else 0)
            batch, self._waiting = self._waiting[:_MOST_AT_ONCE], self._waiting[_MOST_AT_ONCE:]
            self._started_at = loop.time()
            if len(batch) > 1:
                self._crowded_at = self._started_at
            call = loop.run_in_executor(self._thread, self._work, [one[0] for one in batch])
            while not call.done():  # one timer for all, not one for each request
                await asyncio.wait([call], timeout=_LOOK_EVERY_S)
                now = loop.time()
                for _, future, deadline in self._waiting + ([] if call.done() else batch):
                    if deadline <= now and not future.done():
                        future.set_exception(DatabaseAwayError("the database is too slow"))
                # Or the queue would outgrow the calls for as long as the database is away.
                self._waiting = [waiting for waiting in self._waiting if not waiting[1].done()]
            error = call.exception()
            for _, future, _ in batch:
                if future.done():
                    continue
                if error is None:
                    future.set_result(call.result())
                else:
                    future.set_exception(error)
