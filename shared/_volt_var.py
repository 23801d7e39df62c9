"""The volt-var fallback: quick on a stiff feeder, and damped so that it settles on a weak one."""

from statistics import median

from shared._inverter import volt_var_kvar

_MAX_GAIN = 0.7  # two ticks cover 90 % of a step
_MIN_GAIN = 0.005
_FAR_SHARE = 0.02  # of the rating
_LARGE_SHARE = 0.08
_SUSTAINED = 0.6  # of the swing before
_SWINGS = 3  # in a row, that are our own doing and not the weather's
_REST_TICKS = 3
_DOUBLING_TICKS = 60


def agreed_kvar(in_force_kvar: float, voltage_pu: float, kva: float) -> float:
    """After a stop the rule may be the trouble: keep only the vars that the curve wants too."""
    return median((0.0, in_force_kvar, float(volt_var_kvar(voltage_pu, kva))))


class DampedVoltVar:
    """Each tick moves a share of the way to the curve.

    All inverters answer the same voltage, so together they overshoot unless that share is under
    1 / (1 + the feeder's loop gain). No agent knows that gain. Each takes the share that would have
    made its last move exact: share e0 / (e0 - e1), for the errors e0 before that move and e1 after.
    A late inverter misleads this estimate, so swings that do not die down halve a ceiling on it.
    """

    def __init__(self, start_kvar: float) -> None:
        self._q_kvar = start_kvar
        self._gain = self._ceiling = _MAX_GAIN
        self._error = self._peak = self._last_peak = self._near_ticks = 0.0
        self._swings = 0

    def step(
        self, voltage_pu: float, kva: float, lowest: float, highest: float, pace: float = 1.0
    ) -> float:
        """`pace` is the tick's length over 30 s, up to 1."""
        target = min(max(float(volt_var_kvar(voltage_pu, kva)), lowest), highest)
        self._q_kvar = min(max(self._q_kvar, lowest), highest)
        before, error = self._error, (target - self._q_kvar) / (kva or 1.0)
        if error * before < 0:
            self._gain *= before / (before - error)
        elif min(abs(error), abs(before)) > _FAR_SHARE:
            self._gain /= max(1 - error / before, _MIN_GAIN) ** pace
        self._watch_swings(error, pace)
        self._gain, self._error = max(min(self._gain, self._ceiling), _MIN_GAIN), error
        self._q_kvar += self._gain * (target - self._q_kvar)
        return self._q_kvar

    def _watch_swings(self, error: float, pace: float) -> None:
        self._ceiling = min(self._ceiling * 2 ** (pace / _DOUBLING_TICKS), _MAX_GAIN)
        self._near_ticks = self._near_ticks + pace if abs(error) <= _FAR_SHARE else 0.0
        if self._near_ticks >= _REST_TICKS:
            self._swings = 0
        if self._near_ticks:
            return
        if error * self._peak < 0:
            is_large = abs(self._peak) >= max(_LARGE_SHARE, _SUSTAINED * abs(self._last_peak))
            self._swings = self._swings + 1 if is_large else 0
            self._last_peak, self._peak = self._peak, 0.0
            if self._swings >= _SWINGS:
                self._ceiling, self._swings = max(self._ceiling / 2, _MIN_GAIN), _SWINGS - 1
        self._peak = max(self._peak, error, key=abs)
