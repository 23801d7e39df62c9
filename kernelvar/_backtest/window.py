"""Which times a backtest scores, and how users spell them."""

import re
from datetime import UTC, datetime, tzinfo
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from kernelvar._feeder import Feeder
from shared._errors import InputError
from shared._times import parse_time
from shared._types import Flags, Times

Hours = tuple[float, float]

_HOUR = r"(\d\d?)(?::([0-5]\d))?"
_HOURS = re.compile(rf"{_HOUR}-{_HOUR}(Z|[+-](?:0\d|1[0-4]):[0-5]\d)?")


def resolve_time(value: datetime | str, feeder: Feeder) -> datetime:
    """An ISO 8601 date or time in UTC. Without an offset it is in the feeder's time zone."""
    time = parse_time(value, feeder.timezone)
    if not 1970 < time.year < 2200:
        raise InputError(f"{value} is out of range; check the year")
    return time


def parse_hours(text: str) -> tuple[Hours, tzinfo | None]:
    """`11-18`, `9:30-16:00` or `11-18+02:00` as hours of the day, and the offset if it has one."""
    match = _HOURS.fullmatch(text.replace(" ", ""))
    if match is None:
        raise InputError(f"{text!r} is not a range of hours; write it like 11-18 or 9:30-16:00")
    hour, minute, end_hour, end_minute = (int(part or 0) for part in match.groups()[:4])
    zone = datetime.fromisoformat(f"2000-01-01T00:00{match[5]}").tzinfo if match[5] else None
    return (hour + minute / 60, end_hour + end_minute / 60), zone


def within_hours(times: Times, hours: Hours | str, feeder: Feeder) -> Flags:
    """Local times from the first hour up to the second. The range may wrap past midnight."""
    (first, last), zone = parse_hours(hours) if isinstance(hours, str) else (hours, None)
    if not (0 <= first <= 24 and 0 <= last <= 24) or first == last:
        raise InputError(f"hours {first:g}-{last:g} must be two different hours from 0 to 24")
    local = pd.DatetimeIndex(times, tz=UTC).tz_convert(zone or feeder.timezone)
    hour = np.asarray(local.hour + local.minute / 60)
    return (hour >= first) & (hour < last) if first < last else (hour >= first) | (hour < last)


def midnight_before(second: int, feeder: Feeder) -> int:
    """The start of the feeder's day in which `second` lies, both since the epoch."""
    local = datetime.fromtimestamp(second, ZoneInfo(feeder.timezone))
    return int(local.replace(hour=0, minute=0, second=0, fold=0).timestamp())
