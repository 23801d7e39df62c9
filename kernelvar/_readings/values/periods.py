"""A start and an end in one cell, such as `2026-05-14 12:00 to 12:15`."""

import re
import unicodedata
from collections.abc import Mapping
from itertools import islice

from kernelvar._readings.values.dates import DAY_S, WrittenTime, read_time

_SEPARATOR = re.compile(
    r" ?(?:->|--|\.\.+|[-/~\u2010-\u2015\u2192]) ?"
    r"| (?:to|until|bis|tot|t/m|till?|do|au?|à|al|hasta) ",
    re.IGNORECASE,
)
_CLOCK = re.compile(r"\d\d?[:.h]\d\d(?![.\d]*\d{4})")
_HALF_DAY = re.compile(r"[\d ][ap]\.?m\b", re.IGNORECASE)
_JUDGED = 50


def read_period(text: str) -> tuple[WrittenTime, WrittenTime] | None:
    """An end that is only a time of day gets the start's date."""
    text = " ".join(unicodedata.normalize("NFKC", text[:170]).split())
    for mark in _SEPARATOR.finditer(text):
        head, tail = text[: mark.start()], text[mark.end() :]
        start = read_time(head)
        if start is None or (_HALF_DAY.search(tail) and not _HALF_DAY.search(head)):
            continue
        end = read_time(tail)
        if end is None and _CLOCK.match(tail) and (clock := read_time(f"2000-01-01 {tail}")):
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
    judged = list(islice(behind, _JUDGED))
    ends: dict[int, list[int]] = {}  # by the length that they would give
    for text, offset_s in judged:
        if "T" not in text and (period := read_period(text)):
            ends.setdefault(period[1].clock_s - period[0].clock_s, []).append(offset_s)
    usual = max((own for length, own in ends.items() if 0 < length <= 3600), key=len, default=[])
    is_no_zone = len(set(usual)) > 1 or any(offset_s % 1800 for offset_s in usual)
    return is_no_zone and 2 * len(usual) > len(judged)
