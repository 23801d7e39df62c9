"""Unsent rows on disk, so that they outlast a crash or a restart.

It is only appended to, which spares flash. A line that a power cut has torn is passed over.
"""

import json
import os
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime
from functools import partial

from inverter_agent._alerts import Alerts
from inverter_agent._settings import AgentSettings

_PRIVATE = partial(os.open, mode=0o600)


class Spool:
    def __init__(self, settings: AgentSettings, kind: str, alerts: Alerts) -> None:
        self._path = settings.cache_path.with_name(f"{settings.cache_path.name}.{kind}")
        owner = {"format_version": 1, "feeder": settings.feeder, "site": settings.site}
        self._heading = json.dumps(owner).encode()
        self._alerts, self._topic = alerts, f"unsent {kind}"
        self.rows = 0

    def load(self) -> list[bytes]:
        """None of another inverter's."""
        try:
            heading, *lines = self._path.read_bytes().split(b"\n")
        except OSError:
            return []
        rows = list(filter(_is_whole, lines)) if heading == self._heading else []
        self.rows = len(rows)
        return rows

    def append(self, rows: Sequence[bytes]) -> None:
        """Without room the rows still wait in memory."""
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            with open(self._path, "ab" if self.rows else "wb", opener=_PRIVATE) as file:
                file.write(b"\n".join([b"" if self.rows else self._heading, *rows]))
        except OSError as error:
            self._alerts.report(self._topic, f"cannot write {self._path}: {error.strerror}")
        else:
            self._alerts.report(self._topic, None)
            self.rows += len(rows)

    def clear(self) -> None:
        if self.rows:
            with suppress(OSError):  # rows that are sent twice do no harm
                self._path.unlink()
        self.rows = 0


def _is_whole(line: bytes) -> bool:
    try:
        datetime.fromisoformat(json.loads(line)["time"])
    except (ValueError, LookupError, TypeError, RecursionError):
        return False
    return True
