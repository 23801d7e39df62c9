"""What the commands share."""

import getpass
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from datetime import datetime
from typing import TYPE_CHECKING, TypeVar

from pydantic import BaseModel
from rich.console import Console
from rich.table import Table

from kernelvar._cli import print_json
from operator_service._settings import load_settings
from shared._lockstep import connect_clock

if TYPE_CHECKING:
    from operator_service._service import Operator

Record = TypeVar("Record", bound=BaseModel)


@contextmanager
def open_operator(*, check: bool = True) -> Iterator["Operator"]:
    from operator_service._service import Operator
    from operator_service._store.migrate import check_schema

    settings = load_settings()
    with closing(Operator(settings, connect_clock(settings.clock, wait_s=5))) as operator:
        if check:
            check_schema(operator.database)
        yield operator


def actor() -> str:
    """How the audit log names whoever runs this command."""
    try:
        return f"command line ({getpass.getuser()})"
    except (KeyError, OSError):  # a container's user may have no name
        return "command line"


def report(record: BaseModel, sentence: str, *, as_json: bool) -> None:
    if as_json:
        print_json(record.model_dump(mode="json"))
    else:
        print(sentence)


def print_records(
    key: str,
    records: Iterable[Record],
    headings: Sequence[str],
    row: Callable[[Record], Sequence[object]],
    *,
    as_json: bool,
) -> None:
    """As a table, or as JSON under `key`."""
    if as_json:
        print_json({key: [record.model_dump(mode="json") for record in records]})
        return
    table = Table(box=None, pad_edge=False)
    for heading in headings:
        table.add_column(heading, overflow="fold")
    for record in records:
        table.add_row(*map(_cell, row(record)))
    console = Console(markup=False, emoji=False, highlight=False)
    if not console.is_terminal:
        console.width = 10_000  # one line for each row, as grep expects
    console.print(table)


def _cell(value: object) -> str:
    if isinstance(value, datetime):
        return f"{value:%Y-%m-%dT%H:%M:%SZ}"
    return "-" if value is None else str(value)
