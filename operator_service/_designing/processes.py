"""Child processes for designs, so that one cannot stall requests, run for ever or crash us."""

import logging
import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Callable
from typing import Any

from operator_service._designing.compute import DesignInputs, compute
from operator_service._errors import AbandonedError, DatabaseAwayError
from operator_service._logs import configure_logs, log
from operator_service._settings import Settings
from operator_service._store import STATEMENT_S, Database, Outcome

_CHECK_EVERY_S = 1.0
_NICENESS = 15


def _serve(pipe: Any, database_url: str, log_level: str, limit_s: float) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides when we end
    threading.Thread(target=die_with_parent, daemon=True).start()
    configure_logs(log_level)
    database = Database(database_url, max(STATEMENT_S, limit_s))  # history is large
    while True:
        try:
            inputs = pipe.recv()
        except EOFError:
            return
        try:
            pipe.send(compute(database, inputs))
        except DatabaseAwayError as error:
            pipe.send(error)
        except Exception as error:
            log(logging.ERROR, "design crashed", exc_info=True, feeder_id=inputs.feeder_id)
            pipe.send(Outcome("failed", f"{type(error).__name__}: {error}"))


def die_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def lower_priority(pid: int | None, niceness: int) -> None:
    """That of a child which has just started, so that its threads inherit it."""
    if hasattr(os, "setpriority") and pid:
        os.setpriority(os.PRIO_PROCESS, pid, os.getpriority(os.PRIO_PROCESS, 0) + niceness)


class _Child:
    def __init__(self, settings: Settings) -> None:
        context = multiprocessing.get_context("spawn")
        self.pipe, far_end = context.Pipe()
        arguments = (far_end, settings.database_url, settings.log_level, settings.design_timeout_s)
        self.process = context.Process(target=_serve, args=arguments, daemon=True)
        self.process.start()
        far_end.close()
        # Requests come first. On simulated time everything waits for the design anyway.
        if not settings.clock:
            lower_priority(self.process.pid, _NICENESS)

    def kill(self) -> None:
        self.process.kill()
        self.process.join()
        self.pipe.close()


class DesignProcesses:
    """As many children as there have been designs at once, kept for the next designs."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._idle: list[_Child] = []
        self._lock = threading.Lock()

    def run(self, inputs: DesignInputs, still_wanted: Callable[[], bool]) -> Outcome:
        child = self._take()
        limit_s = self._settings.design_timeout_s
        deadline = time.monotonic() + limit_s
        answer = None
        try:
            child.pipe.send(inputs)
            while not child.pipe.poll(max(0, min(_CHECK_EVERY_S, deadline - time.monotonic()))):
                if time.monotonic() >= deadline:
                    cause = f"it took more than {limit_s:g} s (KERNELVAR_DESIGN_TIMEOUT_S)"
                    return Outcome("failed", cause)
                if not still_wanted():
                    raise AbandonedError
            answer = child.pipe.recv()
        except (EOFError, OSError):
            raise AbandonedError from None
        finally:
            if answer is None:
                child.kill()
            else:
                with self._lock:
                    self._idle.append(child)
        if isinstance(answer, Outcome):
            return answer
        raise answer

    def close(self) -> None:
        with self._lock:
            while self._idle:
                self._idle.pop().kill()

    def _take(self) -> _Child:
        with self._lock:
            while self._idle:
                child = self._idle.pop()
                if child.process.is_alive():
                    return child
                child.kill()
        return _Child(self._settings)
