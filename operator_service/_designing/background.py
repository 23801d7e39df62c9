"""The threads that schedule and run designs."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from operator_service._designing.local_worker import LocalWorker
from operator_service._designing.scheduler import Scheduler
from operator_service._service import Operator

_JOIN_S = 15


@contextmanager
def designing(operator: Operator, *, slots: int, schedule: bool) -> Iterator[None]:
    """Run up to `slots` designs at once. One that is running at the end is left for later."""
    stop = threading.Event()
    threads = [Scheduler(operator, stop).start()] if schedule else []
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
        for thread in threads:
            thread.join(_JOIN_S)
