"""Whether an inverter follows its setpoints. The agent and the operator judge alike."""

from shared._messages import Telemetry

NOT_FOLLOWING = (
    "the inverter takes setpoints and does not follow them: check that it allows outside control"
)
ENOUGH_TICKS = 5  # of 30 s, to find either way
_TOLERANCE_OF_RATING = 0.05
_TOLERANCE_OF_SETPOINT = 0.2


def followed(setpoint_kvar: float, reachable_kvar: float, q_kvar: float, kva: float) -> bool | None:
    """|q - setpoint| <= max(0.05 kva, 0.2 |reachable|), for the setpoint as given or as reachable.

    None if it shows nothing: an inverter that ignores us gives no vars either.
    `reachable_kvar` is the setpoint within the limits that held when `q_kvar` was measured.
    """
    least = _TOLERANCE_OF_RATING * kva
    tolerance = max(least, _TOLERANCE_OF_SETPOINT * abs(reachable_kvar))
    if min(abs(q_kvar - reachable_kvar), abs(q_kvar - setpoint_kvar)) > tolerance:
        return False
    return True if min(abs(q_kvar), abs(reachable_kvar)) > least else None


def tick_followed(setpoint_kvar: float | None, tick: Telemetry, kva: float) -> bool | None:
    """A tick measures the outcome of the setpoint before it, within its own limits."""
    if setpoint_kvar is None or tick.q_kvar is None:
        return None
    lowest = -kva if tick.q_min_kvar is None else tick.q_min_kvar
    highest = kva if tick.q_max_kvar is None else tick.q_max_kvar
    return followed(setpoint_kvar, min(max(setpoint_kvar, lowest), highest), tick.q_kvar, kva)


class FollowingWatch:
    def __init__(self) -> None:
        self._missed_ticks = 0.0
        self.following: bool | None = None  # None until a setpoint has shown it

    def take(self, has_followed: bool | None, pace: float) -> None:
        """`pace` is the tick's length over 30 s, up to 1: a device gets its time to answer."""
        if has_followed is False:
            self._missed_ticks = min(self._missed_ticks + pace, ENOUGH_TICKS)
        elif has_followed or self.following is not False:
            self._missed_ticks = max(self._missed_ticks - pace, 0.0)
        if self._missed_ticks == ENOUGH_TICKS:
            self.following = False
        elif has_followed and not self._missed_ticks:
            self.following = True
