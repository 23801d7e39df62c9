"""Values that a later row repeats or corrects, and their entry in each file's account."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from kernelvar._readings.aggregation.channel_sums import time_keys
from kernelvar._readings.file_account import CODES, REASONS, Reason
from kernelvar._readings.raw_rows import RawRows
from kernelvar._readings.table import VOLTAGE_FIELDS, Rows, Seconds
from shared._types import Floats, Indices

ReasonCodes = Mapping[str, NDArray[np.uint8]]  # by field and value; 0 for one that is used


def latest(order: Indices, keys: Seconds, values: Floats, why: NDArray[np.uint8]) -> Indices:
    """Of values in the `order` of their keys, the last of each key. The others get a reason."""
    is_last = np.diff(keys[order], append=-1) != 0
    if not is_last.all():
        winner = order[is_last][np.cumsum(is_last) - is_last][~is_last]
        same = values[order[~is_last]] == values[winner]
        why[order[~is_last]] = np.where(same, CODES[Reason.REPEATED], CODES[Reason.CORRECTED])
    return order.compress(is_last)


def mark_replaced(
    rows: Rows, merged: Rows, places: Mapping[str, Indices], reasons: ReasonCodes
) -> None:
    """Mark the values that a later one for the same site and time replaces in `merged`.

    `places` says where in `rows` each value of `reasons` is, unless that is at its own index.
    """
    for field, column in rows.values.items():
        if np.isnan(column).sum() - np.isnan(merged.column(field)).sum() == len(rows) - len(merged):
            continue
        held = np.flatnonzero(~np.isnan(column))
        _, moment = np.unique(time_keys(rows.time, rows.interval), return_inverse=True)
        keys = moment * len(rows.names) + rows.code
        why = np.zeros(len(rows) + 1, dtype=np.uint8)  # the last is for those that went nowhere
        latest(held[np.argsort(keys[held], kind="stable")], keys, column, why)
        np.maximum(reasons[field], why[places[field]] if places else why[:-1], out=reasons[field])


def account_for(raws: Sequence[RawRows], reasons: ReasonCodes, notes: list[str]) -> None:
    """Enter in each file's account what became of its values. `reasons` has them all in turn."""
    end = 0
    for raw in raws:
        start, end = end, end + len(raw.rows)
        if raw.account is None or start == end:
            continue
        used = np.zeros(len(raw.rows), dtype=bool)
        for field, column in raw.rows.values.items():
            why = reasons[field][start:end]
            kept = ~np.isnan(column) & (why == 0)
            used |= kept
            if field not in VOLTAGE_FIELDS:
                raw.account.used_values += int(np.count_nonzero(kept))
            for code in np.unique(why[why > 0]).tolist():
                raw.leave_out(why == code, REASONS[code - 1], field)
        raw.account.use(raw.row_numbers[used], raw.part)
    if count := sum(np.count_nonzero(why == CODES[Reason.CORRECTED]) for why in reasons.values()):
        notes.append(f"Values that correct an earlier row of their time: {count:,}.")
