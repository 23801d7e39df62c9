"""Times as people type them into a URL or a command."""

import re
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

from shared._errors import InputError


def parse_time(text: str | None, name: str, timezone: str) -> datetime | None:
    if not text:
        return None
    # A plus sign that was not escaped in a URL arrives as a space.
    repaired = re.sub(r"(:\d\d(?:\.\d+)?) (\d\d(?::?\d\d)?)$", r"\1+\2", text.strip().upper())
    try:
        time = datetime.fromisoformat(repaired)
        return (time if time.tzinfo else time.replace(tzinfo=ZoneInfo(timezone))).astimezone(UTC)
    except (ValueError, OverflowError):
        raise InputError(f"{name}: give an ISO 8601 time, such as 2026-06-21T12:00:00Z") from None
