"""Settings of the interpreter and the system that keep an API process's slowest answers short."""

import gc
import sys
import threading
import time
from contextlib import suppress

from threadpoolctl import threadpool_limits

# The event loop needs the interpreter back for each event, and SQLite's driver for each row.
# Beside a thread that computes, each of these waits this long. Shorter, it costs more switches.
_SWITCH_S = 0.001
_NEVER = 2**30
_COLLECTION_SHARE = 0.0005  # of the time, for full collections
_FULL_EVERY_S = 30  # at most
_YOUNG_EVERY_S = 0.25
_YOUNG_OBJECTS = 10_000


def tune_for_requests() -> None:
    """Call it once, when the application is built."""
    switch_threads_often()
    threadpool_limits(1)  # BLAS's threads would spin on the other processes' processors
    allow_many_connections()
    gc.freeze()  # the collector skips the libraries' objects
    gc.set_threshold(_YOUNG_OBJECTS, 10, _NEVER)
    threading.Thread(target=_collect_garbage, name="collector", daemon=True).start()


def switch_threads_often() -> None:
    """Also for a process that only writes: requests wait for as long as it holds a lock."""
    sys.setswitchinterval(_SWITCH_S)


def _collect_garbage() -> None:
    """A collection halts the process for a time that grows with the objects that it looks at.

    As connections are renewed, Python would look at all of them often. And since it counts new
    objects net of freed ones, it would let the young generations grow as large.
    """
    full_at = time.monotonic() + _FULL_EVERY_S
    while True:
        time.sleep(_YOUNG_EVERY_S)
        if time.monotonic() < full_at:
            gc.collect(1)
        else:
            started = time.thread_time()
            gc.collect()
            pause_s = time.thread_time() - started
            full_at = time.monotonic() + max(_FULL_EVERY_S, pause_s / _COLLECTION_SHARE)


def allow_many_connections(if_unlimited: int = 2**20) -> None:
    """Each agent keeps one open, and a process often starts with room for 1,024."""
    if sys.platform != "win32":
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        most = if_unlimited if hard == resource.RLIM_INFINITY else hard
        with suppress(ValueError, OSError):  # macOS may allow less than it says
            resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, most), hard))
