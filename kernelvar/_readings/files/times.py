"""From times as written to instants: the order of dates, the zone, and changing clocks."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np

from kernelvar._readings.checks import UNREAD_TIME
from kernelvar._readings.files.source import Source
from kernelvar._readings.files.spellings import DAY_S, OFFSET, Spelt, offset_seconds
from kernelvar._readings.problems import Problem, option, quoted
from kernelvar._readings.table import Seconds
from shared._types import Flags, Indices

_ORDERS = ("dmy", "mdy", "ymd")
_FIXED_ZONE = re.compile(rf"(?:utc|gmt|z)?\s*(?:{OFFSET})?", re.IGNORECASE)
_WALL_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


@dataclass(frozen=True, eq=False)
class TimeColumn:
    """Each row's time, as an index into the distinct `texts`."""

    header: str
    texts: Sequence[str]
    spelt: Sequence[Spelt]
    code: Indices
    rows: Seconds
    part: str | None = None  # of a JSON batch

    def problem(self, row: int, message: str) -> Problem:
        text = quoted(self.texts[self.code[row]])
        return Problem(f"{text} {message}", int(self.rows[row]), self.header, part=self.part)


def _find_zone(name: str, source: Source) -> tzinfo:
    fixed = _FIXED_ZONE.fullmatch(name.strip())
    try:
        if fixed:
            return timezone(timedelta(seconds=offset_seconds(fixed) if fixed["sign"] else 0))
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise source.log.refusal(
            f"there is no time zone {quoted(name)}: give a name such as Europe/Berlin, "
            "or an offset such as UTC+10:00"
        ) from None


def wall_clock(column: TimeColumn, stated_order: str | None, source: Source) -> Seconds:
    """What the clock showed at each of the column's `texts`."""
    order = stated_order or source.options.date_order or _date_order(column, source)
    walls = [spelt.wall_s(order) for spelt in column.spelt]
    wall = np.array([UNREAD_TIME if each is None else each for each in walls], dtype=np.int64)

    def describe(row: int) -> Problem:
        settled = column.spelt[column.code[row]].settled
        return column.problem(row, "is no date" + ("" if settled else f" in the order {order}"))

    source.log.add_each((wall == UNREAD_TIME)[column.code], describe)
    return wall


def _date_order(column: TimeColumn, source: Source) -> str:
    dates = {s.numbers: s._replace(clock_s=0) for s in column.spelt if not s.settled}
    meanings = {order: [spelt.wall_s(order) for spelt in dates.values()] for order in _ORDERS}
    fewest = min(days.count(None) for days in meanings.values())
    best, *others = (order for order in _ORDERS if meanings[order].count(None) == fewest)
    rivals = [order for order in others if meanings[order] != meanings[best]]
    if not rivals or fewest:
        return best
    index = next(i for i, s in enumerate(column.spelt) if s.wall_s(best) != s.wall_s(rivals[0]))
    choices = " or ".join(
        f"{option('date_order', order)} for "
        f"{np.datetime64(column.spelt[index].wall_s(order), 's').astype('datetime64[D]')}"
        for order in (best, *rivals)
    )
    message = f"does not show which number is the day and which the month: give {choices}"
    problem = column.problem(int(np.argmax(column.code == index)), message)
    raise source.log.refusal(problem.message, problem.row, problem.field)


def instants(
    column: TimeColumn, wall: Seconds, meter: Indices, stated_zone: str | None, source: Source
) -> Seconds:
    """Each row's seconds since the epoch. Rows that are faulty or skipped get `UNREAD_TIME`."""
    offsets = np.array([[s.offset_s or 0] * 2 for s in column.spelt], np.int64).reshape(-1, 2)
    readable = wall != UNREAD_TIME
    local = np.flatnonzero(readable & np.array([s.offset_s is None for s in column.spelt], bool))
    if len(local):
        name = _zone_name(column, int(local[0]), stated_zone, source)
        zone = _find_zone(name, source)
        foreign = np.zeros(len(wall), dtype=bool)
        for index in local.tolist():
            found = _offsets(int(wall[index]), column.spelt[index].zone_name, zone)
            foreign[index] = not found
            offsets[index] = (found[0], found[-1]) if found else 0
        remedy = f"give the file's zone, as in {option('timezone', 'UTC+01:00')}"
        for faulty, message in (
            (foreign, f"names a zone that {name} is not in then: {remedy}"),
            (
                offsets[:, 0] < offsets[:, 1],
                f"does not exist in {name}, whose clocks skip it. If the meter keeps standard "
                f"time all year, {remedy}",
            ),
        ):
            source.log.add_each(faulty[column.code], lambda i, m=message: column.problem(i, m))  # type: ignore[misc]
    time = np.where(readable, wall - offsets[:, 0], UNREAD_TIME)[column.code]
    repeat_s = offsets[:, 0] - offsets[:, 1]
    if (repeat_s > 0).any():
        _settle_repeats(column, time, repeat_s[column.code], meter, source)
    return time


def _zone_name(column: TimeColumn, index: int, stated: str | None, source: Source) -> str:
    if name := stated or source.options.timezone:
        return name
    if source.feeder_timezone is None:
        remedy = option("timezone", "Europe/Berlin")
        problem = column.problem(
            int(np.argmax(column.code == index)), f"has no UTC offset: give a zone, as in {remedy}"
        )
        raise source.log.refusal(problem.message, problem.row, problem.field)
    source.notes.append(
        f"Times without an offset were read in the feeder's zone, {source.feeder_timezone}."
    )
    return source.feeder_timezone


def _offsets(wall_s: int, zone_name: str | None, zone: tzinfo) -> list[int]:
    """The zone's offsets at this time by the clock, before and after any change."""
    shown = _WALL_EPOCH + timedelta(seconds=min(max(wall_s, 0), 2**33))
    moments = (shown.replace(tzinfo=zone, fold=fold) for fold in (0, 1))
    return [
        int((moment.utcoffset() or timedelta()).total_seconds())
        for moment in moments
        if zone_name in (None, moment.tzname())
    ]


def _settle_repeats(
    column: TimeColumn, time: Seconds, repeat_s: Seconds, meter: Indices, source: Source
) -> None:
    """Move the rows of the repeated hour in `time` as the option says."""
    twice = repeat_s > 0
    choice = source.options.repeated_hour
    if choice is None:
        message = (
            "occurs twice, as clocks go back. If the file lists both hours in turn, give "
            f"{option('repeated_hour', 'in-order')}; otherwise first, second or skip"
        )
        source.log.add(column.problem(int(np.argmax(twice)), message))
    elif choice == "skip":
        time[twice] = UNREAD_TIME
        source.notes.append(f"{twice.sum():,} rows in the hour that occurs twice were left out.")
    elif choice != "first":
        later = twice if choice == "second" else _second_pass(column, time, twice, meter, source)
        time[later] += repeat_s[later]


def _second_pass(
    column: TimeColumn, time: Seconds, twice: Flags, meter: Indices, source: Source
) -> Flags:
    """The rows of the repeated hour that come after their meter's clock has gone back."""
    order = np.argsort(meter, kind="stable")
    steps = np.sign(np.diff(time[order]))[np.diff(meter[order]) == 0]
    direction = -1 if steps.sum() < 0 else 1
    passes: dict[tuple[int, int], list[int]] = {}
    for row in np.flatnonzero(twice).tolist()[::direction]:
        night = (int(time[row]) - int(time[twice.argmax()]) + 90 * DAY_S) // (180 * DAY_S)
        passes.setdefault((int(meter[row]), night), []).append(row)
    later = np.zeros(len(time), dtype=bool)
    for rows in passes.values():
        back = np.flatnonzero(np.diff(time[rows]) <= 0)
        if len(back) == 1:
            later[rows[back[0] + 1 :]] = True
        elif len(back) and np.array_equal(time[rows[::2]], time[rows[1::2]]):
            later[rows[1::2]] = True  # sorted by the clock, so that each time stands twice
        else:
            message = (
                "occurs twice, as clocks go back, and the rows do not show which is which: "
                f"give {option('repeated_hour', 'first')}, second or skip"
            )
            source.log.add(column.problem(rows[0], message))
    return later
