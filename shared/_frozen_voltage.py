"""Tells a frozen voltage sensor from a coarse one on a quiet feeder."""

import math

_COARSEST_PU = 0.01  # whole volts at 120 V, and a little more
_LEAST_S = 180.0  # some devices renew a reading only once a minute
_STIFF_PU = 0.002  # what a whole rating of vars moves the voltage by on a stiff feeder
_LEAST_TRAVEL, _MOST_TRAVEL = 0.1, 2.0  # in ratings; no single swing is longer than the second


class FrozenVoltageWatch:
    """A reading is frozen if it stays exactly the same while the output travels far.

    How far depends on the sensor's resolution, which is the smallest step that it has shown.
    """

    def __init__(self) -> None:
        self._voltage_pu = math.nan
        self.resolution_pu = _COARSEST_PU
        self._since_s = 0.0
        self._travel = 0.0

    def is_frozen(self, voltage_pu: float, moved: float, at_s: float) -> bool:
        """`moved` is the output's change since the last reading, as a share of the rating."""
        if voltage_pu != self._voltage_pu:
            if (step_pu := abs(voltage_pu - self._voltage_pu)) < self.resolution_pu:
                self.resolution_pu = step_pu
            self._voltage_pu, self._since_s, self._travel = voltage_pu, at_s, 0.0
            return False
        self._travel += abs(moved)
        enough = min(max(self.resolution_pu / _STIFF_PU, _LEAST_TRAVEL), _MOST_TRAVEL)
        return self._travel > enough and at_s - self._since_s >= _LEAST_S
