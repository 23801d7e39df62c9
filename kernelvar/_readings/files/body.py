"""The rows below a table's header, as arrays."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from kernelvar._readings.checks import LARGEST_KW
from kernelvar._readings.files import numbers
from kernelvar._readings.files.delimited import Block, Row, Sheet
from kernelvar._readings.files.headers import INTERVAL_ROLES, folded
from kernelvar._readings.files.layout import Layout
from kernelvar._readings.files.source import Source
from kernelvar._readings.files.spellings import DAY_S, Spelt, read_time
from kernelvar._readings.files.times import TimeColumn
from kernelvar._readings.problems import Problem, listed, option, quoted
from kernelvar._readings.table import Seconds
from shared._types import Floats, Indices

_SUMMARY = re.compile(
    r"(grand |sub)?(totals?|sum|summe|gesamt|average|mean|min|max)\b\D*", re.IGNORECASE
)
_MOST_FAULTY_ROWS = 100
_LABELS = ("site", "line", "bus", "quantity", "unit", "origin")
_TIME_PAIRS = {"time": "date", "end": "end-date"}


@dataclass(frozen=True, eq=False)
class Body:
    rows: Seconds  # line numbers
    times: dict[str, TimeColumn]  # "time" and "end", where the table has them
    texts: dict[str, tuple[tuple[str, ...], Indices]]  # by role: distinct cells, and each row's
    values: dict[int, Floats]  # by column

    def meters(self, roles: Iterable[str]) -> Indices:
        """A number for each row that tells apart the cells of these roles."""
        meter = np.zeros(len(self.rows), dtype=np.intp)
        for names, code in (self.texts[role] for role in roles if role in self.texts):
            meter = meter * len(names) + code
        return meter


class _Vocabulary:
    """Numbers the distinct cells of a column across blocks, in order of appearance."""

    def __init__(self) -> None:
        self.position: dict[str, int] = {}
        self.codes: list[Indices] = []

    def extend(self, texts: list[str], code: Indices) -> None:
        lookup = np.zeros(len(texts), dtype=np.intp)
        for index in pd.unique(code):
            lookup[index] = self.position.setdefault(texts[index], len(self.position))
        self.codes.append(lookup[code])

    def result(self) -> tuple[tuple[str, ...], Indices]:
        return tuple(self.position), np.concatenate([np.zeros(0, np.intp), *self.codes])


def _distinct(cells: "pd.Series[str]") -> tuple[list[str], Indices]:
    code, distinct = pd.factorize(cells.to_numpy())
    texts = [text.strip() for text in distinct]
    return [*texts, ""], np.where(code < 0, len(texts), code)


class BodyReader:
    def __init__(self, sheet: Sheet, layout: Layout, source: Source) -> None:
        self._sheet, self._layout, self._source = sheet, layout, source
        roles = layout.roles
        self._numeric = sorted(
            {*layout.measures, *(roles[r] for r in INTERVAL_ROLES if r in roles)}
        )
        self._labels = {r: roles[r] for r in _LABELS if r in roles}
        self._clocks = {
            role: [roles[part] for part in (date, role) if part in roles]
            for role, date in _TIME_PAIRS.items()
            if role in roles or date in roles
        }
        if "end" in self._clocks and "end-date" not in roles and "date" in roles:
            self._clocks["end"].insert(0, roles["date"])
            if "time" not in roles:
                del self._clocks["time"]
        header = layout.header
        self._data = [row for row in sheet.head if row.number > layout.last_line]
        # Some programs end every row but the header with a delimiter.
        usual = Counter(len(row.cells) for row in self._data if row.width <= header.width)
        self._widths = {header.width, len(header.cells)}
        self._widths |= {width for width, _ in usual.most_common(1) if width > header.width}
        self._spare = list(range(header.width, max(self._widths)))
        self._missing = {folded(t) for t in ("", *layout.export.missing, *source.options.missing)}
        self._spelt: dict[str, Spelt | None] = {}
        self._passed: list[int] = []
        self._remarks: list[Row] = []
        self._faulty = 0
        # Unasked voltages have no say in how powers are read.
        self._unasked = list(layout.gauges) if layout.unasked else []
        self._numeric = sorted({*self._numeric, *layout.gauges}.difference(self._unasked))
        self._mark = self._decimal_mark(self._numeric, source)
        self._marks = dict.fromkeys(self._numeric, self._mark)
        if self._unasked:
            with source.sparing(unasked=True) as spared:
                mark = self._decimal_mark([*self._numeric, *self._unasked], spared)
                self._marks |= dict.fromkeys(self._unasked, mark)
        self._numeric = sorted(self._marks)
        self._unread: Counter[int] = Counter()

    def _decimal_mark(self, columns: list[int], source: Source) -> str:
        comma_parted = self._sheet.delimiter == ","
        return numbers.decimal_mark(self._samples(columns), source, comma_parted=comma_parted)

    def _blocks(self) -> Iterator[Block]:
        return self._sheet.blocks(self._layout.last_line, self._source)

    def _samples(self, columns: list[int]) -> Iterator[list[str]]:
        yield [row.cell(column) for row in self._data for column in columns]
        for block in self._blocks():
            block = block.take(np.isin(block.widths, list(self._widths)))
            if len(block.numbers):
                frame = block.frame(columns)
                yield [text for c in columns for text in _distinct(frame[c])[0]]

    def read(self) -> Body:
        texts = {role: _Vocabulary() for role in (*self._labels, *self._clocks)}
        values: dict[int, list[Floats]] = {column: [np.zeros(0)] for column in self._numeric}
        rows = [np.zeros(0, dtype=np.int64)]
        for whole in self._blocks():
            block, frame, clocks = self._data_rows(whole)
            if not len(block.numbers):
                continue
            rows.append(block.numbers)
            for role, cells in clocks.items():
                texts[role].extend(*cells)
            for role, column in self._labels.items():
                texts[role].extend(*_distinct(frame[column]))
            for column, parsed in self._numbers(block, frame).items():
                values[column].append(parsed)
        lines = np.concatenate(rows)
        self._account_for_others(int(lines[-1]) if len(lines) else 0)
        for column, count in sorted((+self._unread).items()):
            name = self._layout.name(column)
            self._source.notes.append(
                f"Cells of {name} that hold no voltage were left out: {count:,}."
            )
        cells_by_role = {role: vocabulary.result() for role, vocabulary in texts.items()}
        times = {}
        for role, columns in self._clocks.items():
            spellings, code = cells_by_role.pop(role)
            spelt = [each for text in spellings if (each := self._spelt[text])]
            times[role] = TimeColumn(self._layout.name(columns[-1]), spellings, spelt, code, lines)
        joined = {column: np.concatenate(values.pop(column)) for column in self._numeric}
        return Body(lines, times, cells_by_role, joined)

    def _data_rows(
        self, block: Block
    ) -> tuple[Block, pd.DataFrame, dict[str, tuple[list[str], Indices]]]:
        """The rows of `block` that have the header's width and a time, and those times."""
        shaped = np.isin(block.widths, list(self._widths))
        for index in np.flatnonzero(~shaped & (block.lengths > block.widths)).tolist():
            self._other_row(block.row(index))
        block = block.take(shaped & (block.lengths > block.widths))
        if not len(block.numbers):
            return block, pd.DataFrame(), {}
        text = {
            *self._labels.values(),
            *self._spare,
            *(c for cs in self._clocks.values() for c in cs),
        }
        frame = block.frame(text, self._numeric, self._mark)
        clocks = {role: self._time_texts(frame, columns) for role, columns in self._clocks.items()}
        sound = np.ones(len(frame), dtype=bool)
        for spellings, code in clocks.values():
            sound &= np.array([self._spell(text) is not None for text in spellings])[code]
        for column in self._spare:
            cells, code = _distinct(frame[column])
            sound &= ~np.array([numbers.is_number(cell) for cell in cells])[code]
        for index in np.flatnonzero(~sound).tolist():
            self._other_row(block.row(index))
        clocks = {role: (spellings, code[sound]) for role, (spellings, code) in clocks.items()}
        return block.take(sound), frame if sound.all() else frame[sound], clocks

    def _spell(self, text: str) -> Spelt | None:
        if text not in self._spelt:
            self._spelt[text] = read_time(text)
        return self._spelt[text]

    def _time_texts(self, frame: pd.DataFrame, columns: list[int]) -> tuple[list[str], Indices]:
        clocks, clock = _distinct(frame[columns[-1]])
        if len(columns) == 1:
            return clocks, clock
        dates, date = _distinct(frame[columns[0]])
        code, pairs = pd.factorize(date * len(clocks) + clock)
        return [_time_text(dates[p // len(clocks)], clocks[p % len(clocks)]) for p in pairs], code

    def _numbers(self, block: Block, frame: pd.DataFrame) -> dict[int, Floats]:
        plain = {
            c: frame[c].to_numpy(np.float64)
            for c, mark in self._marks.items()
            if frame[c].dtype.kind in "iuf" and mark == self._mark
        }
        parsed = {column: values for column, values in plain.items() if not np.isinf(values).any()}
        if others := [column for column in self._numeric if column not in parsed]:
            cells = block.frame(others)
            for column in others:
                parsed[column] = self._parse(*_distinct(cells[column]), column, block)
        for column in parsed.keys() & self._unasked:
            absurd = np.abs(parsed[column]) > LARGEST_KW
            self._unread[column] += int(absurd.sum())
            parsed[column] = np.where(absurd, np.nan, parsed[column])
        marks = [n for t in self._missing if (n := numbers.read_number(t, self._mark)) is not None]
        return {
            c: np.where(np.isin(v, marks), np.nan, v) if marks else v for c, v in parsed.items()
        }

    def _parse(self, texts: list[str], code: Indices, column: int, block: Block) -> Floats:
        mark = self._marks[column]
        found = [numbers.read_number(text, mark) for text in texts]
        bad = [
            n is None and folded(t) not in self._missing for n, t in zip(found, texts, strict=True)
        ]
        other = "," if mark == "." else "."
        if any(n is not None and other in t for n, t in zip(found, texts, strict=True)):
            name = self._layout.name(column)
            self._source.notes.append(f"In {name}, '{other}' was read as parting thousands.")

        def describe(index: int) -> Problem:
            site = self._layout.measures[column].meter if column in self._layout.measures else None
            if "site" in self._labels:
                site = block.row(index).cell(self._labels["site"]) or None
            message = numbers.complaint(texts[code[index]], mark)
            return Problem(message, int(block.numbers[index]), self._layout.name(column), site)

        if column in self._unasked:
            self._unread[column] += int(np.array(bad)[code].sum())
        else:
            self._source.log.add_each(np.array(bad)[code], describe)
        return np.array(found, dtype=np.float64)[code]

    def _other_row(self, row: Row) -> None:
        """Pass over a row that is no reading, or log what is wrong with it."""
        filled = [cell for cell in row.cells if cell]
        header = self._layout.header
        if not filled or row.cells[: header.width + 1] in (
            header.cells,
            header.cells[: header.width],
        ):
            return
        timed = any(read_time(cell) and not numbers.is_number(cell) for cell in filled)
        is_summary = not timed and any(_SUMMARY.fullmatch(cell) for cell in filled)
        is_rule = not any(character.isalnum() for cell in filled for character in cell)
        if is_summary or is_rule or filled[0].startswith(("#", "```")):
            self._passed.append(row.number)
        elif len(filled) == 1 and not timed and not filled[0][0].isdigit():
            self._remarks.append(row)
        else:
            self._fault(row)

    def _fault(self, row: Row) -> None:
        self._faulty += 1
        if self._faulty > _MOST_FAULTY_ROWS:
            self._source.log.add(Problem(f"reading stopped at row {row.number}"))
            self._source.log.raise_if_any()
        layout, width = self._layout, self._layout.header.width
        if len(row.cells) < width:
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
            columns[-1]: _time_text(*map(row.cell, columns))
            if columns[1:]
            else row.cell(columns[0])
            for columns in self._clocks.values()
        }
        column, text = next((c, text) for c, text in texts.items() if read_time(text) is None)
        fault = f"{quoted(text)} is not a date and time" if text.strip() else "is missing"
        remedy = "write it as 2026-06-21T12:00:00-07:00"
        if re.fullmatch(r"[\d:]{4,8}", text):
            remedy = f"name the date's column, as in {option('column', 'Day=date')}"
        site = row.cell(self._labels["site"]) if "site" in self._labels else None
        return Problem(f"{fault}: {remedy}", row.number, self._layout.name(column), site or None)

    def _account_for_others(self, last_data_row: int) -> None:
        """A lone remark is a footer below the readings, and a fault among them."""
        for row in self._remarks:
            if row.number > last_data_row > 0:
                self._passed.append(row.number)
            else:
                self._fault(row)
        if self._passed:
            rows = listed(sorted(self._passed))
            self._source.notes.append(f"Rows of totals or remarks that were not read: {rows}.")


def _time_text(date: str, clock: str) -> str:
    if not clock or (read_time(clock) and not numbers.is_number(clock)):
        return clock
    if date.isdecimal() and (day := read_time(date)) and (wall_s := day.wall_s("ymd")):
        date = str(np.datetime64(wall_s // DAY_S, "D"))  # a spreadsheet's count of days
    return f"{re.sub(r'[ T]00:00(:00)?$', '', date)} {clock}"
