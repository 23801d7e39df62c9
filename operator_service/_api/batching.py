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
        self._waiting: list[tuple[Item, asyncio.Future[Result]]] = []
        self._draining: asyncio.Task[None] | None = None

    async def submit(self, item: Item) -> Result:
        """The result of the call that `item` went into."""
        future: asyncio.Future[Result] = asyncio.get_running_loop().create_future()
        self._waiting.append((item, future))
        if self._draining is None or self._draining.done():
            self._draining = asyncio.create_task(self._drain())
        try:
            async with asyncio.timeout(_WAIT_S):
                return await future
        except TimeoutError:
            raise DatabaseAwayError("the database is too slow") from None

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
            call = loop.run_in_executor(self._thread, self._work, [item for item, _ in batch])
            await asyncio.wait([call])
            # Or the queue would outgrow the calls for as long as the database is away.
            self._waiting = [waiting for waiting in self._waiting if not waiting[1].cancelled()]
            error = call.exception()
            for _, future in batch:
                if future.cancelled():
                    continue
                if error is None:
                    future.set_result(call.result())
                else:
                    future.set_exception(error)
