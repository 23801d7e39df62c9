"""The volt-var fallback, damped so that a whole feeder can run it at once."""

from shared._inverter import volt_var_kvar

_MAX_GAIN = 0.3
_MIN_GAIN = 0.005
_GAIN_RECOVERY = 1.2
_FAR_SHARE = 0.02  # of the rating


class DampedVoltVar:
    """Each tick moves a share of the way to the curve.

    All inverters answer the same voltage, so together they overshoot unless that share is under
    2 / (1 + the feeder's loop gain). No agent knows that gain. Each halves its share whenever it
    overshoots, and raises it again only while the curve stays far off on the same side.
    """

    def __init__(self, start_kvar: float) -> None:
        self._q_kvar = start_kvar
        self._gain = _MAX_GAIN
        self._error_kvar = 0.0

    def step(self, voltage_pu: float, kva: float, lowest: float, highest: float) -> float:
        target = min(max(float(volt_var_kvar(voltage_pu, kva)), lowest), highest)
        self._q_kvar = min(max(self._q_kvar, lowest), highest)
        error = target - self._q_kvar
        if error * self._error_kvar < 0:
            self._gain = max(_MIN_GAIN, self._gain / 2)
        elif abs(error) > max(_FAR_SHARE * kva, 0.8 * abs(self._error_kvar)):
            self._gain = min(_MAX_GAIN, self._gain * _GAIN_RECOVERY)
        self._error_kvar = error
        self._q_kvar += self._gain * error
        return self._q_kvar
