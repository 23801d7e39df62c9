"""What the library's, the operator's and the lab's commands have in common."""

import json
import os
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer
from rich import box
from rich.console import Console
from rich.markup import escape
from rich.progress import Progress
from rich.table import Table

from shared._console import run_app as run_app
from shared._errors import InputError

JsonFlag = Annotated[bool, typer.Option("--json", help="Print only JSON on standard output.")]


def new_app(summary: str) -> typer.Typer:
    return typer.Typer(
        help=summary, no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False
    )


def print_json(document: object) -> None:
    print(json.dumps(document, indent=2, allow_nan=False))


def print_table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Names, then numbers. A narrow terminal may wrap the lines, but must not cut the numbers."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for column, heading in enumerate(headings):
        table.add_column(heading, justify="right" if column else "left", no_wrap=column > 0)
    for row in rows:
        table.add_row(*map(escape, row))
    Console(width=200).print(table)


def warn(notes: Iterable[str]) -> None:
    for note in dict.fromkeys(notes):
        print(f"Note: {note}", file=sys.stderr)


def check_writable(output: Path, *inputs: Path | None) -> None:
    """Refuse, before any long work, an output that cannot be written or would destroy an input."""
    if output.is_dir() or not output.absolute().parent.is_dir():
        raise InputError(f"cannot write {output}: give a file name in a folder that exists")
    if not os.access(output if output.exists() else output.absolute().parent, os.W_OK):
        raise InputError(f"cannot write {output}: permission denied")
    if any(path is not None and path.resolve() == output.resolve() for path in inputs):
        raise InputError(f"{output} is also an input; write to another file")


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[int, int], None]]:
    """A bar on standard error, and the function that takes (done, total)."""
    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as progress:
        task = progress.add_task(label, total=None)
        yield lambda done, total: progress.update(task, completed=done, total=total)
