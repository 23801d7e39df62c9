"""The cells of a table that hold numbers."""

from collections import Counter
from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd

from kernelvar._readings.containers.delimited import Block, distinct
from kernelvar._readings.errors import Problem
from kernelvar._readings.limits import LARGEST_KW
from kernelvar._readings.source import Source
from kernelvar._readings.tabular.headers import INTERVAL_ROLES, folded
from kernelvar._readings.tabular.layout import Layout
from kernelvar._readings.values import numbers
from shared._types import Floats, Indices


class NumberColumns:
    """`samples` gives cells of some columns, to find the decimal mark by."""

    def __init__(
        self,
        layout: Layout,
        samples: Callable[[list[int]], Iterable[list[str]]],
        source: Source,
        *,
        comma_parted: bool,
    ) -> None:
        self._layout, self._source = layout, source
        self._missing = {folded(t) for t in ("", *layout.export.missing, *source.options.missing)}
        # Unasked voltages have no say in how powers are read.
        self._unasked = list(layout.voltages) if layout.unasked else []
        intervals = (layout.roles[role] for role in INTERVAL_ROLES if role in layout.roles)
        asked = sorted({*layout.measures, *intervals, *layout.voltages}.difference(self._unasked))
        self.mark = numbers.decimal_mark(samples(asked), source, comma_parted=comma_parted)
        self._marks = dict.fromkeys(asked, self.mark)
        if self._unasked:
            with source.tolerating(unasked=True) as tolerant:
                cells = samples([*asked, *self._unasked])
                mark = numbers.decimal_mark(cells, tolerant, comma_parted=comma_parted)
                self._marks |= dict.fromkeys(self._unasked, mark)
        self.columns = sorted(self._marks)
        self._unread: Counter[int] = Counter()

    def note_unread(self) -> None:
        for column, count in sorted((+self._unread).items()):
            name = self._layout.name(column)
            self._source.notes.append(
                f"Cells of {name} that hold no voltage were left out: {count:,}."
            )

    def read(self, block: Block, frame: pd.DataFrame) -> dict[int, Floats]:
        plain = {
            c: frame[c].to_numpy(np.float64)
            for c, mark in self._marks.items()
            if frame[c].dtype.kind in "iuf" and mark == self.mark
        }
        parsed = {column: values for column, values in plain.items() if not np.isinf(values).any()}
        if others := [column for column in self.columns if column not in parsed]:
            cells = block.frame(others)
            for column in others:
                parsed[column] = self._parse(*distinct(cells[column]), column, block)
        for column in parsed.keys() & self._unasked:
            absurd = np.abs(parsed[column]) > LARGEST_KW
            self._unread[column] += int(absurd.sum())
            parsed[column] = np.where(absurd, np.nan, parsed[column])
        marks = [n for t in self._missing if (n := numbers.read_number(t, self.mark)) is not None]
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
            if "site" in self._layout.roles:
                site = block.row(index).cell(self._layout.roles["site"]) or None
            message = numbers.complaint(texts[code[index]], mark)
            return Problem(message, int(block.numbers[index]), self._layout.name(column), site)

        if column in self._unasked:
            self._unread[column] += int(np.array(bad)[code].sum())
        else:
            self._source.log.add_each(np.array(bad)[code], describe)
        return np.array(found, dtype=np.float64)[code]
