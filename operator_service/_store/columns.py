"""Columns of measurements in few bytes, and back to the same bits.

A column is stored as its distinct values in order, and the steps of its rank among them. Both
are small numbers if neighbouring rows are alike, and if the values have few decimals.
"""

import json
import struct
import zlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from shared._types import Floats

Integers = NDArray[np.int64]
Column = NDArray[Any]  # float64, int64, or objects that JSON can hold

_COLUMN = struct.Struct("<cBI")  # NumPy's letter for its kind, decimals, distinct values or bytes
_MOST_DECIMALS = 6
_SAMPLE = 64
_MAGNITUDE = np.int64(2**63 - 1)


def pack_columns(columns: Sequence[Column]) -> bytes:
    """They must be of one length."""
    deflate = zlib.compressobj(strategy=zlib.Z_FILTERED)
    packed = [deflate.compress(struct.pack("<IB", len(columns[0]), len(columns)))]
    for column in columns:
        for part in _parts(column):
            packed.append(deflate.compress(part))
            if len(part) > _SAMPLE:  # each plane gets a Huffman code of its own
                packed.append(deflate.flush(zlib.Z_BLOCK))
    return b"".join([*packed, deflate.flush()])


def unpack_columns(data: bytes) -> list[Column]:
    reader = _Reader(zlib.decompress(data))
    rows, count = struct.unpack("<IB", reader.take(5))
    columns = []
    for _ in range(count):
        kind, decimals, size = _COLUMN.unpack(reader.take(_COLUMN.size))
        distinct: Column
        if kind == b"O":
            distinct = np.array(json.loads(reader.take(size)), dtype=object)
        else:
            distinct = reader.integers(size).cumsum()
        if kind == b"f":
            distinct = _in_order(_bits(distinct / 10.0**decimals) + reader.integers(size))
            distinct = distinct.view(np.float64)
        columns.append(distinct[reader.integers(rows).cumsum()])
    return columns


def _parts(column: Column) -> Iterator[bytes]:
    if column.dtype.kind == "O":
        rank, found = pd.factorize(column)
        labels = json.dumps([None, *found]).encode()  # None has the rank -1
        yield _COLUMN.pack(b"O", 0, len(labels)) + labels
    elif column.dtype.kind == "i":
        distinct, rank = np.unique(column, return_inverse=True)
        yield _COLUMN.pack(b"i", 0, len(distinct))
        yield from _planes(_steps(distinct))
    else:
        distinct, rank = np.unique(_bits(column), return_inverse=True)
        values = _in_order(distinct).view(np.float64)
        decimals = _best_decimals(values)
        whole, error = _as_decimal(values, 10.0**decimals)
        yield _COLUMN.pack(b"f", decimals, len(distinct))
        yield from _planes(_steps(whole))
        yield from _planes(error)
    yield from _planes(_steps(rank + (column.dtype.kind == "O")))


def _as_decimal(values: Floats, scale: float | Floats) -> tuple[Integers, Integers]:
    """`whole / scale` is near each value, and `error` counts the floats between the two."""
    with np.errstate(over="ignore", invalid="ignore"):
        scaled = np.rint(values * scale)
        whole = np.where(np.abs(scaled) < 2**53, scaled, 0).astype(np.int64)
    return whole, _bits(values) - _bits(whole / scale)


def _best_decimals(values: Floats) -> int:
    scales = np.array([[10.0**decimals] for decimals in range(_MOST_DECIMALS + 1)])
    _, error = _as_decimal(values[:: len(values) // _SAMPLE + 1], scales)
    bits = np.log2(1 + np.abs(error.astype(np.float64))) + np.log2(scales)
    return int(bits.sum(axis=1).argmin())


def _bits(values: Floats) -> Integers:
    return _in_order(np.ascontiguousarray(values).view(np.int64))


def _in_order(bits: Integers) -> Integers:
    """A float's bits as an integer that sorts as the float does, and back."""
    return bits ^ ((bits >> 63) & _MAGNITUDE)


def _steps(integers: Integers) -> Integers:
    return np.diff(integers, prepend=0)


def _planes(integers: Integers) -> Iterator[bytes]:
    """The lowest byte of each, then the next, and so on while any is not zero."""
    folded = ((integers << 1) ^ (integers >> 63)).astype("<u8")  # 0, -1, 1, -2 become 0, 1, 2, 3
    width = (int(folded.max(initial=0)).bit_length() + 7) // 8
    yield bytes([width])
    for plane in folded.view(np.uint8).reshape(-1, 8).T[:width]:
        yield plane.tobytes()


class _Reader:
    def __init__(self, body: bytes) -> None:
        self._body = body
        self._at = 0

    def take(self, size: int) -> bytes:
        self._at += size
        return self._body[self._at - size : self._at]

    def integers(self, count: int) -> Integers:
        width, planes = self.take(1)[0], np.zeros((count, 8), dtype=np.uint8)
        planes[:, :width] = (
            np.frombuffer(self.take(width * count), np.uint8).reshape(width, count).T
        )
        folded = planes.view("<u8")[:, 0]
        return np.asarray((folded >> 1).astype(np.int64) ^ -(folded & 1).astype(np.int64))
