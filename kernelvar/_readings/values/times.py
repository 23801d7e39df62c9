"""From times as written to instants: the order of dates, the zone, and changing clocks."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kernelvar._readings.errors import Problem, option, quoted
from kernelvar._readings.raw_rows import UNREAD_TIME
from kernelvar._readings.source import Source
from kernelvar._readings.table import Seconds
from kernelvar._readings.values.dates import DAY_S, WrittenTime
from kernelvar._readings.values.zones import find_zone, offset_name, offsets_at, zone_for
from shared._types import Flags, Indices

_ORDERS = ("dmy", "mdy", "ymd")


@dataclass(frozen=True, eq=False)
class TimeColumn:
    """Each row's time, as an index into the distinct `texts`."""

    header: str
    texts: Sequence[str]
    written: Sequence[WrittenTime]
    code: Indices
    rows: Seconds
    part: str | None = None  # of a JSON batch

    def problem(self, row: int, message: str) -> Problem:
        text = quoted(self.texts[self.code[row]])
        return Problem(f"{text} {message}", int(self.rows[row]), self.header, part=self.part)


def wall_clock(column: TimeColumn, stated_order: str | None, source: Source) -> Seconds:
    """What the clock showed at each of the column's `texts`."""
    order = stated_order or source.options.date_order or _date_order(column, source)
    walls = [written.wall_s(order) for written in column.written]
    wall = np.array([UNREAD_TIME if each is None else each for each in walls], dtype=np.int64)

    def describe(row: int) -> Problem:
        settled = column.written[column.code[row]].settled
        return column.problem(row, "is no date" + ("" if settled else f" in the order {order}"))

    source.log.add_each((wall == UNREAD_TIME)[column.code], describe)
    return wall


def _date_order(column: TimeColumn, source: Source) -> str:
    dates = {s.numbers: s._replace(clock_s=0) for s in column.written if not s.settled}
    meanings = {order: [written.wall_s(order) for written in dates.values()] for order in _ORDERS}
    fewest = min(days.count(None) for days in meanings.values())
    best, *others = (order for order in _ORDERS if meanings[order].count(None) == fewest)
    rivals = [order for order in others if meanings[order] != meanings[best]]
    if not rivals or fewest:
        return best
    index = next(i for i, s in enumerate(column.written) if s.wall_s(best) != s.wall_s(rivals[0]))
    choices = " or ".join(
        f"{option('date_order', order)} for "
        f"{np.datetime64(column.written[index].wall_s(order), 's').astype('datetime64[D]')}"
        for order in (best, *rivals)
    )
    message = f"does not show which number is the day and which the month: give {choices}"
    problem = column.problem(int(np.argmax(column.code == index)), message)
    raise source.log.refusal(problem.message, problem.row, problem.field)


def instants(
    column: TimeColumn,
    wall: Seconds,
    meter: Indices,
    stated_zone: str | None,
    source: Source,
    blank: Flags | None = None,
) -> Seconds:
    """Each row's seconds since the epoch. Rows that are faulty or skipped get `UNREAD_TIME`.

    A `blank` row has no value, so that it does no harm in the hour that clocks skip.
    """
    offsets = utc_offsets(column, wall, stated_zone, source)
    time = np.where(wall != UNREAD_TIME, wall - offsets[:, 0], UNREAD_TIME)[column.code]
    repeat_s = offsets[:, 0] - offsets[:, 1]
    if (repeat_s < 0).any():
        skipped = (repeat_s < 0)[column.code] & (True if blank is None else ~blank)
        _settle_skips(column, time, skipped, int(offsets[repeat_s.argmin(), 0]), source)
    if (repeat_s > 0).any():
        _settle_repeats(column, time, repeat_s[column.code], meter, source)
    return time


def utc_offsets(
    column: TimeColumn, wall: Seconds, stated_zone: str | None, source: Source
) -> Seconds:
    """For each of the column's `texts`, its offset before and after any change of the clocks."""
    offsets = np.array([[s.offset_s or 0] * 2 for s in column.written], np.int64).reshape(-1, 2)
    is_local = np.array([s.offset_s is None for s in column.written], bool)
    local = np.flatnonzero((wall != UNREAD_TIME) & is_local).tolist()
    if not local:
        return offsets
    name = _zone_name(column, local[0], stated_zone, source)
    zone = find_zone(name, source)
    foreign = np.zeros(len(wall), dtype=bool)
    for index in local:
        found = offsets_at(int(wall[index]), column.written[index].zone_name, zone)
        foreign[index] = not found
        offsets[index] = (found[0], found[-1]) if found else 0
    if foreign.any():
        named = [(int(wall[i]), said) for i in local if (said := column.written[i].zone_name)]
        remedy = f"give the file's zone, as in {option('timezone', zone_for(named))}"
        message = f"names a zone that {name} is not in then: {remedy}"
        source.log.add_each(foreign[column.code], lambda row: column.problem(row, message))
    return offsets


def _settle_skips(
    column: TimeColumn, time: Seconds, skipped: Flags, standard_s: int, source: Source
) -> None:
    """`time` has the skipped hour by the clock before the change, which shifts it forward."""
    choice = source.options.skipped_hour
    if choice is None:
        message = (
            f"does not exist in the file's zone, whose clocks skip it. To take it by the clock "
            f"before the change, give {option('skipped_hour', 'shift')}, or skip to leave it out. "
            f"If the meter keeps standard time all year, give "
            f"{option('timezone', offset_name(standard_s))}"
        )
        source.log.add_each(skipped, lambda row: column.problem(row, message))
    elif count := np.count_nonzero(skipped):
        if choice == "skip":
            time[skipped] = UNREAD_TIME
        done = "left out" if choice == "skip" else "taken by the clock before the change"
        source.notes.append(f"Rows in the hour that clocks skip were {done}: {count:,}.")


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
