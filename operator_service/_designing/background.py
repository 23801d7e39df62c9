"""The threads that schedule and run designs, and inspect the feeders."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from operator_service._designing.local_worker import LocalWorker
from operator_service._designing.scheduler import Scheduler
from operator_service._monitoring.inspector import keep_inspecting
from operator_service._service import Operator

_JOIN_S = 5


@contextmanager
def designing(operator: Operator, *, slots: int, schedule: bool) -> Iterator[None]:
    """Run up to `slots` designs at once. One that is running at the end is left for later."""
    stop = threading.Event()
    threads = [Scheduler(operator, stop).start()] if schedule else []
    if schedule:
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
