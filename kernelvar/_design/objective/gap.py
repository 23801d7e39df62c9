"""The gap, and whether the optimum gains enough for it to have a meaning."""

import math
from dataclasses import dataclass
from typing import Self

from kernelvar._design.objective.objective import Objective
from shared._types import Floats

# J grows with the square of the powers, so meters that are 1 % off put it 2 % off. A gain counts
# from there on, and only if it is more than J makes of a voltage sensor's noise at every node.
_LEAST_GAIN = 0.02
_LEAST_DEVIATION_PU = 0.0005


def gap_percent(change: float, optimal_change: float) -> float | None:
    """100 (J - J_optimal) / (J_none - J_optimal), from both J's differences to J_none."""
    return 100 * (change - optimal_change) / -optimal_change if optimal_change < -1e-20 else None


@dataclass(frozen=True)
class Gain:
    """What the optimum gains over no control, of which a gap is a share. Each is a sum of J."""

    optimal_change: float
    cost_none: float
    noise: float  # J of a deviation that no sensor would show

    @classmethod
    def of(cls, objective: Objective, optimal_change: Floats, cost_none: Floats) -> Self:
        """From the optimum's change of J, and J with no control, at T times."""
        weight, nodes = objective.feeder.objective.voltage_weight, len(objective.model.nodes)
        noise = weight * nodes * _LEAST_DEVIATION_PU**2 * len(optimal_change)
        return cls(float(optimal_change.sum()), float(cost_none.sum()), max(noise, 1e-12))

    @property
    def percent(self) -> float | None:
        """Of J with no control. None if that is itself too small to measure."""
        return -100 * self.optimal_change / self.cost_none if self.cost_none > self.noise else None

    @property
    def why_no_gap(self) -> str | None:
        percent, least = self.percent, 100 * _LEAST_GAIN
        if percent is not None and round(percent, 2) < 0:
            return (
                f"the optimum's J is {-percent:.2f} % above that of no control, since holding the "
                "band or moving taps costs more than it gains"
            )
        if percent is not None and percent < least:
            return (
                "no control is already near the optimum, which lowers J by only "
                f"{percent:z.2f} %; under {least:g} % is within the error of meters"
            )
        if percent is None or -self.optimal_change <= self.noise:
            return (
                "no control is already near the optimum, which gains less than a voltage deviation "
                f"of {_LEAST_DEVIATION_PU:g} pu costs; that is within the noise of sensors"
            )
        return None

    def gap_percent(self, change: float) -> float | None:
        if self.why_no_gap or math.isnan(change):
            return None
        return gap_percent(change, self.optimal_change)
