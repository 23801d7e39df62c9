"""A federation's time, as the agent's clock."""

import logging
import math
import threading
from datetime import datetime, timedelta

from inverter_agent._drivers.helics.federate import Federate
from inverter_agent._drivers.interface import DeviceError
from shared._clock import Timer

logger = logging.getLogger(__name__)

_STOP_POLL_S = 0.05
_RESOLUTION_S = 1e-6  # HELICS rounds times to nanoseconds


class FederationClock:
    """Asks for time only while every open timer sleeps. Timers due together wake by name.

    It asks in steps, since a request cannot be withdrawn when the agent is told to stop.
    """

    def __init__(self, federate: Federate, start: datetime, step_s: float) -> None:
        self._federate = federate
        self._start = start
        self._step_s = step_s
        self._time_s = 0.0
        self._changed = threading.Condition()
        self._deadlines: dict[_FederationTimer, float | None] = {}  # None: awake
        self.ended = False
        self.failed = False
        threading.Thread(target=self._pace, name="federation", daemon=True).start()

    def now(self) -> datetime:
        return self._start + timedelta(seconds=self._time_s)

    def monotonic(self) -> float:
        return self._time_s

    def timer(self, name: str) -> Timer:
        timer = _FederationTimer(self, name)
        with self._changed:
            self._deadlines[timer] = None
        return timer

    def end(self) -> None:
        with self._changed:
            self.ended = True
            self._changed.notify_all()

    def sleep(self, timer: "_FederationTimer", deadline: float, stop: threading.Event) -> bool:
        with self._changed:
            self._deadlines[timer] = deadline
            self._changed.notify_all()
            while self._deadlines[timer] is not None and not (self.ended or stop.is_set()):
                self._changed.wait(_STOP_POLL_S)
            self._deadlines[timer] = None
            return not (self.ended or stop.is_set())

    def forget(self, timer: "_FederationTimer") -> None:
        with self._changed:
            self._deadlines.pop(timer, None)
            self._changed.notify_all()

    def _pace(self) -> None:
        try:
            while (deadline := self._next_deadline()) is not None:
                wanted_s = min(deadline, self._time_s + self._step_s)
                granted_s = self._federate.advance(wanted_s)
                is_due = granted_s >= deadline - _RESOLUTION_S
                if math.isinf(granted_s) or (is_due and not self._federate.has_sources()):
                    logger.info("The simulation has ended")
                    break
                self._time_s = granted_s
        except DeviceError as error:
            if not self.ended:
                self.failed = True
                logger.error("The federation has failed: %s", error)
        finally:
            self.end()

    def _next_deadline(self) -> float | None:
        """Wake the timers that are due, one at a time, until all sleep for the future."""
        with self._changed:
            while not self.ended:
                asleep = {timer: at for timer, at in self._deadlines.items() if at is not None}
                if asleep and len(asleep) == len(self._deadlines):
                    first = min(asleep, key=lambda timer: (asleep[timer], timer.name))
                    if asleep[first] > self._time_s + _RESOLUTION_S:
                        return asleep[first]
                    self._deadlines[first] = None
                    self._changed.notify_all()
                self._changed.wait()
        return None


class _FederationTimer:
    def __init__(self, clock: FederationClock, name: str) -> None:
        self._clock = clock
        self.name = name

    def wait_until(self, deadline: float, stop: threading.Event) -> bool:
        return self._clock.sleep(self, deadline, stop)

    def close(self) -> None:
        self._clock.forget(self)
