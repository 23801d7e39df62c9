"""Rows that wait for the operator, within a bound."""

import json
import threading
from collections import deque
from collections.abc import Callable, Sequence
from datetime import datetime, timedelta
from itertools import islice
from typing import NamedTuple

from pydantic import BaseModel

from inverter_agent._operator.client import OperatorError
from inverter_agent._operator.spool import Spool

_BATCH_ROWS = 500
NEVER_ACCEPTED = (400, 413, 422)
# Less is drift, for which a row that is sent twice must not get two dates.
_MISDATED = timedelta(seconds=5)


class _Row(NamedTuple):
    document: bytes
    correction: timedelta | None  # of the clock, when the row was dated. None: an earlier run's

    def dated(self, correction: timedelta) -> bytes:
        if self.correction is None or abs(correction - self.correction) < _MISDATED:
            return self.document
        fields = json.loads(self.document)
        time = datetime.fromisoformat(fields["time"]) + (correction - self.correction)
        return json.dumps(fields | {"time": time.isoformat()}).encode()


class Outbox:
    """When it is full, the oldest rows go."""

    def __init__(
        self, send: Callable[[Sequence[bytes]], None], capacity: int, spool: Spool | None = None
    ) -> None:
        self._send = send
        self._spool = spool
        self._rows = deque((_Row(row, None) for row in (spool.load() if spool else ())), capacity)
        self._unspooled = 0  # of the newest rows
        self._lock = threading.Lock()
        self._batch_rows = _BATCH_ROWS

    def __len__(self) -> int:
        return len(self._rows)

    def add(self, message: BaseModel, correction: timedelta) -> None:
        row = _Row(message.model_dump_json(exclude_none=True).encode(), correction)
        with self._lock:
            self._rows.append(row)
            self._unspooled += 1

    def spool(self, correction: timedelta) -> None:
        """Put on disk the rows that are not there yet."""
        with self._lock:
            if self._spool is None or not (new := min(self._unspooled, len(self._rows))):
                return
            if self._spool.rows > 2 * len(self._rows):  # most have been sent or pushed out
                self._spool.clear()
            first = len(self._rows) - new if self._spool.rows else 0
            self._spool.append([row.dated(correction) for row in islice(self._rows, first, None)])
            self._unspooled = 0

    def peek(self, correction: timedelta) -> tuple[list[bytes], Callable[[], None]]:
        """The oldest rows, and what to call once the operator has them."""
        with self._lock:
            batch = list(islice(self._rows, self._batch_rows))
        return [row.dated(correction) for row in batch], lambda: self._forget(batch)

    def send_batch(self, correction: timedelta) -> None:
        """Send the oldest rows. They stay until the operator has them, or will never take them."""
        batch, forget = self.peek(correction)
        try:
            self._send(batch)
        except OperatorError as error:
            if error.status not in NEVER_ACCEPTED:
                raise
            if len(batch) > 1:  # close in on the bad row, and keep the good ones
                self._batch_rows = len(batch) // 2
                return
            forget()
            raise
        forget()
        self._batch_rows = min(_BATCH_ROWS, 2 * self._batch_rows)

    def _forget(self, batch: list[_Row]) -> None:
        with self._lock:
            for row in batch:
                if self._rows and self._rows[0] is row:  # else the bound has pushed it out
                    self._rows.popleft()
            if self._spool and not self._rows:
                self._spool.clear()
