"""Volt-var curves in per unit, many at once, and the inverters that have no agent."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from kernelvar._feeder import Feeder, Inverter
from shared._curve import Curve
from shared._types import Floats

# Training runs in single precision.
_Voltages = TypeVar("_Voltages", Floats, NDArray[np.float32])

_SETTLED = 1e-9  # of the largest output
_STEPS_PER_GAIN = 30


@dataclass(frozen=True, eq=False)
class CurveArrays:
    """N volt-var curves, by their four points."""

    voltage: Floats  # (N, 4)
    q: Floats  # (N, 4)

    @classmethod
    def of(cls, curves: Sequence[Curve], base_kva: float) -> Self:
        voltage = np.array([curve.voltage_pu for curve in curves]).reshape(-1, 4)
        return cls(voltage, np.array([curve.q_kvar for curve in curves]).reshape(-1, 4) / base_kva)

    def __len__(self) -> int:
        return len(self.q)

    @cached_property
    def slopes(self) -> Floats:
        """(N, 3): slope_j = (Q_j - Q_j+1) / (V_j+1 - V_j), or zero if the points coincide."""
        rise = np.diff(self.voltage)
        return np.asarray(-np.diff(self.q) / np.where(rise > 0, rise, np.inf))

    @cached_property
    def bends(self) -> Floats:
        """(N, 4): slope_j - slope_j-1, by which each point steepens the fall."""
        return np.diff(np.pad(self.slopes, ((0, 0), (1, 1))))

    def output(self, voltage: _Voltages) -> _Voltages:
        """q = Q1 - sum_j slope_j (clip(v, V_j, V_j+1) - V_j), for voltages (N, T)."""
        points, q = self.voltage.T[:, :, None], self.q[:, :1]
        for start, end, slope in zip(points, points[1:], self.slopes.T[:, :, None], strict=False):
            q = q - slope * (np.minimum(np.maximum(voltage, start), end) - start)
        return np.asarray(q, dtype=voltage.dtype)

    def slope_at(self, voltage: _Voltages) -> _Voltages:
        """-dq/dv at voltages (N, T)."""
        slope = np.zeros_like(voltage)
        for point, bend in zip(self.voltage.T, self.bends.T, strict=True):
            slope += bend[:, None] * (voltage > point[:, None])
        return slope

    def settled(self, uncontrolled: Floats, x: Floats, lower: Floats, upper: Floats) -> Floats:
        """The outputs (N, T) with q = clip(curve(uncontrolled + x q)), for x (N, N)."""
        # Undamped, the iteration oscillates whenever this loop gain exceeds 1.
        gain = float((np.abs(x) @ self.slopes.max(axis=1)).max(initial=0.0))
        q, tolerance = np.zeros_like(uncontrolled), _SETTLED * np.abs(self.q).max(initial=0.0)
        for _ in range(int(_STEPS_PER_GAIN * (1 + min(gain, 100.0)))):
            miss = np.clip(self.output(uncontrolled + x @ q), lower, upper) - q
            q += miss / (1 + gain / 2 + min(gain, 0.5))
            if np.abs(miss).max(initial=0.0) <= tolerance:
                break
        return q


def with_autonomous(feeder: Feeder, sites: Sequence[str]) -> list[str]:
    """`sites`, and then the other inverters that give vars without an agent."""
    own = (site for site, each in feeder.inverters.items() if each.curve or each.power_factor)
    return list(dict.fromkeys([*sites, *own]))


def var_ranges_kvar(inverters: Sequence[Inverter], pv_kw: Floats) -> tuple[Floats, Floats]:
    """The lowest and highest outputs (N, T) at `pv_kw` (N, T).

    An inverter with neither an agent nor a curve has no choice, so both are what it gives.
    """
    ranges = [
        each.var_range_kvar(own) if each.agent or each.curve else (each.own_kvar(1.0, own),) * 2
        for each, own in zip(inverters, pv_kw, strict=True)
    ]
    lowest, highest = np.array(ranges).reshape(len(inverters), 2, -1).transpose(1, 0, 2)
    return np.ascontiguousarray(lowest), np.ascontiguousarray(highest)
