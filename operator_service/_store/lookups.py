"""Rows by their keys, for the queries that every agent's request waits for."""

from collections.abc import Sequence
from typing import Any

import sqlalchemy as sa
from pydantic_core import from_json, to_json
from sqlalchemy.dialects import sqlite


class Lookup:
    """On SQLite the keys go in as one value, and the rows come back as one.

    Its driver lets go of the interpreter for each row, and in a busy process then queues for it,
    so the busier the process, the longer a batch would take. A float may keep only 15 digits.
    """

    def __init__(self, query: sa.Select[Any], *key: sa.ColumnElement[Any]) -> None:
        columns, dialect = query.selected_columns, sqlite.dialect()
        self._readers = [
            (at, read)
            for at, column in enumerate(columns)
            if (read := column.type.dialect_impl(dialect).result_processor(dialect, None))
        ]
        self._by_row = query.where(sa.tuple_(*key).in_(sa.bindparam("keys", expanding=True)))
        keys = sa.func.json_each(sa.bindparam("keys")).table_valued("value")
        matches = (
            column == sa.func.json_extract(keys.c.value, sa.literal_column(f"'$[{at}]'"))
            for at, column in enumerate(key)
        )
        packed = sa.func.json_group_array(sa.func.json_array(*columns))
        self._at_once = query.with_only_columns(packed).where(*matches)

    def rows(
        self, connection: sa.Connection, keys: Sequence[tuple[object, ...]]
    ) -> Sequence[Sequence[Any]]:
        """No key may be given twice."""
        if connection.dialect.name != "sqlite":
            return connection.execute(self._by_row, {"keys": keys}).all()
        packed = connection.execute(self._at_once, {"keys": to_json(keys).decode()}).scalar_one()
        rows: list[list[Any]] = from_json(packed)
        for row in rows:
            for at, read in self._readers:
                row[at] = read(row[at])
        return rows
