"""The checks that every reading passes, wherever it came from."""

import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass, replace
from difflib import get_close_matches

import numpy as np

from kernelvar._feeder import Feeder
from kernelvar._grid import line_ids
from kernelvar._readings.errors import Problem, ProblemLog, quoted
from kernelvar._readings.file_account import FileAccount, Reason, power_tally
from kernelvar._readings.table import VOLTAGE, VOLTS, Rows, Seconds
from shared._types import Flags

LARGEST_KW = 1e7
LONGEST_INTERVAL_S = 25 * 3600
EARLIEST_S, LATEST_S = 315_532_800, 4_102_444_800  # 1980 and 2100
UNREAD_TIME = np.iinfo(np.int64).min  # stands for a time whose fault is already in the log
UNNAMED = "\0"  # stands for the site of a file that names none
_SUGGESTIONS = 5
_UNKNOWN_LISTED = 1000
_SPREADSHEET_ID = re.compile(r"""(\d+)\.0|['`\u2019](\d\w*)'?|="(.+)"|=(\d+)""")


@dataclass(frozen=True, eq=False)
class RawRows:
    """Rows as a source gave them, under the names that it used.

    `key` is "site", "line" or "bus". Rows of one site in different `channel`s are parts of one
    sum, or of one mean voltage, as a meter's phases are. A voltage is `unasked` if it merely came
    beside power, which its faults must not cost.
    """

    key: str
    rows: Rows
    row_numbers: Seconds
    part: str | None = None
    channel: str = ""
    unasked: bool = False
    account: FileAccount | None = None  # of its file

    def leave_out(self, rows: Flags, reason: Reason, field: str) -> None:
        """Say in the account why the values of `field` in these rows are not used."""
        if self.account is None:
            return
        rows = rows & ~np.isnan(self.rows.values[field])
        if field in (VOLTAGE, VOLTS):
            self.account.pass_over(reason, self.row_numbers[rows], self.part)
        else:
            tally = power_tally(self.rows.values[field][rows], self.rows.interval[rows])
            self.account.leave_out(reason, self.row_numbers[rows], field, tally, self.part)

    def without(self, rows: Flags, reason: Reason) -> "RawRows":
        if not rows.any():
            return self
        for field in self.rows.values:
            self.leave_out(rows, reason, field)
        return replace(self, rows=self.rows.take(~rows), row_numbers=self.row_numbers[~rows])

    def problem(self, index: int, field: str, message: str) -> Problem:
        name = self.rows.names[self.rows.code[index]]
        site = name if self.key == "site" and name and field != "site" else None
        return Problem(message, int(self.row_numbers[index]), field, site, self.part)


def check_values(raw: RawRows, log: ProblemLog, latest_s: int | None = None) -> None:
    """Log the times, intervals and powers that no meter could have measured."""
    rows = raw.rows

    def describe(field: str, message: Callable[[int], str]) -> Callable[[int], Problem]:
        return lambda index: raw.problem(index, field, message(index))

    def refuse_times(bad: Flags, fault: str) -> None:
        message = f"{fault}: check the meter's clock and time zone"
        log.add_each(
            bad, describe("time", lambda i: f"{np.datetime64(int(rows.time[i]), 's')}Z {message}")
        )

    outside = ((rows.time < EARLIEST_S) | (rows.time >= LATEST_S)) & (rows.time != UNREAD_TIME)
    refuse_times(outside, "is not between 1980 and 2100")
    if latest_s is not None:
        refuse_times((rows.time > latest_s) & ~outside, "is in the future")
    log.add_each(
        (rows.interval < 0) | (rows.interval > LONGEST_INTERVAL_S),
        describe("interval_s", lambda i: f"{rows.interval[i]} is not from 0 seconds to a day"),
    )
    for field, column in rows.values.items():
        message = f"is beyond {LARGEST_KW:,.0f}, which no feeder carries: check the unit"
        log.add_each(
            np.abs(column) > LARGEST_KW,
            describe(field, lambda i, c=column, m=message: f"{c[i]:g} {m}"),  # type: ignore[misc]
        )


def _tidy(name: str) -> str:
    """One spelling of accents, without what a spreadsheet adds to digits or needs to keep them."""
    name = unicodedata.normalize("NFC", name)
    match = _SPREADSHEET_ID.fullmatch(name)
    return match[match.lastindex or 0] if match else name


def _folded(name: str) -> str:
    name = _tidy(unicodedata.normalize("NFKC", name).strip()).casefold()
    return name.lstrip("0") or "0" if name.isdigit() else name


class MeterIndex:
    """Finds the site, line or bus that a name stands for. Without a feeder, each is its own."""

    def __init__(self, feeder: Feeder | None, key: str) -> None:
        self._key = key
        self._open = feeder is None
        self.ids: tuple[str, ...] = ()
        self.inverters = frozenset(feeder.inverters if feeder else ())
        self._exact: dict[str, str] = {}
        self.loads: dict[str, set[str]] = {}  # of the sites that cover several
        if feeder is not None and key == "site":
            self.ids = tuple(site.id for site in feeder.sites)
            self._exact = {meter: site.id for site in feeder.sites for meter in site.meter_ids}
            self.loads = {s.id: {load.id for load in s.loads} for s in feeder.sites if s.loads}
            self._exact |= {load: site for site, loads in self.loads.items() for load in loads}
        elif feeder is not None:
            self.ids = line_ids(feeder) if key == "line" else feeder.voltage_meters
        self._exact.update(zip(self.ids, self.ids, strict=True))
        self._folded: dict[str, str | None] | None = None

    def spelling(self, name: str) -> str | None:
        """The id or meter id as the feeder spells it. Case counts only where it tells two apart."""
        if name in self._exact:
            return name
        if self._open:
            return _tidy(name) or None
        if self._folded is None:
            self._folded = {}
            for known in self._exact:
                folded = _folded(known)
                self._folded[folded] = None if folded in self._folded else known
        return self._folded.get(_folded(name))

    def owner(self, spelling: str) -> str:
        return self._exact.get(spelling, spelling)

    def unknown(
        self,
        raw: RawRows,
        log: ProblemLog,
        skip_hint: str = "",
        reported: set[tuple[str, ...]] | None = None,
    ) -> None:
        """Log each name that stands for nothing at its first row, unless `reported` has it."""
        reported = set() if reported is None else reported
        rows = raw.rows
        codes = [code for code, name in enumerate(rows.names) if self.spelling(name) is None]
        if not codes:
            return
        where = np.flatnonzero(np.isin(rows.code, codes))
        _, firsts, counts = np.unique(rows.code[where], return_index=True, return_counts=True)
        for at in np.argsort(firsts)[:_UNKNOWN_LISTED]:
            index = int(where[firsts[at]])
            name = rows.names[rows.code[index]]
            if (self._key, name) in reported:
                continue
            reported.add((self._key, name))
            suggest = len(reported) <= _SUGGESTIONS
            message = self._complaint(name, suggest=suggest) + (name and skip_hint)
            if counts[at] > 1:
                message += f" ({counts[at]:,} rows)"
            log.add(raw.problem(index, self._key, message))

    def _complaint(self, name: str, *, suggest: bool) -> str:
        if not name:
            return f"is missing: give the {self._key}'s id as text"
        close = get_close_matches(name[:100], self._exact, n=1, cutoff=0.75) if suggest else []
        hint = f" (did you mean {quoted(close[0])}?)" if close else ""
        if self._key == "line":
            return f"the feeder has no line {quoted(name)}{hint}: use the id of one of its lines"
        if self._key == "bus":
            return f"{quoted(name)} is not one of the feeder's voltage_meters{hint}: add it there"
        return (
            f"the feeder has no site or meter {quoted(name)}{hint}: "
            "correct it, or add it to a site's meter_ids"
        )
