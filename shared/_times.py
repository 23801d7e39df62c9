"""Times as people type them into a command or a URL."""

import re
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

from shared._errors import InputError


def parse_time(value: datetime | str, timezone: str, name: str = "") -> datetime:
    """An ISO 8601 date or time, in UTC. Without an offset it is in `timezone`.

    `name` is the option's or parameter's, for the message.
    """
    where, time = f"{name}: " if name else "", value
    try:
        if isinstance(time, str):
            # A plus sign that was not escaped in a URL arrives as a space.
            text = re.sub(r"(:\d\d(?:\.\d+)?) (\d\d(?::?\d\d)?)$", r"\1+\2", time.strip().upper())
            time = datetime.fromisoformat(text)
        if time.utcoffset() is None:
            time = time.replace(tzinfo=ZoneInfo(timezone))
            if time.replace(fold=0).utcoffset() != time.replace(fold=1).utcoffset():
                raise InputError(
                    f"{where}the clocks change at {value} in {timezone}; add the UTC offset"
                )
        return time.astimezone(UTC)
    except (ValueError, OverflowError):
        raise InputError(
            f"{where}{value!r:.60} is not a time; write it in ISO 8601, like 2023-06-23, "
            "2023-06-23T11:00 or 2023-06-23T11:00-07:00"
        ) from None
