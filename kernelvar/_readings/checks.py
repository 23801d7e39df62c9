"""The checks that every reading passes, wherever it came from."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from difflib import get_close_matches

import numpy as np

from kernelvar._grid.feeder import Feeder
from kernelvar._grid.linear import line_ids
from kernelvar._readings.problems import Problem, ProblemLog, listed, quoted
from kernelvar._readings.table import Rows, Seconds

LARGEST_KW = 1e7
LONGEST_INTERVAL_S = 25 * 3600
EARLIEST_S, LATEST_S = 315_532_800, 4_102_444_800  # 1980 and 2100
UNREAD_TIME = np.iinfo(np.int64).min  # stands for a time whose fault is already in the log
_SUGGESTIONS = 5
_UNKNOWN_LISTED = 1000


@dataclass(frozen=True, eq=False)
class Sent:
    """Rows as a source gave them, under the names that it used.

    `key` is "site" or "line". Rows of one site in different `channel`s are parts of one sum,
    as a meter's phases are.
    """

    key: str
    rows: Rows
    row_numbers: Seconds
    part: str | None = None
    channel: str = ""

    def problem(self, index: int, field: str, message: str) -> Problem:
        name = self.rows.names[self.rows.code[index]]
        site = name if self.key == "site" and name and field != "site" else None
        return Problem(message, int(self.row_numbers[index]), field, site, self.part)


def check_values(sent: Sent, log: ProblemLog) -> None:
    """Log the times, intervals and powers that no meter could have measured."""
    rows = sent.rows

    def describe(field: str, message: Callable[[int], str]) -> Callable[[int], Problem]:
        return lambda index: sent.problem(index, field, message(index))

    outside = ((rows.time < EARLIEST_S) | (rows.time >= LATEST_S)) & (rows.time != UNREAD_TIME)
    remedy = "is not between 1980 and 2100: check the meter's clock"
    log.add_each(
        outside, describe("time", lambda i: f"{np.datetime64(int(rows.time[i]), 's')}Z {remedy}")
    )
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


class Directory:
    """Finds the site or line that a name stands for. Without a feeder every name is its own."""

    def __init__(self, feeder: Feeder | None, key: str) -> None:
        self._key = key
        self._open = feeder is None
        self.ids: tuple[str, ...] = ()
        self._exact: dict[str, str] = {}
        if feeder is not None and key == "site":
            self.ids = tuple(site.id for site in feeder.sites)
            self._exact = {meter: site.id for site in feeder.sites for meter in site.meter_ids}
        elif feeder is not None:
            self.ids = line_ids(feeder)
        self._exact.update(zip(self.ids, self.ids, strict=True))
        self._folded: dict[str, str | None] | None = None

    def spelling(self, name: str) -> str | None:
        """The id or meter id as the feeder spells it. Case counts only where it tells two apart."""
        if name in self._exact or (self._open and name):
            return name
        if self._folded is None:
            self._folded = {}
            for known in self._exact:
                folded = known.casefold()
                self._folded[folded] = None if folded in self._folded else known
        return self._folded.get(name.strip().casefold())

    def owner(self, spelling: str) -> str:
        return self._exact.get(spelling, spelling)

    def unknown(self, sent: Sent, log: ProblemLog, skip_hint: str = "") -> None:
        """Log each name that stands for nothing, at its first row."""
        rows = sent.rows
        codes = [code for code, name in enumerate(rows.names) if self.spelling(name) is None]
        if not codes:
            return
        where = np.flatnonzero(np.isin(rows.code, codes))
        _, firsts, counts = np.unique(rows.code[where], return_index=True, return_counts=True)
        for rank, at in enumerate(np.argsort(firsts)[:_UNKNOWN_LISTED]):
            index = int(where[firsts[at]])
            name = rows.names[rows.code[index]]
            message = self._complaint(name, suggest=rank < _SUGGESTIONS) + (name and skip_hint)
            if counts[at] > 1:
                message += f" ({counts[at]:,} rows)"
            log.add(sent.problem(index, self._key, message))

    def _complaint(self, name: str, *, suggest: bool) -> str:
        if not name:
            return f"is missing: give the {self._key}'s id as text"
        close = get_close_matches(name[:100], self._exact, n=1, cutoff=0.75) if suggest else []
        hint = f" (did you mean {quoted(close[0])}?)" if close else ""
        if self._key == "line":
            return f"the feeder has no line {quoted(name)}{hint}: use the id of one of its lines"
        return (
            f"the feeder has no site or meter {quoted(name)}{hint}: "
            "correct it, or add it to a site's meter_ids"
        )


def gather(sents: Sequence[Sent], directory: Directory, notes: list[str]) -> Rows:
    """Merge rows under their sites' or lines' ids, leaving out names that stand for nothing."""
    meters: dict[tuple[str, str], int] = {}  # by spelling and channel
    strangers: dict[str, None] = {}
    parts = []
    for sent in sents:
        lookup = np.full(len(sent.rows.names), -1, dtype=np.int32)
        for code, name in enumerate(sent.rows.names):
            spelling = directory.spelling(name)
            if spelling is None:
                strangers[name] = None
            else:
                lookup[code] = meters.setdefault((spelling, sent.channel), len(meters))
        part = replace(sent.rows, code=lookup[sent.rows.code])
        parts.append(part if (lookup >= 0).all() else part.take(part.code >= 0))
    if strangers:
        notes.append(f"Left out, as the feeder does not have them: {listed(strangers)}.")
    labels = tuple(map(str, range(len(meters))))
    rows = Rows.join(replace(part, names=labels) for part in parts)

    owners = [directory.owner(spelling) for spelling, _ in meters]
    ids = directory.ids or tuple(sorted(set(owners)))
    position = {name: index for index, name in enumerate(ids)}
    owner_codes = np.array([position[owner] for owner in owners], dtype=np.int32)
    groups = _shared_sites(meters, owners)
    if groups:
        rows = _add_up(rows, groups.values())
        notes.append(f"Several meters or phases were added up at {listed(groups)}.")
    return replace(rows, names=ids, code=owner_codes[rows.code]).merged()


def _shared_sites(
    meters: Mapping[tuple[str, str], int], owners: Sequence[str]
) -> dict[str, list[int]]:
    """The sites that several meters or channels report. A site's own id names its total."""
    groups: dict[str, list[int]] = {}
    for ((spelling, channel), code), owner in zip(meters.items(), owners, strict=True):
        if channel or spelling != owner:
            groups.setdefault(owner, []).append(code)
    return {owner: codes for owner, codes in groups.items() if len(codes) > 1}


def _add_up(rows: Rows, groups: Iterable[list[int]]) -> Rows:
    """Replace each group of meters by its sum, under the first one's code."""
    order = np.argsort(rows.code, kind="stable")
    edges = np.searchsorted(rows.code[order], np.arange(len(rows.names) + 1))
    alone = np.ones(len(rows), dtype=bool)
    sums = []
    for codes in groups:
        members = [order[edges[code] : edges[code + 1]] for code in codes]
        alone[np.concatenate(members)] = False
        sums.append(_sum([rows.take(member).merged() for member in members], codes[0]))
    return Rows.join([*sums, rows.take(alone)])


def _sum(meters: Sequence[Rows], code: int) -> Rows:
    """A meter counts from its first reading to its last; a hole in it is a hole in the sum."""
    width = LONGEST_INTERVAL_S + 1
    keys = np.unique(np.concatenate([meter.time * width + meter.interval for meter in meters]))
    time, interval = np.divmod(keys, width)
    values = {}
    for field in meters[0].values:
        total, counted = np.zeros(len(keys)), np.zeros(len(keys), dtype=bool)
        for meter in meters:
            held = meter.take(~np.isnan(meter.values[field]))
            if len(held):
                column = np.full(len(keys), np.nan)
                column[np.searchsorted(keys, held.time * width + held.interval)] = held.values[
                    field
                ]
                active = (time >= held.time[0]) & (time <= held.time[-1])
                total[active] += column[active]
                counted |= active
        values[field] = np.where(counted, total, np.nan)
    return Rows(time, interval, meters[0].names, np.full(len(keys), code), values)
