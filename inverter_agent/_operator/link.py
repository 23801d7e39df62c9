"""What the operator has said, and what waits for it. Ticks never wait for its requests."""

import json
import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from inverter_agent._alerts import Alerts
from inverter_agent._operator.cache import Cache, CacheError
from inverter_agent._operator.client import OperatorClient, OperatorError
from inverter_agent._operator.outbox import NEVER_ACCEPTED, Outbox
from inverter_agent._operator.spool import Spool
from inverter_agent._operator.state import (
    HeldRule,
    OperatorState,
    RuleRefusedError,
    check_succession,
    parse_rule,
)
from inverter_agent._operator.time import OperatorTime
from inverter_agent._settings import AgentSettings
from shared._clock import Clock, SystemClock
from shared._messages import Signals

logger = logging.getLogger(__name__)

_RULE_RECHECK_S = 600.0
_VOLTAGE_RETRY_S = 3600.0
_BATCHES_PER_UPLOAD = 24
_JUMPED = "the operator's clock has jumped: nothing is sent until it is back, or has held its time"


class OperatorLink:
    def __init__(
        self,
        settings: AgentSettings,
        client: OperatorClient,
        clock: Clock,
        time: OperatorTime,
        alerts: Alerts,
        on_stop: Callable[[], None],
    ) -> None:
        self._on_stop = on_stop
        self._settings = settings
        self._client = client
        self._clock = clock
        self._time = time
        self._alerts = alerts
        self._cache = Cache(settings.cache_path, settings.feeder, settings.site)
        self._rule_checked_at = -math.inf
        self._voltage_refused_at = -math.inf
        self._clocks_agree = False
        self._revision: int | None = None  # of the feeder file, when the rule was last checked
        # Simulated time stands still during a request, and starts anew with each run.
        self._is_real_time = isinstance(clock, SystemClock)
        self.quiet_s = 0.0  # for how long neither side needs to hear from the other
        self.telemetry = self._outbox("telemetry", client.post_telemetry)
        self.readings = self._outbox("readings", self._post_readings)
        try:
            self.state = self._cache.load()
        except CacheError as error:
            alerts.report("cache", str(error))
            self.state = OperatorState()
        self._saved = (self.state.held, self.state.stopped)

    def fetch(self) -> bool:
        """Get the stop flag and the remote inputs, and the rule if it has changed."""
        self._clocks_agree = False
        try:
            asked_at = self._clock.monotonic()
            signals = self._client.signals()
            # A stop must not wait for the rule's download, nor be lost if that fails.
            self.take(signals, asked_at)
            is_old = self._clock.monotonic() - self._rule_checked_at >= _RULE_RECHECK_S
            if self._rule_differs(signals) or (is_old and not signals.expired):
                self._update(held=self._fetch_rule(signals))
                self._judge_quiet(signals)
        except OperatorError as error:
            self._alerts.report("operator", str(error))
            return False
        finally:
            self.save()
        self._alerts.report("operator", None)
        return True

    def take(self, signals: Signals, asked_at: float) -> None:
        self._clocks_agree = self._time.observe(signals.time, asked_at)
        self._alerts.report("clock", None if self._clocks_agree else _JUMPED)
        self._update(stopped=signals.stopped, signals=signals.signals)
        self._judge_quiet(signals)

    def take_stop(self) -> None:
        self._update(stopped=True)

    def waiting_ticks(self) -> tuple[list[bytes], Callable[[], None]]:
        """The next batch, and what to call once the operator has it."""
        return self.telemetry.peek(self._time.correction)

    def spool(self) -> None:
        """Keep what waits through a crash. No later run could mend the dates of a wrong clock."""
        if self._time.is_confirmed:
            self.telemetry.spool(self._time.correction)
            self.readings.spool(self._time.correction)

    def upload(self, has_time: Callable[[], bool], *, with_telemetry: bool = True) -> None:
        """Send what is waiting. A backlog is left for later once `has_time` turns false."""
        if not self._clocks_agree:  # rows would be stored at a wrong time, or refused for good
            return
        outboxes = [("readings", self.readings), ("telemetry", self.telemetry)]
        for topic, outbox in outboxes[: 1 + with_telemetry]:
            try:
                for sent in range(_BATCHES_PER_UPLOAD):
                    if not outbox or (sent and not has_time()):
                        break
                    outbox.send_batch(self._time.correction)
                    self._alerts.report(topic, None)
            except OperatorError as error:
                if error.status is None:
                    self._alerts.report("operator", str(error))
                    return
                self._alerts.report(topic, str(error))

    def _update(self, **changes: Any) -> None:
        state = replace(self.state, **changes)
        if state.stopped and state.held:  # the operator's work may be what is wrong
            state = replace(state, held=state.held.without_curve())
        was_stopped, self.state = self.state.stopped, state
        if state.stopped and not was_stopped:
            self._on_stop()

    def _outbox(self, kind: str, send: Callable[[Sequence[bytes]], None]) -> Outbox:
        spool = Spool(self._settings, kind, self._alerts) if self._is_real_time else None
        return Outbox(send, self._settings.telemetry_buffer, spool)

    def _post_readings(self, rows: Sequence[bytes]) -> None:
        """An operator of version 0.1.0 refuses a whole batch for holding a voltage."""
        if self._clock.monotonic() - self._voltage_refused_at < _VOLTAGE_RETRY_S:
            self._client.post_readings(_without_voltage(rows))
            return
        try:
            self._client.post_readings(rows)
        except OperatorError as error:
            if error.status not in NEVER_ACCEPTED or not any(b'"voltage_pu":' in x for x in rows):
                raise
            self._client.post_readings(_without_voltage(rows))
            self._voltage_refused_at = self._clock.monotonic()
            logger.info("%s: the operator takes readings only without voltage", self._settings.site)

    def _rule_differs(self, signals: Signals) -> bool:
        held = self.state.held
        ours = (held and held.rule.version, self._revision)
        return not signals.expired and (signals.rule_version, signals.revision) != ours

    def _judge_quiet(self, signals: Signals) -> None:
        is_settled = self._is_real_time and self._clocks_agree and not self._rule_differs(signals)
        self.quiet_s = min(signals.quiet_s, self._settings.batch_s) if is_settled else 0.0

    def _fetch_rule(self, signals: Signals) -> HeldRule | None:
        """The rule to hold from now on."""
        held, settings = self.state.held, self._settings
        reply = self._client.rule(held.etag if held else None)
        self._rule_checked_at, self._revision = self._clock.monotonic(), signals.revision
        if reply.status == 404 and signals.rule_version is None:
            if held is not None:
                logger.info("%s: the operator withdrew the rule", settings.site)
            self._alerts.report("rule", None)
            return None
        if reply.status != 200:
            return held
        try:
            offered = parse_rule(reply.body, reply.etag, settings.feeder, settings.site)
            check_succession(offered, held, self._time.now())
        except RuleRefusedError as error:
            self._alerts.report("rule", f"refused the rule on offer: {error}")
            return held
        self._alerts.report("rule", None)
        self._alerts.report("curve", offered.curve_problem)
        if held and held.rule.version == offered.rule.version and held.rule.curve is None:
            offered = offered.without_curve()  # one that a stop took away does not come back
        if held is not None and (held.rule, held.etag) == (offered.rule, offered.etag):
            return held
        logger.info("%s: took rule version %d", settings.site, offered.rule.version)
        return offered

    def save(self) -> None:
        state = self.state
        if (state.held, state.stopped) == self._saved:
            return
        try:
            self._cache.save(state)
        except CacheError as error:
            self._alerts.report("cache", str(error))
        else:
            self._alerts.report("cache", None)
            self._saved = (state.held, state.stopped)


def _without_voltage(rows: Sequence[bytes]) -> list[bytes]:
    readings = map(json.loads, rows)
    return [
        json.dumps({k: x for k, x in row.items() if k != "voltage_pu"}).encode() for row in readings
    ]
