"""Where simulated time had got to, so that a restart does not turn the operator's clock back."""

from datetime import datetime
from pathlib import Path
from typing import Literal

from pydantic import AwareDatetime, BaseModel, ValidationError

from feeder_lab._errors import LabError
from feeder_lab._scenario import MINUTE, floor_time


class _Bookmark(BaseModel):
    format_version: Literal[1] = 1
    time: AwareDatetime


def read_bookmark(path: Path) -> datetime | None:
    """The minute after the one that was noted, which may have been begun."""
    try:
        return floor_time(_Bookmark.model_validate_json(path.read_bytes()).time, MINUTE) + MINUTE
    except FileNotFoundError:
        return None
    except ValidationError:
        raise LabError(
            f"{path} is not a bookmark, or is that of a newer version; upgrade, or delete it"
        ) from None


def write_bookmark(path: Path, time: datetime) -> None:
    draft = path.with_name(f".{path.name}.tmp")
    draft.write_text(_Bookmark(time=time).model_dump_json())
    draft.replace(path)
