"""The audit log. An entry is written in the transaction of the action that it records."""

from datetime import datetime

import sqlalchemy as sa

from operator_service._records import AuditEntry
from operator_service._store import schema
from operator_service._store.database import Database


def record_action(
    connection: sa.Connection,
    time: datetime,
    actor: str,
    action: str,
    feeder: str | None,
    **detail: object,
) -> None:
    entry = {"time": time, "actor": actor, "action": action, "feeder": feeder, "detail": detail}
    connection.execute(schema.audit.insert(), entry)


class AuditLog:
    def __init__(self, database: Database) -> None:
        self._database = database

    def entries(
        self, feeder: str | None = None, *, before: int | None = None, limit: int = 100
    ) -> list[AuditEntry]:
        """Newest first."""
        table = schema.audit
        query = table.select().order_by(table.c.id.desc()).limit(limit)
        if feeder is not None:
            query = query.where(table.c.feeder == feeder)
        if before is not None:
            query = query.where(table.c.id < before)
        with self._database.read() as connection:
            return [AuditEntry(**row) for row in connection.execute(query).mappings()]
