"""Bringing a database to this version's schema."""

from pathlib import Path

import sqlalchemy as sa
from alembic import command
from alembic.config import Config
from alembic.runtime.migration import MigrationContext
from alembic.script import ScriptDirectory

from operator_service._errors import SchemaError
from operator_service._store.database import Database
from operator_service._store.schema import metadata

VERSION_TABLE = "kernelvar_version"
_MIGRATION_LOCK = 0x6B766D67


def _config() -> Config:
    config = Config()
    folder = str(Path(__file__).with_name("migrations"))
    config.set_main_option("script_location", folder.replace("%", "%%"))
    return config


def _revisions(connection: sa.Connection, database: Database) -> tuple[str | None, str]:
    """The database's revision and this version's."""
    context = MigrationContext.configure(connection, opts={"version_table": VERSION_TABLE})
    stored = context.get_current_revision()
    known = [script.revision for script in ScriptDirectory.from_config(_config()).walk_revisions()]
    if stored is not None and stored not in known:
        raise SchemaError(
            f"the database {database} was written by a newer Kernelvar (schema {stored}, "
            f"and this one knows up to {known[0]}): upgrade Kernelvar"
        )
    return stored, known[0]


def check_schema(database: Database) -> str:
    """The database's revision, if that is this version's."""
    if not database.is_postgres and not database.path.exists():
        raise SchemaError(
            f"there is no database at {database}: set KERNELVAR_DATABASE_URL, "
            "or make one with `kernelvar-operator migrate`"
        )
    with database.read() as connection:
        stored, newest = _revisions(connection, database)
    if stored != newest:
        raise SchemaError(f"the database {database} needs `kernelvar-operator migrate`")
    return newest


def migrate(database: Database) -> str:
    """Upgrade in one transaction, one process at a time. Returns the revision."""
    if not database.is_postgres and not database.path.exists():
        database.path.touch(mode=0o600)  # readings show when people are at home
    with database.write() as connection:
        database.allow_long_work(connection)
        if database.is_postgres:
            connection.execute(sa.select(sa.func.pg_advisory_xact_lock(_MIGRATION_LOCK)))
        stored, newest = _revisions(connection, database)
        if stored is None and set(sa.inspect(connection).get_table_names()) & set(metadata.tables):
            raise SchemaError(f"the database {database} holds another program's tables")
        if stored != newest:
            config = _config()
            config.attributes["connection"] = connection
            command.upgrade(config, "head")
        if database.is_postgres:
            _migrate_job_queue(connection)
    return newest


def _migrate_job_queue(connection: sa.Connection) -> None:
    """Procrastinate ships its schema and upgrades as SQL, and leaves the bookkeeping to us."""
    from procrastinate.schema import SchemaManager

    upgrades = sorted(Path(SchemaManager.get_migrations_path()).glob("*.sql"))
    connection.exec_driver_sql("CREATE TABLE IF NOT EXISTS kernelvar_queue_version (name text)")
    applied = connection.scalar(sa.text("SELECT max(name) FROM kernelvar_queue_version"))
    if applied is None:
        scripts: list[str] = [SchemaManager.get_schema()]
    else:
        scripts = [path.read_text("utf-8") for path in upgrades if path.name > applied]
    for script in scripts:
        connection.exec_driver_sql(script.replace("%", "%%"))
    if scripts:
        note = sa.text("INSERT INTO kernelvar_queue_version VALUES (:name)")
        connection.execute(note, {"name": upgrades[-1].name})
