"""The held request: it takes a batch of telemetry, and then waits for a stop or a new rule.

It stands in for asking at every tick only while heartbeats show that it is alive.
"""

import logging
import math
import socket
import threading
from contextlib import suppress

from inverter_agent._alerts import Alerts
from inverter_agent._operator.client import HeldReply, OperatorClient, OperatorError
from inverter_agent._operator.link import OperatorLink
from inverter_agent._operator.time import Schedule
from inverter_agent._settings import AgentSettings
from shared._clock import Clock
from shared._messages import STOP_EVENT

logger = logging.getLogger(__name__)

_BATCH_TICKS = 8
_SHORTEST_PERIOD_S = 1.0  # the operator takes half of that to notice a stop
# Shares of the period: a dead connection is noticed in time to ask for a stop.
_HEARTBEAT, _SILENCE = 24 / 30, 29 / 30
_LONGEST_HEARTBEAT_S = 50.0  # proxies commonly give up on an answer after a minute's silence
_LEAST_GRACE_S = 1.0
_LONGEST_PAUSE_S = 3600.0


class HeldRequest:
    def __init__(
        self,
        settings: AgentSettings,
        client: OperatorClient,
        clock: Clock,
        link: OperatorLink,
        alerts: Alerts,
    ) -> None:
        self._settings = settings
        self._client = client
        self._clock = clock
        self._link = link
        self._alerts = alerts
        self._pause_s, self._paused_until = 0.0, -math.inf
        self._lock = threading.Lock()
        self._connection: socket.socket | None = None
        self._is_interrupted = self._is_closed = False

    def batches(self, uploads: Schedule) -> Schedule | None:
        """Those of `uploads` at which a batch is due. None: ask and report at every tick.

        They are spread by site, so that agents which a restart has lined up part again.
        """
        period_s = uploads.period_s
        ticks = min(int(self._link.quiet_s / period_s), _BATCH_TICKS)
        is_paused = self._clock.monotonic() < self._paused_until
        if ticks < 2 or period_s < _SHORTEST_PERIOD_S or is_paused:
            return None
        first = uploads.origin + self._settings.site_hash % ticks * period_s
        return Schedule(first, ticks * period_s)

    def hold(self, until: float) -> None:
        """Send the telemetry, and return at monotonic `until`, or sooner if there is a reason."""
        link, period_s, asked_at = self._link, self._settings.period_s, self._clock.monotonic()
        self._is_interrupted = self._is_closed
        ticks, forget = link.waiting_ticks()
        has_backlog = len(link.telemetry) > len(ticks) + 1 or len(link.readings) > 1
        hold_s = 0.0 if has_backlog else max(until - asked_at, 0.0)
        heartbeat_s = min(_HEARTBEAT * period_s, _LONGEST_HEARTBEAT_S)
        silence_s = max(_SILENCE * period_s, heartbeat_s + _LEAST_GRACE_S)
        heard_at = -math.inf
        try:
            with self._client.hold(ticks, hold_s, heartbeat_s, silence_s) as hold:
                link.take(hold.signals, asked_at)
                forget()
                link.save()
                self._alerts.report("operator", None)
                self._alerts.report("telemetry", None)
                for event in hold.events if self._may_wait(hold) else ():
                    heard_at = self._clock.monotonic()
                    if heard_at > until + period_s:
                        break
                    if event:
                        self._take(event)
        except OperatorError as error:
            if self._is_closed or (self._is_interrupted and self._connection is not None):
                return
            # If it broke just now, the operator may be restarting: the next tick is soon enough.
            is_recent = self._clock.monotonic() - heard_at < heartbeat_s
            if is_recent or link.fetch():
                self._pause(error)
        else:
            self._pause_s = 0.0
        finally:
            self._let_go()
            link.save()

    def interrupt(self) -> None:
        """End the wait, from another thread."""
        with self._lock:
            self._is_interrupted = True
            if self._connection is not None:
                with suppress(OSError):  # beneath TLS, whose state is the reading thread's
                    socket.socket.shutdown(self._connection, socket.SHUT_RDWR)

    def close(self) -> None:
        self._is_closed = True
        self.interrupt()

    def _may_wait(self, hold: HeldReply) -> bool:
        with self._lock:
            self._connection = hold.connection
            return bool(self._link.quiet_s) and not (self._is_interrupted or self._is_closed)

    def _let_go(self) -> None:
        with self._lock:
            self._connection = None

    def _take(self, event: str) -> None:
        self._let_go()  # the answer is ending, and its connection is worth keeping
        if event == STOP_EVENT:
            self._link.take_stop()
        else:
            self._link.quiet_s = 0.0  # until it has asked what is new

    def _pause(self, error: OperatorError) -> None:
        """Something on the way may not pass held requests. The first failure is let off."""
        self._paused_until = self._clock.monotonic() + self._pause_s
        if self._pause_s:
            message = "%s: asking at every tick for %.0f s, as held requests fail: %s"
            logger.warning(message, self._settings.site, self._pause_s, error)
        self._pause_s = min(4 * (self._pause_s or self._settings.period_s), _LONGEST_PAUSE_S)
