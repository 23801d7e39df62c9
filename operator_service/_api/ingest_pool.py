"""The threads that read meters' batches and files, shared fairly between feeders."""

import asyncio
from collections import defaultdict
from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager
from typing import TypeVar

import anyio
from fastapi import HTTPException

from operator_service._api.problems import RETRY_LATER

Result = TypeVar("Result")

_BATCHES = 4
_BATCHES_OF_A_FEEDER = 2
_BATCH_WAIT_S = 15
_FILE_WAIT_S = 300


class IngestPool:
    """Large files are read one at a time, which bounds memory, and apart from meters' batches."""

    def __init__(self) -> None:
        self._files = asyncio.Semaphore(1)
        self._batches = asyncio.Semaphore(_BATCHES)
        self._of_feeder: dict[int, asyncio.Semaphore] = defaultdict(
            lambda: asyncio.Semaphore(_BATCHES_OF_A_FEEDER)
        )
        self._threads = anyio.CapacityLimiter(_BATCHES + 1)

    async def run(self, feeder_id: int, work: Callable[[], Result], *, is_large: bool) -> Result:
        semaphores = [self._files] if is_large else [self._of_feeder[feeder_id], self._batches]
        async with _turn(semaphores, _FILE_WAIT_S if is_large else _BATCH_WAIT_S):
            return await anyio.to_thread.run_sync(work, limiter=self._threads)


@asynccontextmanager
async def _turn(semaphores: list[asyncio.Semaphore], wait_s: float) -> AsyncIterator[None]:
    async with AsyncExitStack() as held:
        try:
            async with asyncio.timeout(wait_s):
                for semaphore in semaphores:
                    await held.enter_async_context(semaphore)
        except TimeoutError:
            detail = "too many readings are waiting: send these again later"
            raise HTTPException(503, detail, RETRY_LATER) from None
        yield
