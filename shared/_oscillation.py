"""Noticing that the loop oscillates, and lowering its gain.

Clouds, loads and noise reverse the output at most ticks too. What marks an oscillation is a long
run of even swings that the voltage drives and that do not die down. Inverters that tick out of
step can also thrash with no rhythm, and that shows in how far they move.
"""

import math
from typing import NamedTuple

OSCILLATING = (
    "the output oscillated, so the rule's gain is lowered. The feeder may be weaker than its "
    "model, or the inverter slow to follow"
)

# Powers are shares of the rating.
_LEAST_SWING = 0.03
_LARGE_SWING = 0.25
_FEWEST_SWINGS, _MOST_SWINGS = 10, 24  # that make an oscillation: large ones, and small ones
_SUSTAINED = 0.6  # of the run's largest swing
_CLEAR_PU = 0.005  # a swing of the voltage that is more than one whole volt at 230 V
_THRASHING = 0.15  # the mean move at a tick
_THRASHING_TICKS = 40  # that the mean remembers
_LEAST_SHARE = 1 / 16
_FIRST_HOLD_S, _LONGEST_HOLD_S = 3600.0, 8 * 3600.0
_DOUBLING_S = 2 * 3600.0


class Sample(NamedTuple):
    """One tick. Powers are shares of the rating."""

    setpoint: float
    voltage_pu: float
    pv: float
    lag: float  # how far the measured output is from the last setpoint


class _Swing(NamedTuple):
    """The setpoint's way from one turning point to the next."""

    start: float
    end: float
    lowest_pu: float
    highest_pu: float
    ticks: int
    lag: float

    def then(self, other: "_Swing") -> "_Swing":
        return _Swing(
            self.start,
            other.end,
            min(self.lowest_pu, other.lowest_pu),
            max(self.highest_pu, other.highest_pu),
            self.ticks + other.ticks,
            max(self.lag, other.lag),
        )


class OscillationWatch:
    def __init__(self) -> None:
        self._last: Sample | None = None
        self._swing: _Swing | None = None  # up to its furthest point so far
        self._since: _Swing | None = None  # from there on
        self._last_ticks = 0
        self._largest = self._evidence = self._mean_move = 0.0

    def oscillates(self, now: Sample, gain: float, resolution_pu: float) -> bool:
        """Take in one tick. `gain` is in ratings for each per unit."""
        last, self._last = self._last or now, now
        low_pu, high_pu = sorted((last.voltage_pu, now.voltage_pu))
        beyond_pu = max(high_pu - low_pu - resolution_pu, 0.0)
        move = min(abs(now.setpoint - last.setpoint), gain * beyond_pu) - abs(now.pv - last.pv)
        self._mean_move += (max(move, 0.0) - self._mean_move) / _THRASHING_TICKS

        step = _Swing(last.setpoint, now.setpoint, low_pu, high_pu, 1, now.lag)
        swing, since = self._swing, self._since.then(step) if self._since else step
        if swing and (since.end - since.start) * (swing.end - swing.start) > 0:
            self._swing, self._since = swing.then(since), None
        elif abs(since.end - since.start) >= _LEAST_SWING:
            self._swing, self._since = since, None
            if swing:
                self._weigh(swing, gain, resolution_pu)
        else:
            self._since = since

        if self._evidence < 0.999 and self._mean_move < _THRASHING:
            return False
        self._largest = self._evidence = self._mean_move = 0.0
        return True

    def _weigh(self, swing: _Swing, gain: float, resolution_pu: float) -> None:
        size, moved_pu = abs(swing.end - swing.start), swing.highest_pu - swing.lowest_pu
        driven = gain * moved_pu > size / 2 and moved_pu > min(1.5 * resolution_pu, _CLEAR_PU)
        # A loop that is too steep reverses at every tick. Only a late device makes it slower.
        even = abs(swing.ticks - self._last_ticks) <= max(1, swing.ticks / 4)
        own_pace = swing.ticks == 1 or (even and swing.lag > size / 4)
        self._last_ticks = swing.ticks
        if driven and own_pace and size >= _SUSTAINED * self._largest:
            self._largest = max(self._largest, size)
            self._evidence += max(min(size / _LARGE_SWING, 1) / _FEWEST_SWINGS, 1 / _MOST_SWINGS)
        else:
            self._largest = self._evidence = 0.0


class GainCeiling:
    """Halved at each oscillation, held, then raised slowly. A relapse doubles the hold.

    It is a gain and not a share, so it binds a new rule that is as steep and frees a gentler one.
    """

    def __init__(self) -> None:
        self._kvar_per_pu = math.inf
        self._hold_s = 0.0
        self._held_until_s = -math.inf

    def share(self, gain_kvar_per_pu: float, at_s: float) -> float:
        """ceiling / gain, doubled for every two hours since the hold ended; from 1/16 to 1."""
        if gain_kvar_per_pu <= self._kvar_per_pu:
            return 1.0
        doublings = max(at_s - self._held_until_s, 0.0) / _DOUBLING_S
        share = self._kvar_per_pu / gain_kvar_per_pu * 2 ** min(doublings, 64)
        return min(max(share, _LEAST_SHARE), 1.0)

    def lower(self, gain_kvar_per_pu: float, at_s: float) -> None:
        self._kvar_per_pu = self.share(gain_kvar_per_pu, at_s) * gain_kvar_per_pu / 2
        if at_s > self._held_until_s + _LONGEST_HOLD_S:
            self._hold_s = _FIRST_HOLD_S
        elif at_s > self._held_until_s:
            self._hold_s = min(2 * self._hold_s, _LONGEST_HOLD_S)
        self._held_until_s = at_s + self._hold_s
