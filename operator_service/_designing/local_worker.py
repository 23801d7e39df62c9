"""Runs designs on SQLite, where there is no job queue: it takes the unfinished records in order.

One process at a time does so, under a file lock. So a record that is running when the lock is
taken was cut short, and is simply run again.
"""

import logging
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

from filelock import FileLock, Timeout

from operator_service._designing.runner import DesignRunner
from operator_service._errors import AbandonedError, DatabaseAwayError
from operator_service._logs import log
from operator_service._service import Operator

_POLL_S = 0.5  # for designs that another process queued


class LocalWorker:
    def __init__(self, operator: Operator, slots: int, stop: threading.Event) -> None:
        self._operator = operator
        self._slots = slots
        self._stop = stop
        self._runner = DesignRunner(operator, stop)
        self._busy_feeders: set[int] = set()

    def run(self) -> None:
        """Until `stop` is set."""
        lock = FileLock(f"{self._operator.database.path}.lock", timeout=0)
        while not self._stop.is_set():
            with suppress(Timeout), lock, ThreadPoolExecutor(self._slots, "design") as pool:
                while not self._stop.is_set():
                    self._operator.queue_changed.clear()
                    with suppress(DatabaseAwayError):
                        self._fill(pool)
                    self._operator.queue_changed.wait(_POLL_S)
            self._stop.wait(_POLL_S)
        self._runner.close()

    def _fill(self, pool: ThreadPoolExecutor) -> None:
        with self._operator.database.read() as connection:
            waiting = self._operator.designs.unfinished(connection)
        taken = set(self._busy_feeders)
        for design in waiting:
            if len(taken) < self._slots and design.feeder_id not in taken:
                taken.add(design.feeder_id)
                self._busy_feeders.add(design.feeder_id)
                pool.submit(self._run_one, design.id, design.feeder_id)

    def _run_one(self, design_id: int, feeder_id: int) -> None:
        try:
            self._runner.run(design_id)
        except Exception as error:
            expected = isinstance(error, AbandonedError | DatabaseAwayError)
            log(logging.WARNING, "design cut short", exc_info=not expected, design=design_id)
            self._stop.wait(_POLL_S)
        finally:
            self._busy_feeders.discard(feeder_id)
            self._operator.queue_changed.set()
