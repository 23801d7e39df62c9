"""`kernelvar-operator` with instruments, which tell where an API process's time goes.

Each timed step is split into computing, waiting for a processor, and other waiting: for the
interpreter's lock, the database or the disk. So a busy machine does not hide a cause. It needs
Linux, and writes probe-PID.jsonl into the current folder.
"""

import asyncio
import ctypes
import gc
import json
import os
import threading
import time
from collections import defaultdict, deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks._support import print_table
from operator_service import _serving
from operator_service._api.batching import Batcher
from operator_service._api.routes import readings as reading_routes
from operator_service._cli import main
from operator_service._store.database import Database
from operator_service._store.rules import RuleStore
from operator_service._store.signals import SignalCache

_BEAT_S = 0.01
_steps: deque[tuple[Any, ...]] = deque()
_Clocks = tuple[float, float, float]


@cache
def _statistics(thread_id: int) -> tuple[Callable[..., int], int]:
    """PyDLL keeps the interpreter's lock, whose hand-over is among the things to be measured."""
    descriptor = os.open(f"/proc/self/task/{thread_id}/schedstat", os.O_RDONLY)
    return ctypes.PyDLL(None).pread, descriptor


def _clocks() -> _Clocks:
    """The time, and this thread's seconds on a processor and in the queue for one."""
    (read, descriptor), text = _statistics(threading.get_native_id()), (ctypes.c_char * 64)()
    read(descriptor, text, ctypes.c_size_t(63), ctypes.c_long(0))
    return time.time(), time.thread_time(), int(text.value.split()[1]) / 1e9


def _note(step: str, before: _Clocks) -> None:
    _steps.append((step, before[0], *(b - a for a, b in zip(before, _clocks(), strict=True))))


def _timed(step: str, work: Callable[..., Any]) -> Callable[..., Any]:
    def call(*arguments: Any) -> Any:
        before = _clocks()
        try:
            return work(*arguments)
        finally:
            _note(step, before)

    return call


async def _beat() -> None:
    while True:
        before = _clocks()
        await asyncio.sleep(_BEAT_S)
        _note("event loop, late", (before[0] + _BEAT_S, *before[1:]))


def _keep_writing() -> None:
    with Path(f"probe-{os.getpid()}.jsonl").open("w") as file:
        while True:
            time.sleep(1)
            print(json.dumps([_steps.popleft() for _ in range(len(_steps))]), file=file, flush=True)


def _instrument() -> None:
    new_batcher, write, collection = Batcher.__init__, Database.write, [_clocks()]

    def timed_batcher(batcher: Any, work: Any, *others: Any, **options: Any) -> None:
        new_batcher(batcher, _timed(f"batch: {work.__qualname__}", work), *others, **options)

    @contextmanager
    def timed_write(database: Database) -> Iterator[Any]:
        with ExitStack() as transaction:
            yield _timed("write: turn", transaction.enter_context)(write(database))
            _timed("write: commit", transaction.close)()

    def timed_collection(phase: str, details: dict[str, int]) -> None:
        if phase == "start":
            collection[0] = _clocks()
        else:
            _note(f"garbage collection {details['generation']}", collection[0])

    for owner, name, replacement in (
        (Batcher, "__init__", timed_batcher),
        (Database, "write", timed_write),
        (reading_routes, "ingest", _timed("readings", reading_routes.ingest)),
        (RuleStore, "offered", _timed("rule", RuleStore.offered)),
        (SignalCache, "_refresh", _timed("signals worked out", SignalCache._refresh)),
    ):
        setattr(owner, name, replacement)
    gc.callbacks.append(timed_collection)
    threading.Thread(target=_keep_writing, daemon=True).start()


def _instrumented_app(operator: Any, make_app: Any = _serving._tuned_app) -> Any:
    _instrument()
    app, beats = make_app(operator), []

    async def with_beat(scope: Any, receive: Any, send: Any) -> None:
        if not beats:
            beats.append(asyncio.create_task(_beat()))
        await app(scope, receive, send)

    return with_beat


def print_steps(folder: Path, start: float, end: float) -> None:
    """Those between these two times."""
    steps = defaultdict(list)
    for file in folder.glob("probe-*.jsonl"):
        for line in file.read_text().split("\n")[:-1]:
            for step, at, *spans_s in json.loads(line):
                if start <= at < end:
                    steps[step].append(spans_s)
    rows = []
    for step, spans_s in sorted(steps.items()):
        spans_ms = 1000 * np.array(sorted(spans_s))
        whole, computing, queued = spans_ms[-len(spans_ms) // 20 :].mean(axis=0)
        figures = (
            *(spans_ms[:, 1].sum() / (end - start) / 10, *np.quantile(spans_ms[:, 0], [0.5, 1])),
            *(whole, computing, queued, max(0, whole - computing - queued)),
        )
        rows.append([step, len(spans_ms), *(f"{figure:.1f}" for figure in figures)])
    headings = ("Step", "Count", "Of a core (%)", "Median (ms)", "Slowest", "Slowest 5 %")
    print_table((*headings, "computing", "in the processors' queue", "other waiting"), rows)


if __name__ in ("__main__", "__mp_main__"):  # the second in the operator's child processes
    _serving._tuned_app = _instrumented_app
if __name__ == "__main__":
    main()
