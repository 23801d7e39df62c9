"""The accounts of all files, held against the readings that came of them."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from kernelvar._readings.errors import InvalidReadingsError, Problem, option
from kernelvar._readings.file_account import (
    INSTANTS_KW,
    KWH,
    MAGNITUDE,
    VALUES,
    FileAccount,
    Reason,
    power_tally,
)
from kernelvar._readings.table import FLOW_VALUES, SITE_VALUES, Readings
from shared._types import Floats

# The reasons that cost readings which nobody asked to drop, and what to do about each.
_LOSSES = {
    Reason.ABOVE_HEADER: "put the header above all readings",
    Reason.UNREAD_COLUMN: f"map them with {option('column', 'HEADER=QUANTITY:UNIT')}, or to ignore",
    Reason.UNREAD_CHANNEL: "ask for the channels E and B",
    Reason.LONG_TOTAL: "download intervals of a day or less",
    Reason.COUNTER_FAULT: "check that it is one meter's counter, and is read at least daily",
    Reason.HOLE: (
        f"if no value means zero, give {option('holes', 'zero')}; "
        "else export all channels with the same times"
    ),
    Reason.CORRECTED: "if the rows are of several meters or channels, name each one's",
}
# A live batch of a few rows may well hold a counter's reset, or one reading in several versions.
_FEW, _FEW_CORRECTIONS = 2, 10
_ACCEPT = option("large_loss", "accept")


class Account:
    """Each row and each kWh of the input is used, or left out for a reason.

    What was used is summed from `readings` themselves, so the balance fails if anything between
    a file's cells and the result drops, doubles or rescales a value without saying so.
    """

    def __init__(self, accounts: Sequence[tuple[str, FileAccount]], readings: Readings) -> None:
        self._accounts = accounts
        self._rows = [account.row_counts() for _, account in accounts]
        self._used_values = sum(account.used_values for _, account in accounts)
        self._given: dict[str, Floats] = {}
        self._left_out: dict[tuple[Reason, str], Floats] = {}
        for _, account in accounts:
            for field, tally in account.given.items():
                self._given[field] = self._given.get(field, 0) + tally
            for key, tally in account.left_out.items():
                self._left_out[key] = self._left_out.get(key, 0) + tally
        self._used = {
            field: power_tally(table[field].to_numpy(), table["interval_s"].to_numpy())
            for table in (readings.sites, readings.flows)
            for field in (*SITE_VALUES, *FLOW_VALUES)
            if field in table
        }

    def imbalances(self) -> list[str]:
        found = [
            f"{left[None]:,} rows of {origin} were neither used nor left out for a reason"
            for (origin, _), (_, left) in zip(self._accounts, self._rows, strict=True)
            if None in left
        ]
        values = self._used_values + _values(self._left_out).total()
        if values != (given := sum(tally[VALUES] for tally in self._given.values())):
            found.append(f"{given:,.0f} values were read, and {values:,.0f} used or left out")
        for field in {**self._given, **self._used}:
            read = self._given.get(field, np.zeros(4))
            rest = read - self._used.get(field, 0)
            rest -= sum(tally for (_, own), tally in self._left_out.items() if own == field)
            if not (worst := np.abs(rest[KWH:MAGNITUDE]).max()) <= 1e-9 * (1 + read[MAGNITUDE]):
                found.append(f"the sum of {field} is off by {worst:.6g}")
        return found

    def refuse_losses(self) -> None:
        """Raise if the account does not balance, or if most of some file was lost."""
        if faults := self.imbalances():
            remedy = f"This is a fault of Kernelvar's; to go on all the same, give {_ACCEPT}"
            raise InvalidReadingsError(
                "the account of the readings does not balance",
                [Problem(f"{fault}. {remedy}") for fault in faults],
            )
        # One file may correct another. Several versions of everything are rather several meters.
        corrected = _values(self._left_out)[Reason.CORRECTED]
        is_overwritten = corrected > max(self._used_values, _FEW_CORRECTIONS)
        kept = [Reason.REPEATED] if is_overwritten else [Reason.REPEATED, Reason.CORRECTED]
        for (origin, account), rows in zip(self._accounts, self._rows, strict=True):
            _refuse_most(origin, "rows", *rows, kept)
            _refuse_most(origin, "values", account.used_values, _values(account.left_out), kept)

    def as_json(self) -> dict[str, Any]:
        used = sum(used for used, _ in self._rows)
        rows = sum((Counter(left) for _, left in self._rows), Counter[Reason | None]())
        fields = [f for f, tally in self._given.items() if tally[KWH] or not tally[INSTANTS_KW]]

        def entry(count: int, values: float, tallies: Mapping[str, Floats]) -> dict[str, Any]:
            energy = {f"{f}h": round(float(tallies[f][KWH]), 6) for f in fields if f in tallies}
            return {"rows": count, "values": int(values), "energy": energy}

        left_out = []
        for reason in Reason:
            own = {field: tally for (why, field), tally in self._left_out.items() if why is reason}
            if rows[reason] or own:
                values = sum(tally[VALUES] for tally in own.values())
                left_out.append({"reason": reason.value, **entry(rows[reason], values, own)})
        given = sum(tally[VALUES] for tally in self._given.values())
        return {
            "balanced": not self.imbalances(),
            "input": entry(used + rows.total(), given, self._given),
            "used": entry(used, self._used_values, self._used),
            "left_out": left_out,
        }


def _values(left_out: Mapping[tuple[Reason, str], Floats]) -> Counter[Reason | None]:
    counts = Counter[Reason | None]()
    for (reason, _), tally in left_out.items():
        counts[reason] += int(tally[VALUES])
    return counts


def _refuse_most(
    origin: str, what: str, used: int, left: Mapping[Reason | None, int], kept: Sequence[Reason]
) -> None:
    """What was left out for a reason among `kept` is in the result all the same."""
    used += sum(left.get(reason, 0) for reason in kept)
    lost = {reason: left[reason] for reason in _LOSSES if left.get(reason) and reason not in kept}
    if (count := sum(lost.values())) > max(used, _FEW):
        raise InvalidReadingsError(
            f"most of {origin} would be lost: {count:,} of {count + used:,} {what}",
            [
                *(Problem(f"{n:,} {what}, {why.value}: {_LOSSES[why]}") for why, n in lost.items()),
                Problem(f"to read the rest all the same, give {_ACCEPT}"),
            ],
        )
