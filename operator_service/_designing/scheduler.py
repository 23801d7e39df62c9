"""Queues each feeder's design once a period. Any number of schedulers may run at once."""

import logging
import threading
from datetime import datetime, timedelta

import sqlalchemy as sa

from operator_service._errors import DatabaseAwayError, DatabaseLockedError
from operator_service._logs import log
from operator_service._service import Operator
from operator_service._store import period_start
from operator_service._store.schema import feeders, latest_telemetry

_REST_S = 1  # a look reads every feeder, and thousands have their turns milliseconds apart
_LOOK_EVERY_S = 10
_LOOK_EVERY_SIMULATED_S = 60


class Scheduler:
    def __init__(self, operator: Operator, stop: threading.Event) -> None:
        self._operator = operator
        self._stop = stop
        self._period = timedelta(seconds=operator.settings.design_period_s)

    def start(self) -> threading.Thread:
        self._timer = self._operator.clock.timer("operator")
        thread = threading.Thread(target=self._loop, name="scheduler", daemon=True)
        thread.start()
        return thread

    def queue_due(self, now: datetime) -> datetime:
        """Queue the designs whose turn has come, and return the time of the next turn."""
        settings = self._operator.settings
        period = period_start(now, settings.design_period_s)
        query = sa.select(feeders.c.id, feeders.c.scheduled_for).order_by(feeders.c.id)
        has_agents = sa.exists().where(latest_telemetry.c.feeder_id == feeders.c.id)
        with self._operator.database.read() as connection:
            rows = connection.execute(query.where((feeders.c.batch > 0) | has_agents)).all()
        for rank, (feeder_id, scheduled_for) in enumerate(rows):
            turn = period + self._period * (settings.design_spread * rank / len(rows))
            if turn > now:
                return turn
            if self._is_due(scheduled_for, period):
                try:
                    self._queue(feeder_id, period)
                except DatabaseLockedError:
                    log(logging.WARNING, "cannot schedule a locked feeder", feeder_id=feeder_id)
        return period + self._period

    def _is_due(self, scheduled_for: datetime | None, period: datetime) -> bool:
        # One period ahead is another host's faster clock. Further ahead, ours was set back.
        return scheduled_for is None or not period <= scheduled_for <= period + self._period

    def _queue(self, feeder_id: int, period: datetime) -> None:
        operator = self._operator
        mine = feeders.c.id == feeder_id
        with operator.database.write() as connection:
            locked = sa.select(feeders.c.scheduled_for).where(mine).with_for_update()
            row = connection.execute(locked).first()
            is_due = row is not None and self._is_due(row.scheduled_for, period)
            # A feeder that is still being designed waits, so that its jobs cannot pile up.
            if is_due and not operator.designs.unfinished(connection, feeder_id):
                connection.execute(feeders.update().where(mine).values(scheduled_for=period))
                operator.queue_design(connection, feeder_id, "schedule", period)
        operator.queue_changed.set()

    def _loop(self) -> None:
        clock, simulated = self._operator.clock, bool(self._operator.settings.clock)
        try:
            while True:
                sleep_s: float = _LOOK_EVERY_SIMULATED_S if simulated else _LOOK_EVERY_S
                try:
                    if simulated:
                        self._await_designs()
                    next_turn = self.queue_due(clock.now())
                    if simulated:
                        self._await_designs()
                    until_turn_s = (next_turn - clock.now()).total_seconds()
                    sleep_s = min(sleep_s, max(until_turn_s, 0 if simulated else _REST_S))
                except DatabaseAwayError as error:
                    log(logging.WARNING, "cannot schedule designs", cause=str(error))
                except Exception:
                    log(logging.ERROR, "cannot schedule designs", exc_info=True)
                if not self._timer.wait_until(clock.monotonic() + sleep_s, self._stop):
                    return
        finally:
            self._timer.close()

    def _await_designs(self) -> None:
        """Simulated time stands still for as long as our timer is awake."""
        while not self._stop.is_set():
            with self._operator.database.read() as connection:
                if not self._operator.designs.unfinished(connection):
                    return
            self._stop.wait(0.02)
