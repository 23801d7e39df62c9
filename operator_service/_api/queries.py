"""Parameters that several routes take, and links to the next page."""

from datetime import datetime
from typing import Annotated
from urllib.parse import quote, urlencode

from fastapi import Path, Query, Request

from operator_service._api.limits import PAGE_ROWS
from operator_service._store.schema import MAX_ID
from shared._errors import InputError
from shared._times import parse_time

_TIME = "ISO 8601. Without an offset, it is in the feeder's time zone."

Id = Annotated[int, Path(ge=1, le=MAX_ID)]
Limit = Annotated[int, Query(ge=1, le=PAGE_ROWS)]
ShortLimit = Annotated[int, Query(ge=1, le=1000)]
IdCursor = Annotated[int | None, Query(ge=0, le=MAX_ID, description="Set by `next`.")]
Cursor = Annotated[str | None, Query(max_length=1000, description="Set by `next`.")]
From = Annotated[str | None, Query(alias="from", description=_TIME)]
To = Annotated[str | None, Query(description=f"Exclusive. {_TIME}")]


def parse_span(
    start: str | None, end: str | None, timezone: str
) -> tuple[datetime | None, datetime | None]:
    first = parse_time(start, timezone, "from") if start else None
    last = parse_time(end, timezone, "to") if end else None
    if first and last and last < first:
        raise InputError("to: must not be before `from`")
    return first, last


def bad_cursor() -> InputError:
    return InputError("after: follow the `next` link of the page before, as it is")


def next_page(request: Request, **position: object) -> str:
    """This request's path and query, from `position` on."""
    return f"{quote(request.scope['path'])}?{urlencode({**request.query_params, **position})}"
