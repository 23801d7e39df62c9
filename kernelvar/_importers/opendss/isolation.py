"""Running OpenDSS on a user's script in a child process, since it can crash or hang on one."""

import atexit
import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TypeVar, cast

from kernelvar._errors import FeederError
from kernelvar._importers.opendss.isolation_server import CAN_FORK, TIMED_OUT

_Result = TypeVar("_Result")
_Server = subprocess.Popen[bytes]

# Not multiprocessing, which would run the caller's main module again. The package's __init__ is
# skipped, since it loads the whole library.
_START = """import sys
sys.path[:] = sys.argv[1:]
from importlib.util import find_spec, module_from_spec
sys.modules["kernelvar"] = module_from_spec(find_spec("kernelvar"))
from kernelvar._importers.opendss.isolation_server import serve
serve()"""
STEP_SECONDS = 60.0
_IDLE_SECONDS = 10.0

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
        if CAN_FORK:  # so it was not the job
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
    what = f"was stopped after {seconds:g} s" if status == TIMED_OUT else "crashed"
    raise FeederError(
        f"{origin} cannot be imported: OpenDSS {what}{f' at {place}' if place else ''}. "
        "Look for a wrong or missing count or size, as in a line geometry that lacks a conductor"
    )


def _start(origin: str) -> _Server:
    paths = [*map(str, sys.path), str(Path(__file__).parents[3])]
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
    if not CAN_FORK:  # the job may have damaged it
        _stop(server)
        return
    _idle.append(server)
    timer = threading.Timer(_IDLE_SECONDS, _retire, [server])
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


if CAN_FORK:
    os.register_at_fork(after_in_child=_idle.clear)
