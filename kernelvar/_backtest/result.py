"""A finished backtest, as the public interface shows it."""

from typing import Any

import pandas as pd

from kernelvar._backtest.record import BacktestRecord, Score
from kernelvar._feeder import Feeder


class Backtest:
    """What `backtest` returns: `scores` by controller, `notes` to the user, and the setpoints."""

    feeder: Feeder
    scores: dict[str, Score]
    notes: tuple[str, ...]

    def __init__(self, _record: BacktestRecord) -> None:
        self._record = _record
        self.feeder, self.scores, self.notes = _record.feeder, _record.scores, _record.notes

    def summary(self) -> dict[str, Any]:
        """The scores and settings as plain JSON values."""
        return self._record.summary()

    def setpoints(self) -> pd.DataFrame:
        """Columns `time`, `controller`, `site` and `q_kvar`, after each scored time's last tick."""
        return self._record.setpoints()
