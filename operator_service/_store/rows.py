"""Measurements as arrays, and their stored form.

Nothing is overwritten. Every row carries the number of the batch that brought it, so the
readings can be had as they stand now or as they stood for any earlier design.
"""

import json
import struct
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from kernelvar._readings import Rows as NamedRows
from kernelvar._snapshots import MeterKind
from operator_service._errors import SchemaError
from operator_service._store.columns import Integers, pack_columns, unpack_columns
from shared._types import Flags, Floats, Indices

Kind = Literal["site", "flow", "telemetry", "voltage"]

HOUR_S = 3600
# Part of the stored format: add to the end only.
FIELDS: dict[Kind, tuple[str, ...]] = {
    "site": ("load_kw", "load_kvar", "pv_kw", "net_kw", "net_kvar", "q_kvar", "voltage_pu"),
    "flow": ("flow_kw",),
    "telemetry": ("load_kw", "load_kvar", "pv_kw", "q_kvar", "voltage_pu"),
    "voltage": ("voltage_pu",),
}
METER_COLUMN: dict[Kind, str] = {
    "site": "site",
    "flow": "line",
    "telemetry": "site",
    "voltage": "bus",
}
METER_KIND: dict[Kind, MeterKind] = {
    "site": "site",
    "flow": "line",
    "telemetry": "inverter",
    "voltage": "bus",
}

# Every new field needs new numbers for both. Format 1 is the quick one without voltages.
_QUICK, _TIGHT = 2, 3
_HEADER = struct.Struct("<BIII")  # format, rows, bytes of names, one bit for each field present
_TIME, _METER, _INTERVAL, _BATCH = range(4)


@dataclass(frozen=True, eq=False)
class Rows:
    """N measurements of one kind."""

    kind: Kind
    names: tuple[str, ...]  # of the sites, lines or buses, sorted
    keys: Integers  # (4, N) seconds since 1970, index into `names`, interval_s, batch
    values: Floats  # (fields, N) NaN where not sent

    def __len__(self) -> int:
        return int(self.keys.shape[1])

    @property
    def time_s(self) -> Integers:
        return np.asarray(self.keys[_TIME])

    @property
    def meter(self) -> Integers:
        return np.asarray(self.keys[_METER])

    @property
    def interval_s(self) -> Integers:
        return np.asarray(self.keys[_INTERVAL])

    @property
    def batch(self) -> Integers:
        return np.asarray(self.keys[_BATCH])

    def take(self, rows: Indices | Flags | slice) -> "Rows":
        return Rows(self.kind, self.names, self.keys[:, rows], self.values[:, rows])

    def by_hour(self) -> Iterator[tuple[int, "Rows"]]:
        ordered = self.take(np.argsort(self.time_s, kind="stable"))
        hours, starts = np.unique(ordered.time_s // HOUR_S, return_index=True)
        for hour, start, end in zip(hours, starts, [*starts[1:], len(self)], strict=False):
            yield int(hour), ordered.take(slice(start, end))

    def current(self) -> "Rows":
        """One row for each time, meter and interval, in that order. Later fields win."""
        history, repeats = self._history()
        return history.take(~np.roll(repeats, -1)) if repeats.any() else history

    def without_repeats(self) -> "Rows":
        """The same history, less the rows that changed nothing."""
        history, repeats = self._history()
        before = np.roll(history.values, 1, axis=1)
        same = (history.values == before) | (np.isnan(history.values) & np.isnan(before))
        return history.take(~(repeats & same.all(axis=0)))

    def _history(self) -> tuple["Rows", Flags]:
        """Rows in order, each with the fields known so far; and which follow one of their key."""
        steps = np.diff(self.keys[:_BATCH], axis=1)
        ascending = (steps[_TIME] > 0) | ((steps[_TIME] == 0) & (steps[_METER] > 0))
        repeats = np.zeros(len(self), dtype=np.bool_)
        if ascending.all():
            return self, repeats
        rows = self.take(np.lexsort(self.keys[::-1]))
        repeats[1:] = ~np.diff(rows.keys[:_BATCH], axis=1).any(axis=0)
        for field in rows.values:
            inherits = repeats & np.isnan(field)
            if inherits.any():
                field[:] = field[np.maximum.accumulate(np.where(inherits, 0, np.arange(len(rows))))]
        return rows, repeats

    def named(self) -> NamedRows:
        values = dict(zip(FIELDS[self.kind], self.values, strict=True))
        return NamedRows(self.time_s, self.interval_s, self.names, self.meter, values)

    def frame(self) -> pd.DataFrame:
        """As a table of `Readings`."""
        codes: Any = self.meter  # the stubs take only lists
        columns: dict[str, object] = {
            "time": pd.DatetimeIndex(self.time_s.astype("datetime64[s]"), tz="UTC"),
            METER_COLUMN[self.kind]: pd.Categorical.from_codes(codes, pd.Index(self.names)),
            "interval_s": self.interval_s,
        }
        for name, field in zip(FIELDS[self.kind], self.values, strict=True):
            if len(self.values) == 1 or not np.isnan(field).all():
                columns[name] = field
        return pd.DataFrame(columns, copy=False)


def from_frame(kind: Kind, table: pd.DataFrame) -> Rows:
    """A table of `Readings`, with batch 0."""
    keys = np.zeros((4, len(table)), dtype=np.int64)
    values = np.full((len(FIELDS[kind]), len(table)), np.nan)
    if not len(table):
        return Rows(kind, (), keys, values)
    codes, found = pd.factorize(table[METER_COLUMN[kind]].array)
    names, ranks = np.unique(np.asarray(found, dtype=object), return_inverse=True)
    keys[_TIME] = table["time"].to_numpy("datetime64[s]").astype(np.int64)
    keys[_METER] = ranks[codes]
    if "interval_s" in table:
        keys[_INTERVAL] = table["interval_s"].to_numpy()
    for field, name in zip(values, FIELDS[kind], strict=True):
        if name in table:
            field[:] = table[name].to_numpy(np.float64)
    return Rows(kind, tuple(names), keys, values)


def concatenate(kind: Kind, parts: Sequence[Rows]) -> Rows:
    if not parts:
        return Rows(kind, (), np.zeros((4, 0), dtype=np.int64), np.zeros((len(FIELDS[kind]), 0)))
    names = tuple(sorted({name for listed in {part.names for part in parts} for name in listed}))
    index = {name: position for position, name in enumerate(names)}
    keys = np.concatenate([part.keys for part in parts], axis=1)
    keys[_METER] = np.concatenate(
        [
            part.meter
            if part.names == names
            else np.array([index[name] for name in part.names], dtype=np.int64)[part.meter]
            for part in parts
        ]
    )
    return Rows(kind, names, keys, np.concatenate([part.values for part in parts], axis=1))


def encode(rows: Rows, *, tightly: bool = False) -> bytes:
    """Rows with batch 0 take the batch of the block that they are stored in."""
    if tightly:  # each meter's rows lie together, since they are alike and evenly spaced
        rows = rows.take(np.lexsort((rows.time_s, rows.meter)))
    used, meter = np.unique(rows.meter, return_inverse=True)
    keys = rows.keys.astype("<i8", order="C")
    keys[_METER] = meter
    names = json.dumps([rows.names[index] for index in used]).encode()
    present = ~np.isnan(rows.values).all(axis=1)
    field_bits = sum(1 << int(position) for position in np.flatnonzero(present))
    if tightly:
        keys[_TIME] = np.diff(keys[_TIME], prepend=0)
        names = zlib.compress(names)
        body = names + pack_columns([*keys, *rows.values[present]])
    else:
        body = names + keys.tobytes() + rows.values[present].astype("<f8").tobytes()
        body = zlib.compress(body, 1)
    return _HEADER.pack(_TIGHT if tightly else _QUICK, len(rows), len(names), field_bits) + body


def decode(kind: Kind, data: bytes, batch: int) -> Rows:
    version, count, name_bytes, field_bits = _HEADER.unpack_from(data)
    if version > _TIGHT:
        raise SchemaError(f"readings are stored in a newer format ({version}): upgrade Kernelvar")
    body = data[_HEADER.size :]
    values = np.full((len(FIELDS[kind]), count), np.nan)
    present = [position for position in range(len(values)) if field_bits >> position & 1]
    if version == _TIGHT:
        names, columns = zlib.decompress(body[:name_bytes]), unpack_columns(body[name_bytes:])
        keys, stored = np.array([columns[0].cumsum(), *columns[1:4]]), np.array(columns[4:])
    else:
        body = zlib.decompress(body)
        names, keys = body[:name_bytes], np.frombuffer(body, "<i8", 4 * count, name_bytes)
        stored = np.frombuffer(body, "<f8", offset=name_bytes + keys.nbytes)
    keys = keys.reshape(4, count).astype(np.int64)
    keys[_BATCH, keys[_BATCH] == 0] = batch
    values[present] = stored.reshape(len(present), count)
    rows = Rows(kind, tuple(json.loads(names)), keys, values)
    return rows.take(np.argsort(rows.time_s, kind="stable")) if version == _TIGHT else rows
