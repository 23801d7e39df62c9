"""The voltage guard: no output may push a bad voltage further.

With x the highest phase's excess over the band in per unit, the most that may be injected is, as a
share of the rating,

    limit(x) = 1 - x / 0.02                 down to zero, at 0.02 pu beyond the band
               -0.44 (x - 0.02) / 0.02      down to -0.44, at 0.04 pu beyond it

and the lowest phase mirrors it. A whole feeder that jumped to so steep a curve would swing. So
harmful output goes at once, correcting output comes in halves, and room is given back slowly.
"""

import math
from typing import NamedTuple

from shared._inverter import VOLT_VAR_SHARE, VOLT_VAR_VOLTAGE_PU
from shared._messages import GuardSide

GUARDING = {
    "high": "the voltage is high, or just was, so the guard limits the output",
    "low": "the voltage is low, or just was, so the guard limits the output",
    "both": "one phase is high and another low, so the guard allows no other output",
}

_WIDEST_BAND_PU = (VOLT_VAR_VOLTAGE_PU[0], VOLT_VAR_VOLTAGE_PU[-1])
_WIDTH_PU = 0.02
_MOST_FORCED = VOLT_VAR_SHARE[0]  # what IEEE 1547 asks any inverter to be able to give
_FORCING = 0.5  # of the way, at a tick
# Of the way, in 30 s. It does not overshoot while all the ratings together, as vars, move the
# voltage by under _WIDTH_PU / _RELEASE. On a weaker feeder, or with late inverters, it slows down.
_RELEASE = 1 / 16
_RELAPSE, _MOST_SLOWING = 0.15, 4  # a cut of this share of the rating, after room was given back
_WARY_S = 600.0  # after it last acted, for which room comes back slowly
_BLIND_S = 900.0  # for which correcting output outlasts the voltage that called for it


class Phases(NamedTuple):
    lowest_pu: float
    highest_pu: float
    is_sound: bool  # False: reason enough to do no harm, but not to force an output


class _Side:
    """The limit for a high voltage. A low one is the same with all signs reversed."""

    def __init__(self) -> None:
        self._excess_pu = -math.inf  # the last that was read
        self._forced, self._slowing, self._was_releasing = 0.0, 1, False
        self._sound_at_s = self._acted_at_s = -math.inf

    def limit(
        self, excess_pu: float | None, is_sound: bool, in_force: float, pace: float, at_s: float
    ) -> float:
        if excess_pu is not None:
            self._excess_pu = excess_pu
        curve = 1 - self._excess_pu / _WIDTH_PU
        if not is_sound:
            held = self._forced if at_s - self._sound_at_s < _BLIND_S else 0.0
            return curve if curve >= 0 else held
        if curve < 0:
            curve = _MOST_FORCED * max(curve, -1.0)
        is_wary = at_s - self._acted_at_s < _WARY_S * self._slowing
        if not is_wary:
            self._slowing, self._was_releasing = 1, False
        elif self._was_releasing and curve < in_force - _RELAPSE:
            self._slowing, self._was_releasing = min(2 * self._slowing, _MOST_SLOWING), False
        if curve < (start := min(in_force, 0.0)):
            curve = start + _FORCING * (curve - start)
        elif curve > in_force and is_wary:
            curve = in_force + pace * _RELEASE / self._slowing * (curve - in_force)
            self._was_releasing = True
        self._forced, self._sound_at_s = min(curve, 0.0), at_s
        return curve

    def reached(self, at_s: float) -> None:
        if self._excess_pu > 0:
            self._acted_at_s = at_s


class Guard:
    def __init__(self) -> None:
        self._high, self._low = _Side(), _Side()
        self.lowest, self.highest = -math.inf, math.inf

    def look(
        self,
        phases: Phases | None,
        band_pu: tuple[float, float] | None,
        in_force_kvar: float,
        kva: float,
        pace: float,
        at_s: float,
    ) -> None:
        """Set this tick's `lowest` and `highest` in kvar. `pace` is its share of 30 s, up to 1."""
        over_pu = under_pu = None
        if phases:
            low_pu, high_pu = _guarded_band_pu(band_pu)
            over_pu, under_pu = phases.highest_pu - high_pu, low_pu - phases.lowest_pu
        is_sound = phases is not None and phases.is_sound
        highest = kva * self._high.limit(over_pu, is_sound, in_force_kvar / kva, pace, at_s)
        lowest = -kva * self._low.limit(under_pu, is_sound, -in_force_kvar / kva, pace, at_s)
        # To mend one phase is no reason to harm another.
        self.lowest = min(lowest, max(highest, 0.0))
        self.highest = max(highest, min(lowest, 0.0))

    def clip(self, wanted: float, at_s: float) -> tuple[float, GuardSide | None]:
        """The output that is allowed, and for which voltage it is not the one wanted."""
        allowed = min(max(wanted, self.lowest), self.highest)
        if allowed == self.highest:
            self._high.reached(at_s)
        if allowed == self.lowest:
            self._low.reached(at_s)
        if self.lowest == self.highest:
            return allowed, "both"
        return allowed, None if allowed == wanted else "high" if allowed < wanted else "low"


def _guarded_band_pu(band_pu: tuple[float, float] | None) -> tuple[float, float]:
    """No rule can put the guard off, or make it force a voltage away from nominal."""
    (low, high), (least, most) = band_pu or _WIDEST_BAND_PU, _WIDEST_BAND_PU
    return min(max(low, least), 1.0), max(min(high, most), 1.0)
