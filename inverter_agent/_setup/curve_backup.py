"""An inverter's volt-var settings from before its first installed curve."""

import hashlib
from pathlib import Path
from typing import Literal

from pydantic import AwareDatetime, BaseModel, ValidationError

from inverter_agent._drivers.sunspec import VoltVarState
from inverter_agent._settings import state_folder
from shared._clock import SystemClock
from shared._errors import KernelvarError
from shared._files import write_atomically


class Saved(BaseModel):
    format_version: Literal[1]
    inverter: str
    site: str
    time: AwareDatetime
    state: VoltVarState


class Backup:
    """By default named for the `inverter` itself, whose address may change over the weeks."""

    def __init__(self, inverter: str, path: Path | None) -> None:
        self._inverter = inverter
        key = hashlib.sha256(inverter.encode()).hexdigest()[:16]
        self.path = path or state_folder() / f"{key}.curve.json"

    def read(self) -> Saved | None:
        try:
            saved = Saved.model_validate_json(self.path.read_bytes())
        except FileNotFoundError:
            return None
        except ValidationError:
            raise KernelvarError(
                f"{self.path} is damaged, or is no backup of a curve by this version. "
                "Move it away, or give another --backup-file"
            ) from None
        if saved.inverter != self._inverter:
            raise KernelvarError(
                f"{self.path} is the backup of {saved.inverter}, and this is {self._inverter}"
            )
        return saved

    def write(self, site: str, state: VoltVarState) -> None:
        """Returns once it is on disk."""
        now = SystemClock().now()
        saved = Saved(format_version=1, inverter=self._inverter, site=site, time=now, state=state)
        self.path.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(self.path, saved.model_dump_json(indent=2) + "\n")
