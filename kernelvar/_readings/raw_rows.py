"""Rows as a file or a frame gave them, and the checks that every one passes."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from kernelvar._readings.errors import Problem, ProblemLog
from kernelvar._readings.file_account import FileAccount, Reason, power_tally
from kernelvar._readings.limits import EARLIEST_S, LARGEST_KW, LATEST_S, LONGEST_INTERVAL_S
from kernelvar._readings.table import VOLTAGE_FIELDS, Rows, Seconds
from shared._types import Flags

UNREAD_TIME = np.iinfo(np.int64).min  # stands for a time whose fault is already in the log
UNNAMED = "\0"  # stands for the site of a file that names none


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

    @property
    def is_voltage(self) -> bool:
        return self.rows.values.keys() <= {*VOLTAGE_FIELDS}

    def leave_out(self, rows: Flags, reason: Reason, field: str) -> None:
        """Say in the account why the values of `field` in these rows are not used."""
        if self.account is None:
            return
        rows = rows & ~np.isnan(self.rows.values[field])
        if field in VOLTAGE_FIELDS:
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


def side_by_side(raws: list[RawRows]) -> list[RawRows]:
    """Put fields that were read from the same rows into one table, which is quicker to merge."""
    result: list[RawRows] = []
    for raw in raws:
        last = result[-1] if result else None
        if (
            last is not None
            and (last.key, last.channel, last.rows.names) == (raw.key, raw.channel, raw.rows.names)
            and last.rows.values.keys().isdisjoint(raw.rows.values)
            and np.array_equal(last.row_numbers, raw.row_numbers)
            and np.array_equal(last.rows.time, raw.rows.time)
            and np.array_equal(last.rows.interval, raw.rows.interval)
        ):
            values = {**last.rows.values, **raw.rows.values}
            result[-1] = replace(last, rows=replace(last.rows, values=values))
        else:
            result.append(raw)
    return result
