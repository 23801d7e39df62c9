"""The errors of reading, and the problems that they list."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NoReturn

import numpy as np

from kernelvar._errors import ReadingsError
from shared._types import Flags

_LISTED_OF_A_KIND = 100
_QUOTED_CHARACTERS = 60


@dataclass(frozen=True)
class Problem:
    """One fault. `row` is a file's line number, or an index from 0 into the list `part`."""

    message: str
    row: int | None = None
    field: str | None = None
    site: str | None = None
    part: str | None = None

    def __str__(self) -> str:
        place = []
        if self.row is not None:
            place.append(f"row {self.row}" + (f" of {self.part}" if self.part else ""))
        if self.site is not None:
            place.append(f"site {quoted(self.site)}")
        if self.field is not None:
            place.append(self.field if self.field.isidentifier() else quoted(self.field))
        return f"{', '.join(place)}: {self.message}" if place else self.message


class InvalidReadingsError(ReadingsError):
    """Readings were refused. `details` holds `problems` with their row and field apart."""

    def __init__(self, summary: str, details: Sequence[Problem] = ()) -> None:
        super().__init__(summary, [str(problem) for problem in details])
        self.details = tuple(details)
        self.args = (summary, self.details)


class ReadingsTooLargeError(ReadingsError):
    """Readings are past a stated limit."""


class ProblemLog:
    """Collects the faults of one source, so that they are reported together."""

    def __init__(self, origin: str) -> None:
        self.origin = origin
        self._problems: list[Problem] = []

    def add(self, problem: Problem) -> None:
        self._problems.append(problem)

    def add_each(self, bad: Flags, describe: Callable[[int], Problem]) -> None:
        """Describe the first rows marked in `bad`, and count the others."""
        rows = np.flatnonzero(bad)
        self._problems.extend(describe(int(row)) for row in rows[:_LISTED_OF_A_KIND])
        if len(rows) > _LISTED_OF_A_KIND:
            more = len(rows) - _LISTED_OF_A_KIND
            self.add(Problem(f"{more:,} more rows like it", field=self._problems[-1].field))

    def raise_if_any(self) -> None:
        if self._problems:
            ordered = sorted(
                dict.fromkeys(self._problems), key=lambda p: (p.row is None, p.row or 0)
            )
            raise InvalidReadingsError(f"cannot read {self.origin}", ordered)

    def stop_at(self, problem: Problem) -> NoReturn:
        """Raise for a fault that makes reading on pointless."""
        raise InvalidReadingsError(f"cannot read {self.origin}", [problem, *self._problems])

    def refusal(
        self, message: str, row: int | None = None, field: str | None = None
    ) -> InvalidReadingsError:
        """The error for a fault that makes reading on pointless."""
        return InvalidReadingsError(
            f"cannot read {self.origin}", [Problem(message, row, field), *self._problems]
        )


def quoted(value: object) -> str:
    """A user's value, short and printable."""
    text = repr(str(value) if isinstance(value, str) else value)
    return text if len(text) <= _QUOTED_CHARACTERS else f"{text[:_QUOTED_CHARACTERS]}..."


def option(name: str, value: str) -> str:
    """An option as the command line spells it, and as the API and Python do."""
    typed = f'"{value}"' if set(value) & set(" ;|()[]*&<>#'") else value
    return f"--{name.replace('_', '-')} {typed} (API: {name}={value})"
