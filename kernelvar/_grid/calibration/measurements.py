"""What a calibration is given."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from shared._types import Flags, Floats, Indices


@dataclass(frozen=True, eq=False)
class Measurements:
    """T snapshots of S sites, N voltage sensors and F flow meters, in per unit.

    A span is the time in seconds that a value is the mean of. A load that was not measured has
    an infinite one. Voltages and flows are NaN where they were not read.
    """

    seconds: NDArray[np.int64]  # (T,) ascending
    step_s: int
    load_p: Floats  # (T, S)
    load_q: Floats  # (T, S)
    load_span_s: Floats  # (T, S)
    pv: Floats  # (T, S)
    inverter_q: Floats  # (T, S)
    sensors: Indices  # (N,) among the sites followed by the voltage meters
    voltage: Floats  # (T, N)
    voltage_span_s: Floats  # (T, N)
    flow: Floats  # (T, F) what the meter shows beyond the sum of its sites
    flow_shares: Floats  # (F, S)

    @property
    def is_meter(self) -> Flags:
        return np.asarray(self.sensors >= self.pv.shape[1])

    def injections(self) -> Floats:
        """(T, 2S): each site's net p, then its net q."""
        return np.asarray(np.c_[self.pv - self.load_p, self.inverter_q - self.load_q])

    def load_sizes(self) -> Floats:
        """(S,): each load's RMS, but no less than a fraction of what is usual on the feeder."""
        own = np.sqrt(np.mean(self.load_p**2, axis=0))
        sizes = own[own > 0] if own.any() else 0.3 * self.pv.max(keepdims=True)
        return np.asarray(np.maximum(own, max(0.2 * float(np.median(sizes)), 1e-6)))

    def kvar_per_kw(self) -> Floats:
        """(S,): sum(p q) / sum(p^2), by which each site's reactive load follows its active load."""
        squares = (self.load_p**2).sum(axis=0)
        return np.asarray((self.load_p * self.load_q).sum(axis=0) / np.maximum(squares, 1e-30))

    def without(
        self, sensors: Collection[int], load_meters: Collection[int], times: Flags
    ) -> "Measurements":
        """As if these sensors and load meters had read nothing, nor any sensor at `times`."""
        voltage, spans = self.voltage.copy(), self.load_span_s.copy()
        voltage[:, list(sensors)] = voltage[times] = np.nan
        spans[:, list(load_meters)] = np.inf
        return replace(self, voltage=voltage, load_span_s=spans)
