"""Readings as they were sent: one row for each meter, time and interval."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from functools import cache
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from kernelvar._errors import ReadingsError
from shared._types import Flags, Floats, Indices

SITE_VALUES = ("load_kw", "load_kvar", "pv_kw", "net_kw", "net_kvar", "q_kvar")
FLOW_VALUES = ("flow_kw",)
VOLTAGE = "voltage_pu"
VOLTS = "voltage_v"  # as sent; it is left in a table only if there was no feeder to give a base
VOLTAGE_FIELDS = (VOLTAGE, VOLTS)
# By the column that names a row's meter: the values of its table, and the table.
VALUES = {"site": (*SITE_VALUES, VOLTAGE), "line": FLOW_VALUES, "bus": (VOLTAGE,)}
TABLES = {"site": "sites", "line": "flows", "bus": "voltages"}

Seconds = NDArray[np.int64]


@dataclass(frozen=True, eq=False)
class Rows:
    """Readings of sites, of lines or of buses, as plain arrays."""

    time: Seconds  # since the epoch
    interval: Seconds  # 0 for an instant
    names: tuple[str, ...]
    code: NDArray[np.integer[Any]]  # into `names`
    values: Mapping[str, Floats]  # NaN where not sent

    def __len__(self) -> int:
        return len(self.time)

    @classmethod
    def empty(cls) -> Self:
        nothing = np.zeros(0, dtype=np.int64)
        return cls(nothing, nothing, (), nothing, {})

    @classmethod
    def from_table(cls, table: pd.DataFrame, key: str) -> Self:
        """The rows of one of the tables of `Readings`; `key` is "site", "line" or "bus"."""
        if table.empty:
            return cls.empty()
        names = pd.Categorical(table[key])
        time = epoch_seconds(table["time"])
        interval = np.zeros_like(time)
        if "interval_s" in table:
            interval = table["interval_s"].to_numpy(np.int64)
        fields = (name for name in (*VALUES[key], VOLTS) if name in table)
        values = {name: table[name].to_numpy(np.float64) for name in fields}
        return cls(time, interval, tuple(names.categories), np.asarray(names.codes), values)

    @classmethod
    def join(cls, parts: Iterable["Rows"]) -> "Rows":
        """One after the other, unmerged."""
        filled = [part for part in parts if len(part)]
        if len(filled) < 2:
            return filled[0] if filled else cls.empty()
        names = filled[0].names
        if any(part.names is not names for part in filled):
            names = tuple(dict.fromkeys(name for part in filled for name in part.names))
        position = {name: index for index, name in enumerate(names)}
        return cls(
            np.concatenate([part.time for part in filled]),
            np.concatenate([part.interval for part in filled]),
            names,
            np.concatenate(
                [part.code if part.names is names else part.positions(position) for part in filled]
            ),
            {
                name: np.concatenate([part.column(name) for part in filled])
                for name in dict.fromkeys(name for part in filled for name in part.values)
            },
        )

    def column(self, name: str) -> Floats:
        return self.values[name] if name in self.values else np.full(len(self), np.nan)

    def positions(self, position: Mapping[str, int]) -> NDArray[np.int32]:
        """Each row's number in `position`, or -1."""
        lookup = np.array([position.get(name, -1) for name in self.names], dtype=np.int32)
        return lookup.take(self.code)

    def take(self, rows: Indices | Flags | slice) -> "Rows":
        values = {name: column[rows] for name, column in self.values.items()}
        return Rows(self.time[rows], self.interval[rows], self.names, self.code[rows], values)

    def only(self, fields: Iterable[str]) -> "Rows":
        """These fields, in the rows that hold one of them."""
        values = {name: self.values[name] for name in fields if name in self.values}
        sent = np.zeros(len(self), dtype=bool)
        for column in values.values():
            sent |= ~np.isnan(column)
        rows = Rows(self.time, self.interval, self.names, self.code, values)
        return rows if sent.all() else rows.take(sent)

    def powers(self) -> "Rows":
        return self.only(name for name in self.values if name not in VOLTAGE_FIELDS)

    def merged(self) -> "Rows":
        """Sorted, with one row for each time, name and interval. The last value sent wins."""
        rows = self.only(self.values)
        if rows._ascends().all():
            return rows
        rows = rows.take(np.lexsort((rows.interval, rows.code, rows.time)))
        is_first = np.concatenate([[True], rows._ascends()])
        if is_first.all():
            return rows
        group = np.cumsum(is_first) - 1
        result = rows.take(is_first)
        for name, column in rows.values.items():
            held = np.flatnonzero(~np.isnan(column))
            last = held[np.diff(group[held], append=-1) != 0]
            result.values[name][group[last]] = column[last]
        return result

    def corrections(self, name: str) -> Indices:
        """The rows that change the value which an earlier row gave for their time and name."""
        if self._ascends().all():
            return np.zeros(0, dtype=np.intp)
        order = np.lexsort((self.interval, self.code, self.time))
        rows = self.take(order)
        return order[1:].compress(~rows._ascends() & (np.diff(rows.values[name]) != 0))

    def _ascends(self) -> Flags:
        """Whether each row sorts strictly after the one before."""
        after = np.zeros(max(len(self) - 1, 0), dtype=bool)
        for key in (self.interval, self.code, self.time):
            after = (key[1:] > key[:-1]) | ((key[1:] == key[:-1]) & after)
        return after

    def to_table(self, key: str) -> pd.DataFrame:
        names = pd.Index(self.names, dtype=object)
        columns = {
            "time": pd.DatetimeIndex(self.time.view("datetime64[s]"), tz="UTC"),
            key: pd.Categorical.from_codes(self.code, names),  # type: ignore[arg-type]
            "interval_s": self.interval,
        }
        for name in (*VALUES[key], VOLTS):
            if name in self.values and not np.isnan(self.values[name]).all():
                columns[name] = self.values[name]
        return pd.DataFrame(columns, copy=False)

    def tuples(self, fields: Sequence[str]) -> list[tuple[Any, ...]]:
        columns = [
            [None if value != value else value for value in self.column(name).tolist()]
            for name in fields
        ]
        names = [self.names[code] for code in self.code.tolist()]
        return list(zip(self.time.tolist(), names, self.interval.tolist(), *columns, strict=True))


@cache
def _blank(key: str) -> pd.DataFrame:
    return Rows.empty().to_table(key)  # a copy of it is far quicker than a new one


@dataclass(frozen=True, eq=False)
class Readings:
    """Checked readings. Make them with `read_readings` or `readings_from_frame`.

    Each table is sorted by `time` (UTC), and has `site`, `line` or `bus`, `interval_s` (0 for an
    instant, else the value is the mean over that long from `time`) and a column for each quantity
    that holds a value. NaN means not measured. `telemetry` is what inverters' agents reported: its
    power counts only where no meter's does, and its voltage instead of the meter's. `voltages` is
    from the feeder's `voltage_meters`. `notes` says what the reader assumed or left out.
    """

    sites: pd.DataFrame = field(default_factory=lambda: _blank("site").copy())
    flows: pd.DataFrame = field(default_factory=lambda: _blank("line").copy())
    telemetry: pd.DataFrame = field(default_factory=lambda: _blank("site").copy())
    notes: tuple[str, ...] = ()
    voltages: pd.DataFrame = field(default_factory=lambda: _blank("bus").copy())

    def __len__(self) -> int:
        return len(self.sites) + len(self.flows) + len(self.voltages)

    def between(self, start: datetime | None = None, end: datetime | None = None) -> "Readings":
        """The readings that lie wholly from `start` up to `end`."""
        if any(moment is not None and moment.utcoffset() is None for moment in (start, end)):
            raise ReadingsError("start and end need a UTC offset")
        names = (*TABLES.values(), "telemetry")
        tables = {name: _between(getattr(self, name), start, end) for name in names}
        return Readings(**tables, notes=self.notes)

    def tables(self) -> dict[str, pd.DataFrame]:
        """What meters sent, by the column that names the meter: "site", "line" and "bus"."""
        return {key: getattr(self, name) for key, name in TABLES.items()}

    def site_rows(self) -> list[tuple[Any, ...]]:
        """(epoch seconds, site, interval_s, *SITE_VALUES) of each power; None if not sent."""
        return Rows.from_table(self.sites, "site").only(SITE_VALUES).tuples(SITE_VALUES)

    def flow_rows(self) -> list[tuple[Any, ...]]:
        """(epoch seconds, line, interval_s, flow_kw) of each line reading."""
        return Rows.from_table(self.flows, "line").tuples(FLOW_VALUES)


def epoch_seconds(times: "pd.Series[Any]") -> Seconds:
    return times.to_numpy("datetime64[s]").view(np.int64)


def _between(table: pd.DataFrame, start: datetime | None, end: datetime | None) -> pd.DataFrame:
    if table.empty:
        return table
    time = epoch_seconds(table["time"])
    first = 0 if start is None else int(np.searchsorted(time, math.ceil(start.timestamp())))
    if end is None:
        return table.iloc[first:]
    last = int(np.searchsorted(time, math.ceil(end.timestamp())))
    table = table.iloc[first:last]
    if "interval_s" not in table:
        return table
    over = time[first:last] + table["interval_s"].to_numpy(np.int64) <= end.timestamp()
    return table if over.all() else table.loc[over]
