"""Agents' ticks as arrays, and their two stored forms: quick as they arrive, and packed."""

from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime, timedelta
from operator import attrgetter
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pydantic_core import from_json, to_json

from operator_service._errors import SchemaError
from operator_service._store import rows
from operator_service._store.columns import pack_columns, unpack_columns
from operator_service._store.schema import microseconds
from shared._lockstep import EPOCH
from shared._messages import Telemetry

HOUR_US = rows.HOUR_S * 1_000_000

# The stored format: a change needs new numbers for both forms, and the old ones still read.
# Migration 0002, which never changes, fills `FIELDS` of `TICK` (the two times first), groups by
# `HOUR_US` and calls `encode`. They must go on taking the columns of revision 0001's ticks.
_QUICK, _PACKED = b"\x01", b"\x02"
_LABELS = ("mode", "reason", "rule_version", "shadow", "rule_format", "guard", "following", "curve")
_NUMBERS = (
    *("setpoint_kvar", "q_kvar", "q_min_kvar", "q_max_kvar", "pv_kw", "load_kw", "load_kvar"),
    *("voltage_pu", "highest_phase_pu", "lowest_phase_pu", "feedback_share"),
)
FIELDS = ("time", "received_at", "site", *_LABELS, *_NUMBERS)
_TYPES = ["i8", "i8", *["O"] * (1 + len(_LABELS)), *["f8"] * len(_NUMBERS)]
TICK = np.dtype(list(zip(FIELDS, _TYPES, strict=True)))

# (N,) of TICK. Times are microseconds since 1970, and a number that was not sent is NaN.
Ticks = NDArray[np.void]

_values = attrgetter(*_LABELS, *_NUMBERS)


def as_row(tick: Telemetry, site: str, received_us: int) -> tuple[Any, ...]:
    return microseconds(tick.time), received_us, site, *_values(tick)


def encode_quickly(listed: Sequence[tuple[Any, ...]]) -> bytes:
    return _QUICK + to_json(listed)


def encode(ticks: Ticks) -> bytes:
    """Each site's ticks lie together, since they are alike and evenly spaced."""
    ticks = ticks[np.lexsort((ticks["time"], _site_ranks(ticks)))]
    steps_us = np.diff(ticks["time"], prepend=0)
    return _PACKED + pack_columns([steps_us, *(ticks[name] for name in FIELDS[1:])])


def decode(blocks: Iterable[bytes]) -> Ticks:
    """By time and site. Of those that share both, the one that comes first in `blocks`."""
    parts: list[Ticks] = []
    listed: list[tuple[Any, ...]] = []
    for data in blocks:
        if data[:1] == _QUICK:
            listed += map(tuple, from_json(data[1:]))
        elif data[:1] == _PACKED:
            parts += np.array(listed, dtype=TICK), _unpack(data[1:])
            listed = []
        else:
            raise SchemaError(f"ticks are stored in a newer format ({data[0]}): upgrade Kernelvar")
    ticks = np.concatenate([*parts, np.array(listed, dtype=TICK)])
    sites = _site_ranks(ticks)
    order = np.lexsort((sites, ticks["time"]))
    keys = np.array([ticks["time"][order], sites[order]])
    return ticks[order[np.diff(keys, prepend=-1).any(axis=0)]]


def without(ticks: Ticks, known: Ticks) -> Ticks:
    """Those whose time and site are not among the `known`."""
    keys = [pd.MultiIndex.from_arrays([each["time"], each["site"]]) for each in (ticks, known)]
    return ticks[~keys[0].isin(keys[1])] if len(known) else ticks


def documents(ticks: Ticks) -> Iterator[dict[str, Any]]:
    """Each with its fields as they were sent, its `site` and its `received_at`."""
    for time_us, received_us, *values in ticks.tolist():
        sent = (value if value == value else None for value in values)
        yield dict(zip(FIELDS, (_time(time_us), _time(received_us), *sent), strict=True))


def measurements(ticks: Ticks) -> rows.Rows:
    """What designs and signals take from them."""
    values = np.array([ticks[name] for name in rows.FIELDS["telemetry"]])
    meter, names = pd.factorize(ticks["site"], sort=True)
    keys = np.zeros((4, len(ticks)), dtype=np.int64)
    keys[0], keys[1] = ticks["time"] // 1_000_000, meter
    return rows.Rows("telemetry", tuple(names), keys, values).take(~np.isnan(values).all(axis=0))


def _unpack(data: bytes) -> Ticks:
    steps_us, *others = unpack_columns(data)
    ticks = np.zeros(len(steps_us), dtype=TICK)
    for name, column in zip(FIELDS, [steps_us.cumsum(), *others], strict=True):
        ticks[name] = column
    return ticks


def _site_ranks(ticks: Ticks) -> NDArray[np.intp]:
    return pd.factorize(ticks["site"], sort=True)[0]


def _time(time_us: int) -> datetime:
    return EPOCH + timedelta(microseconds=time_us)
