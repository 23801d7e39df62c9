"""The most that a request may hold, and how often a token may call."""

import time
from collections.abc import Callable

FILE_BYTES = 64 * 2**20  # a feeder file or a file of readings, after decompression too
FILE_ROWS = 2_000_000
JSON_BYTES = 16 * 2**20
JSON_ROWS = 100_000
JSON_DEPTH = 20
TELEMETRY_BYTES = 2 * 2**20
TELEMETRY_ROWS = 2000
SMALL_BYTES = 64 * 2**10
PAGE_ROWS = 10_000
BODY_SILENCE_S = 60
BURST_S = 2


class RateLimiter:
    """A token bucket for each caller, held as the time at which it will be full again."""

    def __init__(self, per_s: float, now_s: Callable[[], float] = time.monotonic) -> None:
        self._cost_s = 1 / per_s if per_s else 0.0
        self._now_s = now_s
        self._full_at: dict[int, float] = {}

    def wait_s(self, caller: int) -> float:
        """Zero if the call may go ahead, and then it counts."""
        now_s = self._now_s()
        debt_s = max(self._full_at.get(caller, now_s) - now_s, 0.0)
        excess_s = debt_s - max(BURST_S - self._cost_s, 0.0)
        if excess_s > 1e-6:
            return excess_s
        self._full_at[caller] = now_s + debt_s + self._cost_s
        return 0.0
