"""The file of `--bookmark`: how far simulated time had got, so that no restart turns it back."""

from datetime import datetime
from pathlib import Path
from typing import Literal

from pydantic import AwareDatetime, BaseModel, ValidationError

from feeder_lab._errors import LabError
from feeder_lab._scenario import MINUTE, floor_time
from shared._files import write_atomically


class _SavedTime(BaseModel):
    format_version: Literal[1] = 1
    time: AwareDatetime
    feeder: str | None = None


def read_saved_time(path: Path, feeder: str) -> datetime | None:
    """The minute after the one that was noted, which may have been begun."""
    try:
        saved = _SavedTime.model_validate_json(path.read_bytes())
    except FileNotFoundError:
        return None
    except ValidationError:
        raise LabError(
            f"{path} is not a bookmark, or is that of a newer version; upgrade, or delete it"
        ) from None
    if saved.feeder not in (None, feeder):
        raise LabError(f"{path} is the bookmark of feeder {saved.feeder!r}; {start_afresh(path)}")
    return floor_time(saved.time, MINUTE) + MINUTE


def start_afresh(path: Path) -> str:
    return f"to start afresh, delete {path} (under Compose: `docker compose down --volumes`)"


def write_saved_time(path: Path, feeder: str, time: datetime) -> None:
    write_atomically(path, _SavedTime(time=time, feeder=feeder).model_dump_json(), durable=False)
