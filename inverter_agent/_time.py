"""The time of day as the operator counts it, and schedules that do not drift."""

import math
from dataclasses import dataclass
from datetime import datetime, timedelta

from shared._clock import Clock

_AGREEMENT = timedelta(seconds=2)


class OperatorTime:
    """Follows the operator's clock, and runs on monotonic time between contacts.

    The machine's own time of day is read once, at the start, so its jumps change nothing.
    """

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._anchor = (clock.now(), clock.monotonic())

    def now(self) -> datetime:
        return self._at(self._clock.monotonic())

    def observe(self, time: datetime, asked_at: float) -> None:
        """The operator's clock read `time` at some moment since monotonic `asked_at`."""
        answered_at = self._clock.monotonic()
        if not self._at(asked_at) - _AGREEMENT <= time <= self._at(answered_at) + _AGREEMENT:
            self._anchor = (time, answered_at)

    def _at(self, monotonic: float) -> datetime:
        time, anchored_at = self._anchor
        return time + timedelta(seconds=monotonic - anchored_at)


@dataclass(frozen=True)
class Schedule:
    """Moments on the monotonic clock, `period_s` apart. One that is missed is skipped."""

    origin: float
    period_s: float

    @classmethod
    def on_phase(cls, clock: Clock, period_s: float, phase_s: float) -> "Schedule":
        """At the multiples of the period since the epoch, plus the phase."""
        into_period = round((clock.now().timestamp() - phase_s) % period_s, 6)
        return cls(clock.monotonic() - into_period, period_s)

    def shifted(self, seconds: float) -> "Schedule":
        return Schedule(self.origin + seconds, self.period_s)

    def next_after(self, monotonic: float) -> float:
        # Clocks round, so a moment that has just been served can seem a hair away.
        periods = math.floor((monotonic - self.origin) / self.period_s + 1e-3)
        return self.origin + (periods + 1) * self.period_s
