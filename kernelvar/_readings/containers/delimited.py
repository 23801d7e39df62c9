"""Delimited text as rows and columns."""

import csv
import io
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from kernelvar._readings.errors import ReadingsTooLargeError
from kernelvar._readings.file_account import Reason
from kernelvar._readings.source import Source
from kernelvar._readings.table import Seconds
from shared._types import Flags, Indices

DELIMITERS = ",;\t|"
UNIT_SEPARATOR = "\x1f"  # parts the cells once quotes are gone
_HEAD_ROWS, _HEAD_BYTES = 120, 2**22
_BLOCK_BYTES = 2**23
# A number must be the same from CSV as from JSON. From 3.1 on, pandas is exact unasked.
_EXACT_NUMBERS: dict[str, Any] = (
    {"float_precision": "round_trip"} if pd.__version__.startswith(("2.", "3.0")) else {}
)
_FORMULA = re.compile(r'\s*=(?:T\()?"([^"]*)"\)?\s*')
_BREAKS = re.compile(f"[\n\r{UNIT_SEPARATOR}]")


@dataclass(frozen=True)
class Row:
    number: int  # of its last line, from 1
    cells: list[str]

    @property
    def width(self) -> int:
        """Up to the last cell that holds something."""
        return max((index + 1 for index, cell in enumerate(self.cells) if cell), default=0)

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


def _unwrapped(cell: str) -> str:
    """Text that is written as a formula, so that a spreadsheet leaves it alone, without that."""
    match = _FORMULA.fullmatch(cell)
    return match[1] if match else cell


def joined(cells: list[str]) -> str:
    """A line of cells that needs no quotes."""
    line = UNIT_SEPARATOR.join(cells)
    if "\n" in line or "\r" in line or line.count(UNIT_SEPARATOR) >= len(cells):
        line = UNIT_SEPARATOR.join(_BREAKS.sub(" ", cell) for cell in cells)
    return line + "\n"


def distinct(cells: "pd.Series[str]") -> tuple[list[str], Indices]:
    """A column's different texts, and each cell's index into them."""
    code, found = pd.factorize(cells.to_numpy())
    texts = [text.strip() for text in found]
    return [*texts, ""], np.where(code < 0, len(texts), code)


@dataclass(frozen=True, eq=False)
class Block:
    """Some thousands of whole lines, free of quoting."""

    data: bytes
    delimiter: str
    numbers: Seconds  # of the lines

    @cached_property
    def _ends(self) -> Seconds:
        return np.flatnonzero(np.frombuffer(self.data, np.uint8) == ord("\n"))

    @cached_property
    def lengths(self) -> Seconds:
        """Bytes in each line, with its end."""
        return np.diff(self._ends, prepend=-1)

    @cached_property
    def widths(self) -> Seconds:
        """Cells in each line."""
        marks = np.flatnonzero(np.frombuffer(self.data, np.uint8) == ord(self.delimiter))
        return np.diff(np.searchsorted(marks, self._ends), prepend=0) + 1

    def row(self, index: int) -> Row:
        end = self._ends[index]
        line = self.data[end - self.lengths[index] + 1 : end].decode()
        return Row(int(self.numbers[index]), [cell.strip() for cell in line.split(self.delimiter)])

    def take(self, lines: Flags) -> "Block":
        if lines.all():
            return self
        kept = np.frombuffer(self.data, np.uint8)[np.repeat(lines, self.lengths)]
        return Block(kept.tobytes(), self.delimiter, self.numbers[lines])

    def frame(
        self, text: Collection[int], numbers: Collection[int] = (), decimal: str = "."
    ) -> pd.DataFrame:
        """Columns by position: `text` as it is written, and `numbers` as pandas finds them."""
        width = max(int(self.widths.max()), *(column + 1 for column in (*text, *numbers)))
        header = self.delimiter.join(["x"] * width).encode() + b"\n"
        frame: pd.DataFrame = pd.read_csv(
            io.BytesIO(header + self.data),
            sep=self.delimiter,
            header=0,
            names=range(width),
            index_col=False,
            usecols=sorted({*text, *numbers}),
            dtype=dict.fromkeys(text, object),
            keep_default_na=False,
            na_values=[""],
            decimal=decimal,
            quoting=csv.QUOTE_NONE,
            skip_blank_lines=False,
            low_memory=False,
            **_EXACT_NUMBERS,
        )
        return frame


@dataclass(frozen=True, eq=False)
class Sheet:
    """UTF-8 text with one kind of line end, and what parts its cells."""

    data: bytes
    delimiter: str

    @cached_property
    def head(self) -> list[Row]:
        """The first rows that hold something."""
        rows = (row for row in Sheet(self.data[:_HEAD_BYTES], self.delimiter).rows() if row.width)
        head: list[Row] = []
        try:
            for row in islice(rows, _HEAD_ROWS):
                head.append(row)
        except csv.Error:
            pass  # a fault in the rows below is reported when they are read
        return head

    def rows(self) -> Iterator[Row]:
        """May raise `csv.Error`."""
        for number, cells in self._records(0, 0):
            yield Row(number, [cell.strip() for cell in cells])

    def _records(self, offset: int, line: int) -> Iterator[tuple[int, list[str]]]:
        stream = io.BytesIO(self.data)
        stream.seek(offset)
        reader = csv.reader(
            io.TextIOWrapper(stream, "utf-8", "replace", newline="\n"),
            delimiter=self.delimiter,
            skipinitialspace=self.delimiter != " ",
            quoting=csv.QUOTE_NONE if self.delimiter == UNIT_SEPARATOR else csv.QUOTE_MINIMAL,
        )
        has_formulas = b'="' in self.data
        for cells in reader:
            yield line + reader.line_num, [*map(_unwrapped, cells)] if has_formulas else cells

    def check_size(self, source: Source) -> None:
        source.limits.check_rows(self.data.count(b"\n") - _HEAD_ROWS, source.log.origin)
        if any(len(row.cells) > source.limits.columns for row in self.head):
            raise ReadingsTooLargeError(
                f"{source.log.origin} has more than the limit of {source.limits.columns:,} columns"
            )

    def blocks(self, line: int, source: Source) -> Iterator[Block]:
        """Everything below `line`."""
        offset = 0
        for _ in range(line):
            offset = self.data.find(b"\n", offset) + 1 or len(self.data)
        if self.delimiter != UNIT_SEPARATOR and self.data.find(b'"', offset) >= 0:
            yield from self._unquoted_blocks(offset, line, source)
            return
        while offset < len(self.data):
            end = self.data.find(b"\n", offset + _BLOCK_BYTES) + 1 or len(self.data)
            data = self.data[offset:end].removesuffix(b"\n") + b"\n"
            count = data.count(b"\n")
            yield Block(data, self.delimiter, np.arange(line + 1, line + 1 + count))
            offset, line = end, line + count

    def _unquoted_blocks(self, offset: int, line: int, source: Source) -> Iterator[Block]:
        lines: list[str] = []
        numbers: list[int] = []
        size = 0
        unclosed = "a quotation mark is opened and not closed: close or remove it"
        try:
            for last, cells in self._records(offset, line):
                if last > line + 1 and self._swallows_rows(cells):
                    raise source.log.refusal(unclosed, line + 1)
                if last > line + 1:
                    source.account.pass_over(Reason.CONTINUED, range(line + 2, last + 1))
                lines.append(joined(cells))
                numbers.append(line + 1)
                line, size = last, size + len(lines[-1])
                if size > _BLOCK_BYTES:
                    yield Block("".join(lines).encode(), UNIT_SEPARATOR, np.array(numbers))
                    lines, numbers, size = [], [], 0
        except csv.Error:
            raise source.log.refusal(unclosed, line + 1) from None
        if lines:
            yield Block("".join(lines).encode(), UNIT_SEPARATOR, np.array(numbers))

    def _swallows_rows(self, cells: list[str]) -> bool:
        inner = (line for cell in cells for line in cell.split("\n")[1:])
        return any(line.count(self.delimiter) >= max(len(cells) - 2, 1) for line in inner)
