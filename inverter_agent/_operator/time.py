"""The time of day as the operator counts it, and schedules that do not drift."""

import math
from dataclasses import dataclass
from datetime import datetime, timedelta

from shared._clock import Clock

_AGREEMENT = timedelta(seconds=2)
_JUMP = timedelta(minutes=1)
_DOUBT_S = 300.0


class OperatorTime:
    """Follows the operator's clock, and runs on monotonic time between contacts.

    It starts from the machine's own time of day, whose later jumps change nothing. `correction`
    sums its steps since, so that what was dated before one can be dated again.
    """

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._start = (clock.now(), clock.monotonic())
        self.is_confirmed = False  # by the operator, since the start
        self._doubted_since: float | None = None
        self.correction = timedelta()

    def now(self) -> datetime:
        return self.read()[0]

    def read(self) -> tuple[datetime, timedelta]:
        """The time, and the correction that is in it."""
        correction = self.correction
        return self._uncorrected(self._clock.monotonic()) + correction, correction

    def observe(self, time: datetime, asked_at: float) -> bool:
        """The operator's clock read `time` at some moment since monotonic `asked_at`.

        False while it is doubted: it has jumped, and the machine's clock does not bear it out.
        """
        answered_at = self._clock.monotonic()
        earliest, latest = (self._uncorrected(x) + self.correction for x in (asked_at, answered_at))
        error = max(earliest - time, time - latest)
        if self.is_confirmed and min(error, abs(time - self._clock.now())) > _JUMP:
            if self._doubted_since is None:
                self._doubted_since = answered_at
            if answered_at - self._doubted_since < _DOUBT_S:
                return False
        if error > _AGREEMENT:
            self.correction += time - latest
        self.is_confirmed, self._doubted_since = True, None
        return True

    def _uncorrected(self, monotonic: float) -> datetime:
        time, started_at = self._start
        return time + timedelta(seconds=monotonic - started_at)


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
