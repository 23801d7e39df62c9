"""Dates, times and periods such as `2026-05-14 12:00 to 12:15`, as people write them."""

import re
import unicodedata
from collections.abc import Mapping
from datetime import date
from itertools import islice
from typing import NamedTuple

from kernelvar._readings.limits import EARLIEST_S, LATEST_S

DAY_S = 86_400
_EPOCH_DAY = date(1970, 1, 1).toordinal()
_MONTH_NAMES = """january february march april may june july august september october november
december""".split()  # noqa: SIM905
_MONTHS = {name[:size]: i + 1 for i, name in enumerate(_MONTH_NAMES) for size in (3, 4, 9)}
_DATES = (
    r"(?P<year>\d{4})[-/.\u5e74] ?(?P<month>\d\d?)[-/.\u6708] ?(?P<day>\d\d?)\u65e5?",
    r"(?P<year>(?:19|20)\d\d)(?P<month>\d\d)(?P<day>\d\d)",
    r"(?P<a>\d\d?)[-/.] ?(?P<b>\d\d?)[-/.] ?(?P<c>\d{4}|\d\d)",
    r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?[- /]?(?P<name>[a-z]{3,9})\.?,?[- /]?(?P<year>\d{4}|\d\d)",
    r"(?P<name>[a-z]{3,9})\.?[- /](?P<day>\d\d?)(?:st|nd|rd|th)?,?[- /](?P<year>\d{4})",
    r"(?P<year>\d{4})[- /](?P<name>[a-z]{3,9})[- /](?P<day>\d\d?)",
)
_CLOCK = (
    r"(?P<hour>\d\d?(?=[:.h]| ?[ap]\.?m)|\d\d(?=\d\d))(?:[:.h]?(?P<minute>\d\d))?"
    r"(?:[:.]?(?P<second>\d\d)(?P<fraction>[.,]\d+)?)?(?: ?(?P<half>[ap])\.?m\.?)?"
)
OFFSET = r"(?P<sign>[-+])(?P<hours>\d\d?)(?::?(?P<minutes>\d\d))?"
_ZONE = rf"(?P<zone>z|utc|gmt|[a-z]{{2,4}}t)? ?(?:{OFFSET})?(?:(?<=\d) utc|\[[\w/+-]+\])?"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
_PATTERNS = [
    re.compile(rf"{_WEEKDAY}{day}(?:(?:t|_|:|,? (?:at |- )?|{gap}){_CLOCK} ?{_ZONE})?", re.ASCII)
    for day, gap in zip(_DATES, ("t", "", "t", "t", "t", "t"), strict=True)
]
_COUNT = re.compile(r"\d{5,19}(?:[.,]\d+|e-\d+)?", re.ASCII)
_SERIAL_DAYS = (29_221, 73_051)  # 1980 to 2100, as spreadsheets count
_SERIAL_EPOCH = 25_569
_SEPARATOR = re.compile(
    r" ?(?:->|--|\.\.+|[-/~\u2010-\u2015\u2192]) ?"
    r"| (?:to|until|bis|tot|t/m|till?|do|au?|à|al|hasta) ",
    re.IGNORECASE,
)
_TIME_OF_DAY = re.compile(r"\d\d?[:.h]\d\d(?![.\d]*\d{4})")
_HALF_DAY = re.compile(r"[\d ][ap]\.?m\b", re.IGNORECASE)
_PERIODS_JUDGED = 50


class WrittenTime(NamedTuple):
    """A time as written. Its date's three numbers are in year, month, day order if `settled`."""

    numbers: tuple[int, int, int]
    settled: bool
    clock_s: int
    offset_s: int | None = None
    zone_name: str | None = None  # such as PDT

    def wall_s(self, order: str) -> int | None:
        """What the clock showed, in seconds from 1970, or None if there is no such date."""
        order = "ymd" if self.settled else order
        year, month, day = (self.numbers[order.index(part)] for part in "ymd")
        if year < 100:
            year += 2000 if year < 80 else 1900
        try:
            return (date(year, month, day).toordinal() - _EPOCH_DAY) * DAY_S + self.clock_s
        except ValueError:
            return None


def read_time(text: str) -> WrittenTime | None:
    if len(text) > 80:
        return None
    text = " ".join(unicodedata.normalize("NFKC", text).lower().replace("\u2212", "-").split())
    for pattern in _PATTERNS:
        if match := pattern.fullmatch(text):
            written = _from_match(match)
            # Digits alone that are no date may still be a count of seconds.
            if not text.isdigit() or (written and written.wall_s("ymd") is not None):
                return written
    return _from_count(float(text.replace(",", "."))) if _COUNT.fullmatch(text) else None


def offset_seconds(match: re.Match[str]) -> int:
    """Of a match of `OFFSET`."""
    size = int(match["hours"]) * 3600 + int(match["minutes"] or 0) * 60
    return -size if match["sign"] == "-" else size


def _from_match(match: re.Match[str]) -> WrittenTime | None:
    parts = match.groupdict()
    if "a" in parts:
        numbers = int(parts["a"]), int(parts["b"]), int(parts["c"])
    else:
        month = _MONTHS.get(parts["name"], 0) if "name" in parts else int(parts["month"])
        numbers = int(parts["year"]), month, int(parts["day"])
    hour, minute, second = (int(parts[name] or 0) for name in ("hour", "minute", "second"))
    if parts["half"]:
        if not 1 <= hour <= 12:
            return None
        hour = hour % 12 + (12 if parts["half"] == "p" else 0)
    clock_s = hour * 3600 + minute * 60 + second
    if minute > 59 or second > 59 or clock_s > DAY_S or not ("a" in parts or numbers[1]):
        return None
    if (parts["fraction"] or "")[1:].startswith("999"):  # a spreadsheet's rounding
        clock_s += 1
    zone = parts["zone"]
    offset_s = 0 if zone in ("z", "utc", "gmt") else None
    if parts["sign"]:
        offset_s = offset_seconds(match)
        if abs(offset_s) > 14 * 3600 or int(parts["minutes"] or 0) > 59:
            return None
    name = zone.upper() if zone and offset_s is None else None
    return WrittenTime(numbers, "a" not in parts, clock_s, offset_s, name)


def _from_count(count: float) -> WrittenTime | None:
    """A spreadsheet's days, or seconds to nanoseconds since 1970."""
    if _SERIAL_DAYS[0] <= count < _SERIAL_DAYS[1]:
        return WrittenTime((1970, 1, 1), True, round((count - _SERIAL_EPOCH) * DAY_S))
    for per_second in (1, 1e3, 1e6, 1e9):
        if EARLIEST_S <= count / per_second < LATEST_S:
            return WrittenTime((1970, 1, 1), True, int(count / per_second + 1e-3), 0)
    return None


def read_period(text: str) -> tuple[WrittenTime, WrittenTime] | None:
    """An end that is only a time of day gets the start's date."""
    text = " ".join(unicodedata.normalize("NFKC", text[:170]).split())
    for mark in _SEPARATOR.finditer(text):
        head, tail = text[: mark.start()], text[mark.end() :]
        start = read_time(head)
        if start is None or (_HALF_DAY.search(tail) and not _HALF_DAY.search(head)):
            continue
        end = read_time(tail)
        if end is None and _TIME_OF_DAY.match(tail) and (clock := read_time(f"2000-01-01 {tail}")):
            # Less than an hour back is clocks going back, and more is midnight.
            clock_s = clock.clock_s + DAY_S * (clock.clock_s < start.clock_s - 3600)
            end = clock._replace(numbers=start.numbers, settled=start.settled, clock_s=clock_s)
        if end is not None:
            return _in_zone_of(start, end), _in_zone_of(end, start)
    return None


def _in_zone_of(own: WrittenTime, other: WrittenTime) -> WrittenTime:
    if own.offset_s is None and own.zone_name is None:
        return own._replace(offset_s=other.offset_s, zone_name=other.zone_name)
    return own


def are_periods(times: Mapping[str, WrittenTime | None]) -> bool:
    """Whether a column's cells, here as `read_time` takes them, are periods.

    In 12:00-12:15 the end might be an offset from UTC. But it moves on with the start.
    """
    if None in times.values():
        return True
    behind = (
        (text, s.offset_s) for text, s in times.items() if s and s.offset_s and s.offset_s < 0
    )
    judged = list(islice(behind, _PERIODS_JUDGED))
    ends: dict[int, list[int]] = {}  # by the length that they would give
    for text, offset_s in judged:
        if "T" not in text and (period := read_period(text)):
            ends.setdefault(period[1].clock_s - period[0].clock_s, []).append(offset_s)
    usual = max((own for length, own in ends.items() if 0 < length <= 3600), key=len, default=[])
    is_no_zone = len(set(usual)) > 1 or any(offset_s % 1800 for offset_s in usual)
    return is_no_zone and 2 * len(usual) > len(judged)
