"""The child process of `run_isolated`.

It loads the engine once and forks for each job, so that a job costs little and inherits no damage
from the one before. Where there is no fork, it does the job itself.
"""

import faulthandler
import mmap
import os
import pickle
import time
import traceback
from collections.abc import Callable
from contextlib import suppress

from kernelvar._errors import FeederError
from kernelvar._feeder import parse_feeder
from kernelvar._grid import lend_engine
from shared._errors import KernelvarError

CAN_FORK = hasattr(os, "fork")
TIMED_OUT = 1  # the status with which faulthandler exits
_MEMORY_BYTES = 8 * 2**30
_PLACE_BYTES = 600


class _Watch:
    """Where a job is, in memory that the server shares, and the time limit on each step."""

    def __init__(self, seconds: float) -> None:
        self._seconds, self._armed = seconds, -seconds - 1
        self._place = mmap.mmap(-1, _PLACE_BYTES)

    def step(self, place: str) -> None:
        self._place[:] = place.encode(errors="replace")[:_PLACE_BYTES].ljust(_PLACE_BYTES)
        if (now := time.monotonic()) > self._armed + self._seconds / 100:
            self._armed = now
            faulthandler.dump_traceback_later(self._seconds, exit=True)

    @property
    def place(self) -> str:
        return self._place[:].decode(errors="ignore").strip()


_watch: _Watch | None = None


def step(place: str) -> None:
    """Say where the job is, for the message if it dies. Each step has its own time limit."""
    if _watch is not None:
        _watch.step(place)


def serve() -> None:
    """Answer each pickled request on standard input, until that is closed."""
    global _watch
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(nowhere := os.open(os.devnull, os.O_WRONLY), 1)
    _load_ahead()
    os.dup2(nowhere, 2)
    requests = os.fdopen(0, "rb")
    while requests.peek(1):
        folder, seconds, job, arguments = pickle.load(requests)
        _watch = _Watch(seconds)
        reply = (_forked if CAN_FORK else _answer)(folder, job, arguments)
        replies.write(reply)
        replies.flush()


def _load_ahead() -> None:
    """The engine and the feeder's checks load on first use, which each job would repeat."""
    lend_engine(_Watch(0))
    empty = {"name": "a", "base_kv": 1, "base_kva": 1, "source": {"bus": "a"}, "sites": []}
    with suppress(FeederError):
        parse_feeder(empty)


def _forked(folder: str, job: Callable[..., object], arguments: tuple[object, ...]) -> bytes:
    import resource  # which Windows lacks

    reading, writing = os.pipe()
    if not (child := os.fork()):
        try:
            os.close(reading)
            resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
            with suppress(ValueError, OSError):
                resource.setrlimit(resource.RLIMIT_DATA, (_MEMORY_BYTES, _MEMORY_BYTES))
            with os.fdopen(writing, "wb") as pipe:
                pipe.write(_answer(folder, job, arguments))
            os._exit(0)
        finally:
            os._exit(2)
    os.close(writing)
    with os.fdopen(reading, "rb") as pipe:
        reply = pipe.read()
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    assert _watch is not None
    return reply if reply and not status else pickle.dumps(("died", (status, _watch.place)))


def _answer(folder: str, job: Callable[..., object], arguments: tuple[object, ...]) -> bytes:
    step("")
    try:
        os.chdir(folder)
        return pickle.dumps(("returned", job(*arguments)))
    except Exception as error:
        if not isinstance(error, KernelvarError):
            error.add_note(f"In the child process:\n{traceback.format_exc()}")
        return pickle.dumps(("raised", error))
