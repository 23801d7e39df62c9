"""One column's values on their way to mean powers."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from kernelvar._readings.errors import Problem, option
from kernelvar._readings.file_account import Reason
from kernelvar._readings.raw_rows import RawRows
from kernelvar._readings.table import Rows, Seconds
from kernelvar._readings.values.measures import Measure, unit_name
from shared._types import Flags, Floats, Indices


@dataclass(frozen=True, eq=False)
class Series:
    """One column's values, without its empty cells."""

    header: str
    measure: Measure
    names: tuple[str, ...]
    code: Indices
    time: Seconds
    interval: Seconds  # 0 where the file does not say
    value: Floats
    rows: Seconds
    omitted: Mapping[Reason, Flags] = field(default_factory=dict)  # only for the account
    part: str | None = None

    @cached_property
    def kept(self) -> Flags:
        return np.asarray(~np.any([np.zeros(len(self.rows), bool), *self.omitted.values()], axis=0))

    @cached_property
    def order(self) -> Indices:
        """The kept rows by meter and time. Of two at one time, the later counts."""
        order = np.lexsort((self.time, self.code))
        order = order[self.kept[order]]
        last = np.diff(self.time[order], append=-1) != 0
        last |= np.diff(self.code[order], append=-1) != 0
        return order.compress(last)

    def meters(self) -> Iterator[Indices]:
        """Each meter's rows of `order`."""
        if len(self.order):
            yield from np.split(self.order, np.flatnonzero(np.diff(self.code[self.order])) + 1)

    def raw(
        self, rows: Indices | slice, time: Seconds, interval: Seconds, power: Floats
    ) -> RawRows:
        measure = self.measure
        table = Rows(time, interval, self.names, self.code[rows], {measure.field: power + 0.0})
        return RawRows(measure.key, table, self.rows[rows], self.part, measure.channel)

    def problem(self, row: int, message: str) -> Problem:
        return Problem(message, int(self.rows[row]), self.header, part=self.part)

    def mapping(self, word: str) -> str:
        """The option that gives this column its measure with `word`, a kind or a sign."""
        measure = self.measure
        kind = word if word in ("counter", "interval") else measure.kind
        kind = kind if measure.is_energy else None
        sign = word if word != kind else "negated" * measure.negated or "signed" * measure.signed
        meaning = ":".join(filter(None, (measure.quantity, unit_name(measure.unit), kind, sign)))
        if measure.meter == self.header:
            return option("values", meaning)
        return option("column", f"{self.header}={meaning}")
