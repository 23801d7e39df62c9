"""The threads that schedule and run designs, and inspect the feeders."""

import logging
import multiprocessing
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager

from operator_service._designing.local_worker import LocalWorker
from operator_service._designing.processes import die_with_parent, lower_priority
from operator_service._designing.scheduler import Scheduler
from operator_service._logs import configure_logs, log
from operator_service._monitoring import keep_inspecting
from operator_service._service import Operator
from operator_service._settings import Settings
from operator_service._tuning import switch_threads_often
from shared._clock import SystemClock

_JOIN_S = 5
_NICENESS = 10  # between requests and designs
_LOOK_EVERY_S = 1


@contextmanager
def designing(operator: Operator) -> Iterator[None]:
    """A design that is running at the end is left for later."""
    switch_threads_often()
    stop, slots = threading.Event(), operator.settings.design_workers
    threads = [Scheduler(operator, stop).start()]
    threads.append(threading.Thread(target=keep_inspecting, args=(operator, stop), daemon=True))
    threads[-1].start()
    if slots:
        if operator.database.is_postgres:
            from operator_service._designing.postgres_worker import PostgresWorker

            work = PostgresWorker(operator, slots, stop).run
        else:
            work = LocalWorker(operator, slots, stop).run
        threads.append(threading.Thread(target=work, name="worker", daemon=True))
        threads[-1].start()
    try:
        yield
    finally:
        stop.set()
        operator.queue_changed.set()
        give_up_at = time.monotonic() + _JOIN_S
        for thread in threads:
            thread.join(give_up_at - time.monotonic())


@contextmanager
def designing_apart(settings: Settings) -> Iterator[None]:
    """The same in a child process, which leaves the interpreter and the processors to requests."""
    stop, context = threading.Event(), multiprocessing.get_context("spawn")

    def keep_running() -> None:
        while not stop.is_set():
            child = context.Process(target=_design_until_ended, args=(settings,))
            try:
                child.start()
            except OSError as error:
                log(logging.ERROR, "cannot start the scheduling process", cause=str(error))
                stop.wait(_LOOK_EVERY_S)
                continue
            lower_priority(child.pid, _NICENESS)
            while not stop.wait(_LOOK_EVERY_S) and child.is_alive():
                pass
            if not stop.is_set():
                log(logging.WARNING, "the scheduling process ended", status=child.exitcode)
            child.terminate()
            child.join(_JOIN_S + 1)
            child.kill()

    keeper = threading.Thread(target=keep_running, daemon=True)
    keeper.start()
    try:
        yield
    finally:
        stop.set()
        keeper.join()


def _design_until_ended(settings: Settings) -> None:
    ended: list[int] = []
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides when we end
    signal.signal(signal.SIGTERM, lambda number, _: ended.append(number))
    threading.Thread(target=die_with_parent, daemon=True).start()
    configure_logs(settings.log_level)
    with closing(Operator(settings, SystemClock())) as operator, designing(operator):
        while not ended:
            time.sleep(0.1)
