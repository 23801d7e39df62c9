"""Tells a frozen voltage sensor from a coarse one on a quiet feeder."""

import math

_COARSEST_PU = 0.01  # whole volts at 120 V, and a little more
_LEAST_S = 180.0  # some devices renew a reading only once a minute
_STIFF_PU = 0.002  # what a whole rating of power moves the voltage by on a stiff feeder
# In ratings. Jitter under a stride is no travel, and no single swing is longer than the most.
_STRIDE, _LEAST_TRAVEL, _MOST_TRAVEL = 0.05, 0.1, 2.0


class FrozenVoltageWatch:
    """A reading is frozen if it stays exactly the same while the inverter's power travels far.

    How far depends on the sensor's resolution, which is the smallest step that it has shown.
    """

    def __init__(self) -> None:
        self.resolution_pu = _COARSEST_PU
        self._voltage_pu = math.inf
        self._power = 0j
        self._since_s = self._travel = 0.0

    def is_frozen(self, voltage_pu: float, power: complex, at_s: float) -> bool:
        """`power` is p + jq as a share of the rating."""
        if voltage_pu != self._voltage_pu:
            self.resolution_pu = min(self.resolution_pu, abs(voltage_pu - self._voltage_pu))
            self._voltage_pu, self._power, self._since_s, self._travel = voltage_pu, power, at_s, 0
            return False
        if (stride := abs(power - self._power)) >= _STRIDE:
            self._power, self._travel = power, self._travel + stride
        enough = min(max(self.resolution_pu / _STIFF_PU, _LEAST_TRAVEL), _MOST_TRAVEL)
        return self._travel > enough and at_s - self._since_s >= _LEAST_S
