"""Numbers to and from 16-bit registers, high word first."""

import math
import struct
from collections.abc import Sequence
from typing import Literal

NumberType = Literal["int16", "uint16", "int32", "uint32", "int64", "uint64", "float32", "float64"]

_FORMATS = {
    "int16": ">h",
    "uint16": ">H",
    "int32": ">i",
    "uint32": ">I",
    "int64": ">q",
    "uint64": ">Q",
    "float32": ">f",
    "float64": ">d",
}


def word_count(kind: str) -> int:
    return struct.calcsize(_FORMATS[kind]) // 2


def to_bytes(words: Sequence[int]) -> bytes:
    return struct.pack(f">{len(words)}H", *words)


def decode(kind: str, words: Sequence[int]) -> float:
    value: float = struct.unpack(_FORMATS[kind], to_bytes(words))[0]
    return value


def encode(kind: str, value: float) -> list[int]:
    """Raises OverflowError rather than wrap a value that does not fit."""
    try:
        packed = struct.pack(_FORMATS[kind], value if kind.startswith("float") else round(value))
    except struct.error:
        raise OverflowError(f"{value} does not fit {kind}") from None
    return list(struct.unpack(f">{len(packed) // 2}H", packed))


def whole_counts(value: float) -> int:
    """Round toward zero, so that a setpoint on its limit is never rounded past it."""
    return math.trunc(round(value, 6))
