"""Times and messages as the pages show them."""

from datetime import datetime, timedelta
from zoneinfo import ZoneInfo


def duration(span: timedelta) -> str:
    seconds = max(0, int(span.total_seconds()))
    for unit, size in (("days", 86_400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds // size:,} {unit}"
    return f"{seconds} s"


def ago(time: datetime | None, now: datetime) -> str:
    return "never" if time is None else f"{duration(now - time)} ago"


def local_time(time: datetime, zone: str, form: str = "%d %b %H:%M") -> str:
    return time.astimezone(ZoneInfo(zone)).strftime(form)


def sentence(message: str) -> str:
    """Errors are written to follow a colon; a page gives them a line of their own."""
    first = message[:1] if "_" in message.partition(" ")[0] else message[:1].upper()  # load_kw
    return f"{first}{message[1:].removesuffix('.')}." if message else ""
