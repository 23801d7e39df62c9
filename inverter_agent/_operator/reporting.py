"""How finely a tick is reported, and whether it may wait for its batch."""

import math

from shared._messages import SENSOR_ERROR_PU, Telemetry

_BURST = 4  # changes that are reported at once, before flapping ones wait for their batch
_REFILL_S = 1800.0  # for one more


def rounded(tick: Telemetry, kva: float) -> Telemetry:
    """Powers to four digits of the rating. A sensor's noise beyond that would not compress."""
    decimals = 3 - math.floor(math.log10(kva or 1.0))
    by_unit = {"kw": decimals, "kvar": decimals, "pu": 4, "share": 3}
    changes = {
        name: round(value, by_unit[name.rpartition("_")[2]]) + 0.0
        for name, value in tick
        if isinstance(value, float)
    }
    return tick.model_copy(update=changes)


class _Changes:
    """A token bucket, held as the time at which it will be full again."""

    def __init__(self) -> None:
        self._state: object = None
        self._full_at_s = -math.inf

    def is_urgent(self, state: object, at_s: float) -> bool:
        before, self._state = self._state, state
        if before in (None, state) or self._full_at_s - at_s > (_BURST - 1) * _REFILL_S:
            return False
        self._full_at_s = max(self._full_at_s, at_s) + _REFILL_S
        return True


class ChangeWatch:
    """Modes and alerts are counted apart, so that a flapping alert hides no change of mode."""

    def __init__(self) -> None:
        self._modes, self._alerts = _Changes(), _Changes()

    def is_urgent(self, tick: Telemetry, band_pu: tuple[float, float] | None, at_s: float) -> bool:
        low_pu, high_pu = band_pu or (-math.inf, math.inf)
        phases = [pu for pu in (tick.lowest_phase_pu, tick.highest_phase_pu) if pu is not None]
        alerts = (
            tick.voltage_pu is None,
            any(max(low_pu - pu, pu - high_pu) > SENSOR_ERROR_PU for pu in phases),
            tick.guard is not None,
            tick.following is False,
            (tick.feedback_share or 1) < 1,
        )
        mode = tick.mode, tick.curve, tick.setpoint_kvar is None
        return self._modes.is_urgent(mode, at_s) | self._alerts.is_urgent(alerts, at_s)
