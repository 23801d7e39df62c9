"""Ways in which devices depart from the standards, as their users report them."""

import math
import time
from enum import StrEnum

_DEAF_S = 1.0
_GAP_S = 0.05
_BUSY_EVERY = 4


class Quirk(StrEnum):
    DEAF_AT_CONNECT = "deaf-at-connect"
    NEEDS_GAP = "needs-gap"
    BUSY = "busy"
    NO_FUNCTION_6 = "no-function-6"
    SWAPPED_FLOATS = "swapped-floats"
    TWO_METERS = "two-meters"
    LAPSING = "lapsing"
    NEEDS_COMMIT = "needs-commit"
    POWER_FACTOR = "power-factor"


class Reception:
    """Which requests one port takes. In real time, as its clients' timeouts are."""

    def __init__(self, quirk: Quirk | None) -> None:
        self._quirk = quirk
        self._deaf_until = -math.inf
        self._requests = 0

    def connected(self, is_up: bool) -> None:
        if is_up and self._quirk is Quirk.DEAF_AT_CONNECT:
            self._deaf_until = time.monotonic() + _DEAF_S

    def hears(self, function: int) -> bool:
        now = time.monotonic()
        if now < self._deaf_until or (self._quirk is Quirk.NO_FUNCTION_6 and function == 6):
            return False
        if self._quirk is Quirk.NEEDS_GAP:
            self._deaf_until = now + _GAP_S
        self._requests += 1
        return True

    @property
    def is_busy(self) -> bool:
        return self._quirk is Quirk.BUSY and self._requests % _BUSY_EVERY == 0
