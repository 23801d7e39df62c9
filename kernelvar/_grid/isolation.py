"""Running OpenDSS on a user's script in a child process, since it can crash or hang on one.

A server process loads the engine once and forks for each job, so that a job costs little and
inherits no damage from the one before. Where there is no fork, a server does one job.
"""

import atexit
import faulthandler
import mmap
import os
import pickle
import subprocess
import sys
import threading
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TypeVar, cast

from kernelvar._errors import FeederError
from kernelvar._grid.engine import lend_engine
from kernelvar._grid.feeder_file import parse_feeder
from shared._errors import KernelvarError

_Result = TypeVar("_Result")
_Server = subprocess.Popen[bytes]

# Not multiprocessing, which would run the caller's main module again. The package's __init__ is
# skipped, since it loads the whole library.
_START = """import sys
sys.path[:] = sys.argv[1:]
from importlib.util import find_spec, module_from_spec
sys.modules["kernelvar"] = module_from_spec(find_spec("kernelvar"))
from kernelvar._grid.isolation import serve
serve()"""
STEP_SECONDS = 60.0
_MEMORY_BYTES = 8 * 2**30
_CAN_FORK = hasattr(os, "fork")
_IDLE_SECONDS = 10.0
_TIMED_OUT = 1  # the status with which faulthandler exits
_PLACE_BYTES = 600

_idle: list[_Server] = []


def run_isolated(origin: str, job: Callable[..., _Result], *arguments: object) -> _Result:
    """`job(*arguments)` in a child process. Raises `FeederError` if that dies or stalls."""
    seconds = STEP_SECONDS
    request = pickle.dumps((str(Path.cwd()), seconds, job, arguments))
    server = _take_idle() or _start(origin)
    assert server.stdin is not None
    assert server.stdout is not None
    try:
        server.stdin.write(request)
        server.stdin.flush()
        outcome, value = pickle.load(server.stdout)
    except (OSError, EOFError, pickle.UnpicklingError):
        outcome, value = "died", (_stop(server), "")
        if _CAN_FORK:  # so it was not the job
            raise FeederError(f"cannot import {origin}: the process for OpenDSS ended") from None
    except BaseException:
        _stop(server)
        raise
    else:
        _keep(server)
    if outcome == "returned":
        return cast(_Result, value)
    if outcome == "raised":
        raise value
    status, place = value
    what = f"was stopped after {seconds:g} s" if status == _TIMED_OUT else "crashed"
    raise FeederError(
        f"{origin} cannot be imported: OpenDSS {what}{f' at {place}' if place else ''}. "
        "Look for a wrong or missing count or size, as in a line geometry that lacks a conductor"
    )


def _start(origin: str) -> _Server:
    paths = [*map(str, sys.path), str(Path(__file__).parents[2])]
    try:
        return subprocess.Popen(
            [sys.executable, "-c", _START, *paths],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env={**os.environ, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"},
        )
    except OSError as error:
        raise FeederError(f"cannot start a process to import {origin}: {error}") from None


def _take_idle() -> _Server | None:
    with suppress(IndexError):
        while (server := _idle.pop()).poll() is not None:
            _stop(server)
        return server
    return None


def _keep(server: _Server) -> None:
    _idle.append(server)
    timer = threading.Timer(_IDLE_SECONDS if _CAN_FORK else 0, _retire, [server])
    timer.daemon = True
    timer.start()


def _retire(server: _Server) -> None:
    with suppress(ValueError):  # it is at work again
        _idle.remove(server)
        _stop(server)


def _stop(server: _Server) -> int:
    server.kill()
    with suppress(OSError), server:  # which closes the pipes, and waits
        pass
    return server.wait()


@atexit.register
def _retire_all() -> None:
    for server in list(_idle):
        _retire(server)


if _CAN_FORK:
    os.register_at_fork(after_in_child=_idle.clear)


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
    global _watch
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(nowhere := os.open(os.devnull, os.O_WRONLY), 1)
    _load_ahead()
    os.dup2(nowhere, 2)
    while sys.stdin.buffer.peek(1):
        folder, seconds, job, arguments = pickle.load(sys.stdin.buffer)
        _watch = _Watch(seconds)
        reply = (_forked if _CAN_FORK else _answer)(folder, job, arguments)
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
