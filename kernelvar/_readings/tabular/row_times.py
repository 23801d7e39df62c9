"""When each row of a table starts, and how long it lasts."""

import numpy as np

from kernelvar._readings.errors import Problem
from kernelvar._readings.limits import LONGEST_INTERVAL_S
from kernelvar._readings.raw_rows import UNREAD_TIME
from kernelvar._readings.source import Source
from kernelvar._readings.table import Seconds
from kernelvar._readings.tabular import headers
from kernelvar._readings.tabular.body import Body
from kernelvar._readings.tabular.layout import Layout
from kernelvar._readings.tabular.mapping import given_interval_s
from kernelvar._readings.values.dates import DAY_S
from kernelvar._readings.values.times import instants, utc_offsets, wall_clock
from shared._types import Flags, Floats


def row_times(
    body: Body, blank: Flags, layout: Layout, source: Source
) -> tuple[Seconds, Seconds, str | None]:
    """Each row's time and interval (0 if unknown), and which end of it the time marks if known."""
    caption = layout.time_caption()
    role = "time" if "time" in body.times else "end"
    column = body.times[role]
    said = f"{caption} {column.header}"
    wall = wall_clock(column, headers.stated_order(said), source)
    time = instants(column, wall, body.meters(body.texts), headers.stated_zone(said), source, blank)
    if len(body.times) == 2:
        return *_to_end(time, wall[column.code], body, layout, source), "start"
    stamp = source.options.stamp or layout.export.stamp
    interval = np.full(len(time), given_interval_s(source) or layout.export.interval_s or 0)
    for name, unit_s in headers.INTERVAL_ROLES.items():
        if name in layout.roles:
            seconds = np.nan_to_num(body.values[layout.roles[name]]) * unit_s
            interval = _stated_intervals(
                seconds, interval, body, layout.name(layout.roles[name]), source
            )
    if role == "end":
        return time, interval, stamp or "end"
    says_start = {"start", "starting", "beginning"} & set(headers.words(caption))
    is_energy = any(measure.is_energy for measure in layout.measures.values())
    return time, interval, stamp or ("start" if says_start and is_energy else None)


def _to_end(
    start: Seconds, start_wall: Seconds, body: Body, layout: Layout, source: Source
) -> tuple[Seconds, Seconds]:
    """Starts and intervals. Where clocks change, an end is the first such time after its start."""
    column = body.times["end"]
    said = f"{layout.time_caption()} {column.header}"
    wall = wall_clock(column, headers.stated_order(said), source)
    offsets = utc_offsets(column, wall, headers.stated_zone(said), source)[column.code]
    wall = wall[column.code]
    unread = (start == UNREAD_TIME) | (wall == UNREAD_TIME)
    shorter, longer = wall - start - offsets.max(axis=1), wall - start - offsets.min(axis=1)
    interval: Seconds = np.asarray(np.where(shorter > 0, shorter, longer))
    by_clock = wall - start_wall
    if "date" in layout.roles and "end-date" not in layout.roles:
        interval = np.where(interval < 0, by_clock + DAY_S, interval)  # it ends after midnight
    # Some meters write the end by the clock that the start was on, although it has gone back.
    is_late = (by_clock < 3600) | ((by_clock == 3600) & np.isin(start + by_clock, start))
    interval = np.where((by_clock > 0) & is_late, np.minimum(interval, by_clock), interval)
    # 00:00 to 00:14, or to 00:14:59, is a quarter of an hour.
    if not np.isin((start + interval)[~unread], start).any():
        interval[interval % 60 == 59] += 1
        interval[interval % 300 == 240] += 60
    source.log.add_each(
        ~unread & (interval <= 0), lambda row: column.problem(row, "is not after the start")
    )
    unread |= interval <= 0
    return np.where(unread, UNREAD_TIME, start), np.where(unread, 0, interval)


def _stated_intervals(
    seconds: Floats, default: Seconds, body: Body, header: str, source: Source
) -> Seconds:
    bad = (seconds != np.round(seconds)) | (seconds < 0) | (seconds > LONGEST_INTERVAL_S)
    message = "is not a whole number of seconds from 0 to a day"
    source.log.add_each(
        bad, lambda i: Problem(f"{seconds[i]:g} {message}", int(body.rows[i]), header)
    )
    return np.where(bad | (seconds == 0), default, seconds).astype(np.int64)
