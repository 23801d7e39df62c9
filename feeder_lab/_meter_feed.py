"""Sends the simulated meters' readings, and keeps them while the operator is away."""

import logging
from collections import deque
from collections.abc import Iterable

from feeder_lab._errors import LabError, OperatorAwayError
from feeder_lab._operator_client import OperatorClient, Row

_KEPT_ROWS = 200_000
_BATCH_ROWS = 5_000

_log = logging.getLogger(__name__)


class MeterFeed:
    """One thread may add while another sends."""

    def __init__(self, operator: OperatorClient) -> None:
        self._operator = operator
        self._waiting: deque[Row] = deque(maxlen=_KEPT_ROWS)
        self._batch: list[Row] = []
        self._away = False

    def add(self, rows: Iterable[Row]) -> None:
        """Readings of sites, lines and buses alike. Past the bound, the oldest are lost."""
        self._waiting.extend(list(rows))

    def send(self) -> None:
        while self._batch or self._waiting:
            while self._waiting and len(self._batch) < _BATCH_ROWS:
                self._batch.append(self._waiting.popleft())
            try:
                self._operator.post(self._batch)
            except OperatorAwayError as error:
                if not self._away:
                    _log.warning("Keeping readings for later: %s", error)
                self._away = True
                return
            except LabError as error:
                _log.error("%d readings were refused: %s", len(self._batch), error)
            if self._away:
                _log.info("The operator is back.")
            self._batch, self._away = [], False
