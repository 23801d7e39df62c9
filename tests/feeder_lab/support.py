import socket
import time
from datetime import UTC, datetime

NOON = datetime(2025, 6, 21, 12, tzinfo=UTC)


def wait_for(condition, timeout_s=120):
    """The condition's first true value."""
    give_up_at = time.monotonic() + timeout_s
    while not (value := condition()):
        assert time.monotonic() < give_up_at, "gave up waiting"
        time.sleep(0.02)
    return value


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]
