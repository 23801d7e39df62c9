"""The injected clock. No other module asks the system for the time of day."""

import threading
import time
from datetime import UTC, datetime
from typing import Protocol


class Timer(Protocol):
    """One periodic loop's way to sleep."""

    def wait_until(self, deadline: float, stop: threading.Event) -> bool:
        """Sleep until `Clock.monotonic()` reaches `deadline`. False if `stop` came first."""

    def close(self) -> None:
        """Tell the clock that this loop has ended."""


class Clock(Protocol):
    """Real or simulated time."""

    def now(self) -> datetime:
        """The time of day in UTC. It may jump."""

    def monotonic(self) -> float:
        """Seconds that never jump, for periods and ages."""

    def timer(self, name: str) -> Timer:
        """A timer for one loop. Simulated time advances only while every open timer sleeps."""


class _SystemTimer:
    def wait_until(self, deadline: float, stop: threading.Event) -> bool:
        return not stop.wait(max(0.0, deadline - time.monotonic()))

    def close(self) -> None:
        pass


class SystemClock:
    """The machine's own time."""

    def now(self) -> datetime:
        return datetime.now(UTC)

    def monotonic(self) -> float:
        return time.monotonic()

    def timer(self, name: str) -> Timer:
        return _SystemTimer()
