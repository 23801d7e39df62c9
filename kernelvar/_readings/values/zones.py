"""Time zones by name, offset and abbreviation."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import cache
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from kernelvar._readings.errors import quoted
from kernelvar._readings.source import Source
from kernelvar._readings.values.dates import OFFSET, offset_seconds

_FIXED_ZONE = re.compile(rf"(?:utc|gmt|z)?\s*(?:{OFFSET})?", re.IGNORECASE)
_WALL_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
# One for each of the abbreviations that meters write.
_USUAL_ZONES = """America/New_York America/Chicago America/Denver America/Los_Angeles
America/Anchorage America/Halifax Pacific/Honolulu Europe/London Europe/Lisbon Europe/Berlin
Europe/Helsinki Africa/Johannesburg Asia/Kolkata Asia/Tokyo Australia/Sydney Australia/Adelaide
Australia/Perth Pacific/Auckland""".split()  # noqa: SIM905


def find_zone(name: str, source: Source) -> tzinfo:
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


def offsets_at(wall_s: int, abbreviation: str | None, zone: tzinfo) -> list[int]:
    """The zone's offsets at this time by the clock, before and after any change.

    With an `abbreviation` such as PDT, only those that go by it.
    """
    shown = _WALL_EPOCH + timedelta(seconds=min(max(wall_s, 0), 2**33))
    moments = [shown.replace(tzinfo=zone, fold=fold) for fold in (0, 1)]
    if abbreviation and isinstance(zone, timezone):
        return [own for own in map(_offset_s, moments) if own == _abbreviations().get(abbreviation)]
    return [_offset_s(moment) for moment in moments if abbreviation in (None, moment.tzname())]


def zone_for(times: Sequence[tuple[int, str]]) -> str:
    """A zone in which these times by the clock have their abbreviations, or else a placeholder."""
    for name in _USUAL_ZONES:
        if all(offsets_at(wall_s, said, ZoneInfo(name)) for wall_s, said in times):
            return name
    offset_s, *others = {_abbreviations().get(said) for _, said in times}
    return "ZONE" if offset_s is None or others else offset_name(offset_s)


def offset_name(offset_s: int) -> str:
    return str(timezone(timedelta(seconds=offset_s)))


def _offset_s(moment: datetime) -> int:
    return int((moment.utcoffset() or timedelta()).total_seconds())


@cache
def _abbreviations() -> dict[str | None, int]:
    zones = map(ZoneInfo, _USUAL_ZONES)
    moments = (datetime(2025, month, 1, tzinfo=zone) for zone in zones for month in (1, 7))
    return {moment.tzname(): _offset_s(moment) for moment in moments}
