"""What became of each value when the files' rows were merged."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from kernelvar._readings.aggregation.channel_sums import time_keys
from kernelvar._readings.file_account import CODES, REASONS, Reason
from kernelvar._readings.table import VOLTAGE, VOLTS, Rows, Seconds
from kernelvar._readings.validation import Sent
from shared._types import Floats, Indices

Fates = Mapping[str, NDArray[np.uint8]]  # by field, each value's code of a reason; 0 if it is used


def latest(order: Indices, keys: Seconds, values: Floats, fate: NDArray[np.uint8]) -> Indices:
    """Of values in the `order` of their keys, the last of each key. The others get their fate."""
    is_last = np.diff(keys[order], append=-1) != 0
    if not is_last.all():
        winner = order[is_last][np.cumsum(is_last) - is_last][~is_last]
        same = values[order[~is_last]] == values[winner]
        fate[order[~is_last]] = np.where(same, CODES[Reason.REPEATED], CODES[Reason.CORRECTED])
    return order.compress(is_last)


def mark_replaced(rows: Rows, merged: Rows, places: Mapping[str, Indices], fates: Fates) -> None:
    """Mark the values that a later one for the same site and time replaces in `merged`.

    `places` says where in `rows` each value of `fates` is, unless that is at its own index.
    """
    for field, column in rows.values.items():
        if np.isnan(column).sum() - np.isnan(merged.column(field)).sum() == len(rows) - len(merged):
            continue
        held = np.flatnonzero(~np.isnan(column))
        _, moment = np.unique(time_keys(rows.time, rows.interval), return_inverse=True)
        keys = moment * len(rows.names) + rows.code
        fate = np.zeros(len(rows) + 1, dtype=np.uint8)  # the last is for those that went nowhere
        latest(held[np.argsort(keys[held], kind="stable")], keys, column, fate)
        np.maximum(fates[field], fate[places[field]] if places else fate[:-1], out=fates[field])


def settle(sents: Sequence[Sent], fates: Fates, notes: list[str]) -> None:
    """Enter in each file's ledger what became of its values. `fates` has them all in turn."""
    end = 0
    for sent in sents:
        start, end = end, end + len(sent.rows)
        if sent.ledger is None or start == end:
            continue
        used = np.zeros(len(sent.rows), dtype=bool)
        for field, column in sent.rows.values.items():
            fate = fates[field][start:end]
            kept = ~np.isnan(column) & (fate == 0)
            used |= kept
            if field not in (VOLTAGE, VOLTS):
                sent.ledger.used_values += int(np.count_nonzero(kept))
            for code in np.unique(fate[fate > 0]).tolist():
                sent.leave_out(fate == code, REASONS[code - 1], field)
        sent.ledger.use(sent.row_numbers[used], sent.part)
    if count := sum(np.count_nonzero(fate == CODES[Reason.CORRECTED]) for fate in fates.values()):
        notes.append(f"Values that correct an earlier row of their time: {count:,}.")
