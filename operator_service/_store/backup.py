"""Backups. Each is a SQLite database, whichever kind it came from and whichever it goes into."""

import shutil
import tempfile
from contextlib import closing
from pathlib import Path

import sqlalchemy as sa

from operator_service._errors import ConflictError, DatabaseAwayError, SchemaError
from operator_service._records import UNFINISHED
from operator_service._store.audit import record_action
from operator_service._store.database import Database
from operator_service._store.migrate import VERSION_TABLE, check_schema, migrate
from operator_service._store.schema import designs, metadata, sign_ins
from shared._clock import Clock
from shared._errors import InputError
from shared._files import atomic_file

_ROWS_AT_ONCE = 500


def back_up(database: Database, path: Path) -> dict[str, int]:
    """Copy one moment of a database that may be in use. Returns the rows of each table."""
    check_schema(database)
    if path.exists():
        raise InputError(f"{path} exists already: give the backup a new name")
    if not path.absolute().parent.is_dir():
        raise InputError(f"cannot write {path}: give a file name in a folder that exists")
    with atomic_file(path, mode=0o600) as file:
        file.close()  # SQLite writes it, and waits for the disk
        with closing(_open(Path(file.name))) as copy:
            migrate(copy)
            with database.snapshot() as source, copy.write() as target:
                database.allow_long_work(source)
                counts = _copy(source, target)
    return counts


def restore(database: Database, path: Path, clock: Clock, actor: str) -> dict[str, int]:
    """Fill an empty database from a backup of this or an earlier version, all or nothing."""
    with tempfile.TemporaryDirectory() as folder:
        # Upgrading a copy leaves the backup as it is.
        scratch = Path(shutil.copyfile(path, Path(folder, "backup.db")))
        with closing(_open(scratch)) as backup:
            _check_backup(backup, path)
            migrate(backup)
            migrate(database)
            with backup.snapshot() as source, database.write() as target:
                database.allow_long_work(target)
                if any(
                    target.scalar(sa.exists(t.select()).select()) for t in metadata.sorted_tables
                ):
                    raise ConflictError(
                        f"the database {database} is not empty: "
                        "set KERNELVAR_DATABASE_URL to a new one"
                    )
                counts = _copy(source, target)
                if database.is_postgres:
                    _advance_sequences(target, metadata)
                now = clock.now()
                target.execute(
                    designs.update()
                    .where(designs.c.status.in_(UNFINISHED))
                    .values(status="failed", cause="unfinished in the backup", finished_at=now)
                )
                record_action(target, now, actor, "restore", None, backup=path.name)
    return counts


def _open(path: Path) -> Database:
    return Database(sa.URL.create("sqlite", database=str(path)).render_as_string())


def _check_backup(backup: Database, path: Path) -> None:
    try:
        with backup.read() as connection:
            sound = connection.exec_driver_sql("PRAGMA quick_check").scalar() == "ok"
            sound = sound and sa.inspect(connection).has_table(VERSION_TABLE)
    except (SchemaError, DatabaseAwayError):
        sound = False
    if not sound:
        raise InputError(f"{path} is damaged, or is not a backup of a Kernelvar operator")


def _copy(source: sa.Connection, target: sa.Connection) -> dict[str, int]:
    """Page by primary key, so that memory does not grow with the table."""
    # Browsers sign in again: a session that has ended since must not come back.
    counts = {name: 0 for name in metadata.tables if name != sign_ins.name}
    for name in counts:
        table = metadata.tables[name]
        key = list(table.primary_key)
        query = first = table.select().order_by(*key).limit(_ROWS_AT_ONCE)
        while rows := source.execute(query).mappings().all():
            target.execute(table.insert(), [dict(row) for row in rows])
            counts[name] += len(rows)
            last = (sa.literal(rows[-1][column.name], column.type) for column in key)
            query = first.where(sa.tuple_(*key) > sa.tuple_(*last))
    return counts


def _advance_sequences(connection: sa.Connection, tables: sa.MetaData) -> None:
    for table in tables.sorted_tables:
        if "id" in table.c:
            sequence = sa.func.pg_get_serial_sequence(table.name, "id")
            connection.execute(sa.select(sa.func.setval(sequence, sa.func.max(table.c.id))))
