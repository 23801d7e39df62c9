"""Connections and transactions, alike on SQLite and PostgreSQL."""

import sqlite3
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import sqlalchemy as sa
from sqlalchemy.dialects import postgresql, sqlite

from operator_service._errors import DatabaseAwayError, DatabaseLockedError, SchemaError
from shared._errors import InputError

_WAIT_S = 10
_RETRY_S = 0.001
STATEMENT_S = 15
_LOCK_TIMEOUT, _READ_ONLY = "55P03", "25006"  # SQLSTATEs; a failover can leave a server read-only
_URL_FORMS = "sqlite:///FILE or postgresql://USER:PASSWORD@HOST/DATABASE"
# A server that vanishes without closing its sockets is noticed in seconds, not hours.
_POSTGRES_OPTIONS = {
    "connect_timeout": "5",
    "keepalives_idle": "10",
    "keepalives_interval": "3",
    "keepalives_count": "3",
    "tcp_user_timeout": "20000",
}


def _parse_url(text: str) -> sa.URL:
    try:
        url = sa.make_url(text)
    except (sa.exc.ArgumentError, ValueError):
        raise InputError(f"KERNELVAR_DATABASE_URL must be {_URL_FORMS}") from None
    backend = url.drivername.partition("+")[0]
    if backend in ("postgres", "postgresql"):
        if not (find_spec("psycopg") and find_spec("procrastinate")):
            raise InputError("PostgreSQL needs an extra: pip install 'kernelvar[postgres]'")
        return url.set(drivername="postgresql+psycopg", query=_POSTGRES_OPTIONS | dict(url.query))
    if backend != "sqlite" or url.database in (None, "", ":memory:"):
        raise InputError(f"KERNELVAR_DATABASE_URL must be {_URL_FORMS}")
    path = Path(url.database or "").expanduser().absolute()
    if not path.parent.is_dir() or path.is_dir():
        raise InputError(f"the database must be a file in a folder that exists, not {path}")
    return sa.URL.create("sqlite", database=str(path))


def _prepare_sqlite(connection: Any, _record: object) -> None:
    connection.execute("PRAGMA journal_mode = WAL")
    connection.execute("PRAGMA synchronous = FULL")  # a commit outlives a power cut
    connection.execute("PRAGMA journal_size_limit = 67108864")


def _begin_writing(connection: sa.Connection) -> None:
    """SQLite's own waits for another process's writer grow to 100 ms each, so ask more often."""
    driver: Any = connection.connection.driver_connection
    give_up_at = time.monotonic() + _WAIT_S
    driver.execute("PRAGMA busy_timeout = 0")
    try:
        while time.monotonic() < give_up_at:
            try:
                driver.execute("BEGIN IMMEDIATE")
            except sqlite3.Error as error:
                if error.sqlite_errorcode & 0xFF != sqlite3.SQLITE_BUSY:
                    break
                time.sleep(_RETRY_S)
            else:
                return
        connection.exec_driver_sql("BEGIN IMMEDIATE")  # whose error is translated like any other
    finally:
        driver.execute(f"PRAGMA busy_timeout = {1000 * _WAIT_S:.0f}")


class Database:
    def __init__(self, url: str, statement_s: float = STATEMENT_S) -> None:
        self.url = _parse_url(url)
        self.is_postgres = self.url.drivername != "sqlite"
        # Reads are single statements and need no transaction; `write` opens its own.
        self._engine = sa.create_engine(
            self.url,
            isolation_level="AUTOCOMMIT",
            pool_size=8,
            max_overflow=8,
            pool_timeout=_WAIT_S,
            pool_use_lifo=True,
            pool_pre_ping=self.is_postgres,
            hide_parameters=True,
            connect_args={} if self.is_postgres else {"timeout": _WAIT_S},
        )
        # SQLite makes a second writer poll. Within one process a lock hands over at once.
        self._writer = threading.Lock()
        if self.is_postgres:
            from operator_service._store.postgres import bound_waits

            bound_waits(self._engine, statement_s)
        else:
            sa.event.listen(self._engine, "connect", _prepare_sqlite)

    def __str__(self) -> str:
        if self.is_postgres:
            return self.url.set(drivername="postgresql", query={}).render_as_string()
        return str(self.path)

    @property
    def path(self) -> Path:
        """The SQLite file."""
        return Path(self.url.database or "")

    @contextmanager
    def read(self) -> Iterator[sa.Connection]:
        try:
            with self._engine.connect() as connection:
                yield connection
        except sa.exc.TimeoutError as error:
            raise DatabaseAwayError("the database is too busy") from error
        except sa.exc.DBAPIError as error:
            cause = str(error.orig).strip().partition("\n")[0]
            state = getattr(error.orig, "sqlstate", None)
            passing = isinstance(error, sa.exc.OperationalError | sa.exc.InterfaceError)
            if passing or error.connection_invalidated or state == _READ_ONLY:
                kind = DatabaseLockedError if state == _LOCK_TIMEOUT else DatabaseAwayError
                raise kind(f"cannot use the database {self}: {cause}") from error
            if type(error) is sa.exc.DatabaseError:
                raise SchemaError(f"cannot read the database {self}: {cause}") from error
            raise

    @contextmanager
    def write(self) -> Iterator[sa.Connection]:
        """A transaction, which is on disk when the block ends."""
        turn = nullcontext() if self.is_postgres else self._turn_to_write()
        with turn, self.read() as connection, connection.begin():
            if self.is_postgres:
                connection.exec_driver_sql("BEGIN")
            else:
                _begin_writing(connection)
            yield connection

    @contextmanager
    def snapshot(self) -> Iterator[sa.Connection]:
        """Reads that all see the database as it was at the first of them."""
        with self.read() as connection, connection.begin():
            isolation = " ISOLATION LEVEL REPEATABLE READ" if self.is_postgres else ""
            connection.exec_driver_sql(f"BEGIN{isolation}")
            yield connection

    def allow_long_work(self, connection: sa.Connection) -> None:
        """For a transaction whose length grows with all that is stored."""
        if self.is_postgres:
            from operator_service._store.postgres import allow_long_work

            allow_long_work(connection)

    def upsert(self, table: sa.Table) -> postgresql.Insert | sqlite.Insert:
        """An insert that takes `on_conflict_do_*`."""
        return postgresql.insert(table) if self.is_postgres else sqlite.insert(table)

    def close(self) -> None:
        self._engine.dispose()

    @contextmanager
    def _turn_to_write(self) -> Iterator[None]:
        if not self._writer.acquire(timeout=_WAIT_S):
            raise DatabaseAwayError("the database is too busy")
        try:
            yield
        finally:
            self._writer.release()
