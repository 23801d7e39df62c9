"""Connections to PostgreSQL on which every wait ends, even if the server hangs."""

import time
from collections.abc import Generator
from typing import Any, TypeVar

import psycopg
import sqlalchemy as sa

Result = TypeVar("Result")

_LOCK_S = 5
_IDLE_TRANSACTION_S = 30  # frees the locks of a process of ours that has stalled
_LONG_WORK_S = 3600
_PING_S = 2


class _Connection(psycopg.Connection[Any]):
    """A frozen server enforces no timeout, and its kernel still answers keepalives."""

    patience_s: float = _LOCK_S

    def wait(self, gen: Generator[Any, Any, Result], *arguments: Any, **options: Any) -> Result:
        try:
            return super().wait(self._within_patience(gen), *arguments, **options)
        except TimeoutError:
            self.close()
            raise psycopg.OperationalError("the server does not answer") from None

    def _within_patience(self, steps: Generator[Any, Any, Result]) -> Generator[Any, Any, Result]:
        """psycopg takes a step several times a second, whether or not the socket is ready."""
        give_up_at = time.monotonic() + self.patience_s
        try:
            awaited = next(steps)
            while (ready := (yield awaited)) or time.monotonic() < give_up_at:
                awaited = steps.send(ready)
        except StopIteration as end:
            result: Result = end.value
            return result
        raise TimeoutError


def bound_waits(engine: sa.Engine, statement_s: float) -> None:
    @sa.event.listens_for(engine, "do_connect")
    def connect(_dialect: object, _record: object, arguments: Any, options: Any) -> _Connection:
        connection = _Connection.connect(*arguments, **options, autocommit=True)
        connection.execute(
            f"SET lock_timeout = '{_LOCK_S}s'; SET statement_timeout = '{statement_s}s'; "
            f"SET idle_in_transaction_session_timeout = '{_IDLE_TRANSACTION_S}s'"
        )
        return connection

    @sa.event.listens_for(engine, "checkout")
    def lend(connection: _Connection, *_: object) -> None:
        connection.patience_s = statement_s + _PING_S  # the server's own timeout comes first

    @sa.event.listens_for(engine, "checkin")
    def take_back(connection: _Connection | None, *_: object) -> None:
        if connection is not None:
            connection.patience_s = _PING_S  # for the ping before it is lent again


def allow_long_work(connection: sa.Connection) -> None:
    """For the rest of its transaction. It waits no longer for locks."""
    driver = connection.connection.driver_connection
    if isinstance(driver, _Connection):
        driver.patience_s = _LONG_WORK_S
    for setting in ("statement_timeout", "idle_in_transaction_session_timeout"):
        connection.exec_driver_sql(f"SET LOCAL {setting} = '{_LONG_WORK_S}s'")
