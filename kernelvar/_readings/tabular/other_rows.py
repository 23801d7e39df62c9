"""The rows of a table that are no readings: its header, totals, remarks and faults."""

import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from kernelvar._readings.containers.delimited import Row, Sheet
from kernelvar._readings.errors import Problem, option, quoted
from kernelvar._readings.file_account import Reason
from kernelvar._readings.limits import ABSURD
from kernelvar._readings.source import Source
from kernelvar._readings.table import Seconds
from kernelvar._readings.tabular.header_row import holds_data, is_time
from kernelvar._readings.tabular.layout import Layout
from kernelvar._readings.values import numbers
from kernelvar._readings.values.dates import DAY_S, read_period, read_time
from shared._types import Floats
from shared._wording import listed

_SUMMARY = re.compile(
    r"(grand |sub)?(totals?|sum|summe|gesamt|average|mean|min|max)\b\D*", re.IGNORECASE
)
_MOST_FAULTY_ROWS = 100
_MOST_TOTALS = 20_000


def reading_widths(layout: Layout, data: Sequence[Row]) -> set[int]:
    """How many cells a reading may have, by the first rows of `data`.

    A row may end early if that cannot be a cut, or a lost cell that shifts the numbers after it.
    """
    header = layout.header
    widths = {header.width, len(header.cells)}
    # Some programs end every row but the header with a delimiter.
    usual = Counter(len(row.cells) for row in data if row.width <= header.width)
    widths |= {width for width, _ in usual.most_common(1) if width > header.width}
    needed = 1 + max([*layout.roles.values(), *layout.measures, *layout.voltages])
    rows = (
        [row for row in data if holds_data(row)] if min(usual, default=0) < header.width else data
    )
    counts = Counter(len(row.cells) for row in rows)
    # Others leave off the empty cells at the end of each row.
    is_trimmed = all(row.cells[-1] for row in rows) and max(counts, default=0) >= needed
    for width in range(header.width - 1, 1, -1):
        is_usual = counts[width] > 1 and is_trimmed
        is_text = width >= needed and not any(numbers.is_number(row.cell(width)) for row in rows)
        if is_usual or (is_text and width + 1 in widths):
            widths.add(width)
    return widths


class OtherRows:
    """Gives each such row its reason in the account, or logs what is wrong with it."""

    def __init__(
        self,
        sheet: Sheet,
        layout: Layout,
        widths: Collection[int],
        clocks: Mapping[str, list[int]],
        source: Source,
    ) -> None:
        self._sheet, self._layout, self._source = sheet, layout, source
        self._widths, self._clocks = widths, clocks
        self._passed: list[int] = []
        self._remarks: list[Row] = []
        self._totals: list[Row] = []
        self._faulty = 0
        source.account.pass_over(Reason.HEADER, range(1, layout.last_line + 1))
        above = (row for row in sheet.head if row.number < layout.header.number)
        lost = [r.number for r in above if r.width == layout.header.width and holds_data(r)]
        source.account.pass_over(Reason.ABOVE_HEADER, lost)

    def add(self, row: Row) -> None:
        filled = [cell for cell in row.cells if cell]
        header = self._layout.header
        if not filled:
            self._source.account.pass_over(Reason.EMPTY, [row.number])
            return
        if row.cells[: header.width + 1] in (header.cells, header.cells[: header.width]):
            self._source.account.pass_over(Reason.HEADER, [row.number])
            return
        timed = any(map(is_time, filled))
        is_summary = not timed and any(_SUMMARY.fullmatch(cell) for cell in filled)
        is_rule = not any(character.isalnum() for cell in filled for character in cell)
        has_clock = any(c.isdigit() for cs in self._clocks.values() for c in row.cell(cs[-1]))
        has_value = any(numbers.is_number(row.cell(column)) for column in self._layout.measures)
        if is_summary or is_rule or filled[0].startswith(("#", "```")):
            self._passed.append(row.number)
        elif has_value and not has_clock and len(self._totals) < _MOST_TOTALS:
            self._totals.append(row)
        elif len(filled) == 1 and not timed and not filled[0][0].isdigit():
            self._remarks.append(row)
        else:
            self._fault(row)

    def finish(self, lines: Seconds, values: Mapping[int, Floats], mark: str) -> None:
        """A lone remark is a footer below the readings, and a fault among them.

        A row without a time is a total if it holds the sums of readings.
        """
        for row in self._remarks:
            if len(lines) and row.number > lines[-1]:
                self._passed.append(row.number)
            else:
                self._fault(row)
        if self._totals:
            sums = {
                c: np.append(0, np.nancumsum(values[c].clip(-ABSURD, ABSURD)))
                for c in self._layout.measures
            }
            edges = [0, *np.searchsorted(lines, [r.number for r in self._totals]), len(lines)]
            for row, before, at, after in zip(
                self._totals, edges, edges[1:], edges[2:], strict=False
            ):
                spans = ((before, at), (at, after), (0, len(lines)))
                if any(_is_total(row, sums, *span, mark) for span in spans):
                    self._passed.append(row.number)
                else:
                    self._fault(row)
        if self._passed:
            self._source.account.pass_over(Reason.REMARK, self._passed)
            rows = listed(sorted(self._passed))
            self._source.notes.append(f"Rows of totals or remarks that were not read: {rows}.")

    def _fault(self, row: Row) -> None:
        self._faulty += 1
        if self._faulty > _MOST_FAULTY_ROWS:
            self._source.log.add(Problem(f"reading stopped at row {row.number}"))
            self._source.log.raise_if_any()
        layout, width = self._layout, self._layout.header.width
        if len(row.cells) < width and len(row.cells) not in self._widths:
            message = f"is missing: the row has {len(row.cells)} of {width} cells. Is it cut short?"
            problem = Problem(message, row.number, layout.name(len(row.cells)))
        elif len(row.cells) not in self._widths or any(map(numbers.is_number, row.cells[width:])):
            message = f"has {len(row.cells)} cells under {width} headers"
            if self._sheet.delimiter == ",":
                message += ": quote numbers that hold a comma, or part the cells with semicolons"
            problem = Problem(message, row.number)
        else:
            problem = self._time_fault(row)
        self._source.log.add(problem)

    def _time_fault(self, row: Row) -> Problem:
        texts = {
            columns[-1]: time_text(*map(row.cell, columns)) if columns[1:] else row.cell(columns[0])
            for columns in self._clocks.values()
        }
        column, text = next(
            (c, t) for c, t in texts.items() if not (read_time(t) or read_period(t))
        )
        fault = f"{quoted(text)} is not a date and time" if text.strip() else "is missing"
        remedy = "write it as 2026-06-21T12:00:00-07:00"
        if re.fullmatch(r"[\d:]{4,8}", text):
            remedy = f"name the date's column, as in {option('column', 'Day=date')}"
        site = row.cell(self._layout.roles["site"]) if "site" in self._layout.roles else None
        return Problem(f"{fault}: {remedy}", row.number, self._layout.name(column), site or None)


def _is_total(row: Row, sums: Mapping[int, Floats], first: int, last: int, mark: str) -> bool:
    """Whether its numbers are the sums from reading `first` up to `last`, but for rounding."""
    stated = {column: numbers.read_number(row.cell(column), mark) for column in sums}
    errors = [
        abs(sums[column][last] - sums[column][first] - total) - 0.002 * abs(total)
        for column, total in stated.items()
        if total is not None
    ]
    return last - first > 1 and max(errors, default=1) <= 0.005


def time_text(date: str, clock: str) -> str:
    if not clock or (read_time(clock) and not numbers.is_number(clock)):
        return clock
    if date.isdecimal() and (day := read_time(date)) and (wall_s := day.wall_s("ymd")):
        date = str(np.datetime64(wall_s // DAY_S, "D"))  # a spreadsheet's count of days
    return f"{re.sub(r'[ T]00:00(:00)?$', '', date)} {clock}"
