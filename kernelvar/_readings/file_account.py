"""What became of each row and each value of one file."""

from collections import defaultdict
from collections.abc import Sequence
from enum import Enum

import numpy as np
from numpy.typing import NDArray

from kernelvar._readings.table import Seconds
from shared._types import Flags, Floats

# A tally is an array of these four sums. A power at an instant has no energy of its own.
VALUES, KWH, INSTANTS_KW, MAGNITUDE = range(4)


class Reason(Enum):
    """Why a row or a value is not in the result."""

    HEADER = "header, title or control record"
    ABOVE_HEADER = "like readings, but above the header"
    EMPTY = "empty"
    CONTINUED = "rest of a cell of several lines"
    REMARK = "total or remark"
    NO_VALUE = "no usable value"
    UNREAD_COLUMN = "numbers only in columns that were not read"
    IGNORED = "ignored by an option"
    OTHER_QUANTITY = "another quantity"
    UNREAD_CHANNEL = "energy that is neither import nor export"
    NULL = "flagged as null"
    LONG_TOTAL = "total over more than a day"
    CLOCK_CHANGE = "in an hour that clocks skip or repeat"
    COUNTER_END = "last reading of a counter"
    COUNTER_AT_ZERO = "counter that stays at zero"
    COUNTER_DROPOUT = "dropout of a counter, which loses no energy"
    COUNTER_FAULT = "reset, jump or long pause of a counter"
    UNKNOWN_METER = "meter that the feeder lacks"
    HOLE = "another meter or channel of the site has no value"
    REPEATED = "repeated by a later row"
    CORRECTED = "corrected by a later row"


REASONS = tuple(Reason)
CODES = {reason: code for code, reason in enumerate(REASONS, 1)}  # 0 is no reason


def power_tally(power_kw: Floats, interval_s: Seconds) -> Floats:
    """(4,) of (N,) readings, with kWh = sum of kW interval_s / 3600. NaN is no value."""
    if (empty := np.isnan(power_kw)).any():
        power_kw, interval_s = power_kw[~empty], interval_s[~empty]
    if not interval_s.any():
        return np.array([len(power_kw), 0, power_kw.sum(), np.abs(power_kw).sum()])
    instants = power_kw[interval_s == 0]
    tally = energy_tally(power_kw * (interval_s / 3600))
    tally[[INSTANTS_KW, MAGNITUDE]] += instants.sum(), np.abs(instants).sum()
    return tally


def energy_tally(energy_kwh: Floats) -> Floats:
    return np.array([len(energy_kwh), energy_kwh.sum(), 0, np.abs(energy_kwh).sum()])


class FileAccount:
    """A format's reader first enters what the file holds; then whatever drops some gives a reason.

    Rows go by their numbers, within a `part` where the file has several lists.
    """

    def __init__(self) -> None:
        self.given: dict[str, Floats] = defaultdict(lambda: np.zeros(4))  # by field
        self.left_out: dict[tuple[Reason, str], Floats] = defaultdict(lambda: np.zeros(4))
        self.used_values = 0
        self._first = 1
        self._reasons: dict[str | None, NDArray[np.uint8]] = {}
        self._used: dict[str | None, Flags] = {}

    def enter_rows(self, count: int, part: str | None = None, first: int = 1) -> None:
        self._first = first
        self._reasons[part] = np.zeros(first + count, dtype=np.uint8)
        self._used[part] = np.zeros(first + count, dtype=bool)

    def enter_values(self, field: str, tally: Floats) -> None:
        self.given[field] += tally

    def pass_over(
        self, reason: Reason, rows: Seconds | Sequence[int], part: str | None = None
    ) -> None:
        """Give the reason for these rows, which stands unless some value of theirs is used."""
        self._reasons[part][np.asarray(rows, dtype=np.intp)] = CODES[reason]

    def leave_out(
        self, reason: Reason, rows: Seconds, field: str, tally: Floats, part: str | None = None
    ) -> None:
        if len(rows):
            self.pass_over(reason, rows, part)
            self.left_out[reason, field] += tally

    def use(self, rows: Seconds, part: str | None) -> None:
        self._used[part][rows] = True

    def row_counts(self) -> tuple[int, dict[Reason | None, int]]:
        """The rows used, and the others by reason. Those under None are not accounted for."""
        used, counts = 0, np.zeros(len(REASONS) + 1, dtype=np.intp)
        for part, reasons in self._reasons.items():
            is_used = self._used[part][self._first :]
            used += int(np.count_nonzero(is_used))
            counts += np.bincount(reasons[self._first :][~is_used], minlength=len(counts))
        return used, {why: n for why, n in zip((None, *REASONS), counts.tolist(), strict=True) if n}
