"""How fast a device can be asked, and how long it may be asked again. All in real time."""

import math
import time

_LEAST_GAP_S = 0.1
_MOST_GAP_S = 1.0
_GAP_DECAY = 0.99  # at each answer, so that a passing fault does not slow the link for good
_RETRY_ALLOWANCE_S = 10.0
_RETRY_SHARE = 0.25  # of the time that passes, which refills the allowance


class Pace:
    def __init__(self, stated_gap_s: float) -> None:
        self._stated_gap_s = stated_gap_s
        self._learned_gap_s = 0.0
        self._answered_at = -math.inf
        self._refilled_at = -math.inf

    def wait(self) -> bool:
        """Keep the gap. True if a longer one might still make a difference."""
        since_s = time.monotonic() - self._answered_at
        if (left_s := max(self._stated_gap_s, self._learned_gap_s) - since_s) > 0:
            time.sleep(left_s)
        return since_s < _MOST_GAP_S

    def answered(self) -> None:
        self._answered_at = time.monotonic()
        self._learned_gap_s *= _GAP_DECAY

    def widen(self, to_s: float | None = None) -> None:
        """To a gap that has just worked, or else by a step."""
        gap_s = to_s or max(_LEAST_GAP_S, 4 * self._learned_gap_s)
        self._learned_gap_s = max(self._learned_gap_s, min(gap_s, _MOST_GAP_S))

    def may_retry(self, cost_s: float) -> bool:
        """All requests draw on one allowance, so retries cannot make a tick last and last."""
        now = time.monotonic()
        if (self._refilled_at - now) * _RETRY_SHARE >= _RETRY_ALLOWANCE_S:
            return False
        self._refilled_at = max(self._refilled_at, now) + cost_s / _RETRY_SHARE
        return True
