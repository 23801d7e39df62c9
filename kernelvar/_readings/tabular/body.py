"""The rows below a table's header, as arrays."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from kernelvar._readings.containers.delimited import Block, Sheet, distinct
from kernelvar._readings.file_account import Reason
from kernelvar._readings.source import Source
from kernelvar._readings.table import Seconds
from kernelvar._readings.tabular.layout import Layout
from kernelvar._readings.tabular.number_columns import NumberColumns
from kernelvar._readings.tabular.other_rows import OtherRows, reading_widths, time_text
from kernelvar._readings.values import numbers
from kernelvar._readings.values.dates import WrittenTime, are_periods, read_period, read_time
from kernelvar._readings.values.times import TimeColumn
from shared._types import Floats, Indices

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


class BodyReader:
    def __init__(self, sheet: Sheet, layout: Layout, source: Source) -> None:
        self._sheet, self._layout, self._source = sheet, layout, source
        roles = layout.roles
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
        self._data = [row for row in sheet.head if row.number > layout.last_line]
        self._widths = reading_widths(layout, self._data)
        self._spare = list(range(layout.header.width, max(self._widths)))
        self._others = OtherRows(sheet, layout, self._widths, self._clocks, source)
        self._written: dict[str, WrittenTime | None] = {}
        self._periods: dict[str, tuple[WrittenTime, WrittenTime] | None] = {}
        self._numbers = NumberColumns(
            layout, self._samples, source, comma_parted=sheet.delimiter == ","
        )

    def _blocks(self) -> Iterator[Block]:
        return self._sheet.blocks(self._layout.last_line, self._source)

    def _samples(self, columns: list[int]) -> Iterator[list[str]]:
        yield [row.cell(column) for row in self._data for column in columns]
        for block in self._blocks():
            block = block.take(np.isin(block.widths, list(self._widths)))
            if len(block.numbers):
                frame = block.frame(columns)
                yield [text for c in columns for text in distinct(frame[c])[0]]

    def read(self) -> Body:
        texts = {role: _Vocabulary() for role in (*self._labels, *self._clocks)}
        values: dict[int, list[Floats]] = {
            column: [np.zeros(0)] for column in self._numbers.columns
        }
        rows = [np.zeros(0, dtype=np.int64)]
        short = 0
        for whole in self._blocks():
            block, frame, clocks = self._data_rows(whole)
            if not len(block.numbers):
                continue
            rows.append(block.numbers)
            short += int((block.widths < self._layout.header.width).sum())
            for role, cells in clocks.items():
                texts[role].extend(*cells)
            for role, column in self._labels.items():
                texts[role].extend(*distinct(frame[column]))
            for column, parsed in self._numbers.read(block, frame).items():
                values[column].append(parsed)
        lines = np.concatenate(rows)
        joined = {column: np.concatenate(values.pop(column)) for column in self._numbers.columns}
        self._others.finish(lines, joined, self._numbers.mark)
        self._numbers.note_unread()
        if short:
            self._source.notes.append(f"Rows whose last cells were taken as empty: {short:,}.")
        cells_by_role = {role: vocabulary.result() for role, vocabulary in texts.items()}
        times: dict[str, TimeColumn] = {}
        for role in self._clocks:
            times |= self._time_columns(role, *cells_by_role.pop(role), lines)
        return Body(lines, times, cells_by_role, joined)

    def _time_columns(
        self, role: str, texts: tuple[str, ...], code: Indices, lines: Seconds
    ) -> dict[str, TimeColumn]:
        """By role: the column itself, or the starts and the ends of its periods."""
        name = self._layout.name(self._clocks[role][-1])
        times = {text: self._written[text] for text in texts}
        if not are_periods(times):
            return {role: TimeColumn(name, texts, [*filter(None, times.values())], code, lines)}
        found = [self._periods.get(text) or read_period(text) for text in texts]
        periods = [period for period in found if period]
        starts, ends = (
            TimeColumn(name, texts, own, code, lines) for own in zip(*periods, strict=True)
        )
        if len(periods) < len(found):
            lacks = np.array([period is None for period in found])[code]
            odd, kind = (lacks, "one time") if lacks.mean() < 0.5 else (~lacks, "a period")
            message = f"is {kind}, unlike the other rows: write them alike"
            self._source.log.add_each(odd, lambda row: starts.problem(row, message))
            self._source.log.raise_if_any()
        return {"time": starts, "end": ends}

    def _data_rows(
        self, block: Block
    ) -> tuple[Block, pd.DataFrame, dict[str, tuple[list[str], Indices]]]:
        """The rows of `block` that have the header's width and a time, and those times."""
        shaped = np.isin(block.widths, list(self._widths))
        for index in np.flatnonzero(~shaped & (block.lengths > block.widths)).tolist():
            self._others.add(block.row(index))
        self._source.account.pass_over(Reason.EMPTY, block.numbers[block.lengths <= block.widths])
        block = block.take(shaped & (block.lengths > block.widths))
        if not len(block.numbers):
            return block, pd.DataFrame(), {}
        text = {
            *self._labels.values(),
            *self._spare,
            *(c for cs in self._clocks.values() for c in cs),
        }
        frame = block.frame(text, self._numbers.columns, self._numbers.mark)
        clocks = {role: self._time_texts(frame, columns) for role, columns in self._clocks.items()}
        sound = np.ones(len(frame), dtype=bool)
        for spellings, code in clocks.values():
            sound &= np.array([self._is_time(text) for text in spellings])[code]
        for column in self._spare:
            cells, code = distinct(frame[column])
            sound &= ~np.array([numbers.is_number(cell) for cell in cells])[code]
        for index in np.flatnonzero(~sound).tolist():
            self._others.add(block.row(index))
        clocks = {role: (spellings, code[sound]) for role, (spellings, code) in clocks.items()}
        return block.take(sound), frame if sound.all() else frame[sound], clocks

    def _is_time(self, text: str) -> bool:
        if text not in self._written:
            self._written[text] = read_time(text)
            if self._written[text] is None:
                self._periods[text] = read_period(text)
        return bool(self._written[text] or self._periods[text])

    def _time_texts(self, frame: pd.DataFrame, columns: list[int]) -> tuple[list[str], Indices]:
        clocks, clock = distinct(frame[columns[-1]])
        if len(columns) == 1:
            return clocks, clock
        dates, date = distinct(frame[columns[0]])
        code, pairs = pd.factorize(date * len(clocks) + clock)
        return [time_text(dates[p // len(clocks)], clocks[p % len(clocks)]) for p in pairs], code
