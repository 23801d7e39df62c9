"""The file through which a health check sees that ticks happen."""

import hashlib
import tempfile
from pathlib import Path
from typing import Literal

from pydantic import AwareDatetime, BaseModel, ValidationError

from inverter_agent._settings import IdentitySettings
from shared._clock import SystemClock
from shared._errors import KernelvarError
from shared._files import write_atomically
from shared._messages import Telemetry


class Status(BaseModel):
    format_version: Literal[1] = 1
    written_at: AwareDatetime  # by the machine's clock, which is what a health check has
    stale_after_s: float
    telemetry: Telemetry
    problems: dict[str, str]


def status_path(settings: IdentitySettings) -> Path:
    """By default not beside the cache: a write at every tick would wear out flash."""
    key = hashlib.sha256(f"{settings.feeder}/{settings.site}".encode()).hexdigest()[:16]
    return settings.status_file or Path(tempfile.gettempdir(), f"kernelvar-agent-{key}.json")


def write_status(path: Path, tick: Telemetry, problems: dict[str, str], period_s: float) -> None:
    status = Status(
        written_at=SystemClock().now(),
        stale_after_s=max(60.0, 3 * period_s),
        telemetry=tick,
        problems=problems,
    )
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.is_symlink():  # in a folder that all share, anyone could have put it there
        path.unlink()
    write_atomically(path, status.model_dump_json(), durable=False, mode=0o600)


def read_status(path: Path) -> Status:
    """The last tick, or an error if the agent is not ticking."""
    try:
        status = Status.model_validate_json(path.read_bytes())
    except FileNotFoundError:
        raise KernelvarError(f"No agent is running: there is no {path}") from None
    except ValidationError:
        raise KernelvarError(f"{path} is not a status file of this agent's version") from None
    age_s = (SystemClock().now() - status.written_at).total_seconds()
    if age_s > status.stale_after_s:
        raise KernelvarError(f"The agent's last tick was {age_s:.0f} s ago")
    return status
