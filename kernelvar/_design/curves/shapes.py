"""The curves that training may choose from. All is per unit.

Each gives no vars at its reference, which lies within the band. So it keeps to the standard's signs
for Q1 and Q4, and never pushes a voltage further out of the band.
"""

from dataclasses import dataclass

import numpy as np

from kernelvar._grid import CurveArrays
from shared._curve import (
    INNER_REACH_PU,
    LEAST_OUTER_WIDTH_PU,
    OUTER_REACH_PU,
    REFERENCE_RANGE_PU,
)
from shared._types import Floats

# A shape's columns: the reference, how far V2 and V3 are from it, and the three slopes' logarithms.
REFERENCE, REACHES, SLOPES = 0, slice(1, 3), slice(3, 6)

# Published voltages are whole multiples of this, and keep as far from the ends of their ranges.
_GRID_PU = 1e-4
# In ratings for each per unit. A steeper curve would pass on too much of a sensor's error.
_STEEPEST = 100.0
_FLATTEST_SHARE = 0.002


@dataclass(frozen=True, eq=False)
class Shapes:
    """For N inverters: the most that each can absorb and inject, and its steepest slope."""

    absorbed: Floats
    injected: Floats
    steepest: Floats
    rating: Floats
    band_pu: tuple[float, float]

    def bounds(self) -> tuple[Floats, Floats]:
        """The lowest and the highest shapes (N, 6)."""
        low, high = np.empty((2, len(self.rating), 6))
        first, last = REFERENCE_RANGE_PU
        low[:, REFERENCE], high[:, REFERENCE] = np.clip(
            self.band_pu, first + _GRID_PU, last - _GRID_PU
        )
        low[:, REACHES], high[:, REACHES] = 10 * _GRID_PU, INNER_REACH_PU - _GRID_PU
        steepest = np.clip(self.steepest, 1e-12, _STEEPEST * self.rating)
        high[:, SLOPES] = np.log(steepest)[:, None]
        low[:, SLOPES] = high[:, SLOPES] + np.log(_FLATTEST_SHARE)
        return low, high

    def curves(self, shape: Floats, *, rounded: bool = False) -> CurveArrays:
        """An outer segment ends where the capability does, and is flattened if that is too soon."""

        def on_grid(voltage: Floats) -> Floats:
            return np.round(voltage / _GRID_PU) * _GRID_PU if rounded else voltage

        reference, slopes = on_grid(shape[:, REFERENCE, None]), np.exp(shape[:, SLOPES])
        middle, outer = slopes[:, 1:2], slopes[:, ::2]
        most = np.column_stack([self.injected, self.absorbed])
        # An inverter that gives vars one way alone is level on the other side.
        reach = np.minimum(shape[:, REACHES], most / middle)
        reach = np.floor(reach / _GRID_PU) * _GRID_PU if rounded else reach
        inner = np.minimum(middle * reach, most)
        widths = LEAST_OUTER_WIDTH_PU + _GRID_PU, OUTER_REACH_PU - _GRID_PU - reach
        width = on_grid(np.clip((most - inner) / outer, *widths))
        end = np.minimum(inner + outer * width, most)
        sides = np.array([-1.0, -1.0, 1.0, 1.0])
        distance = np.column_stack([(reach + width)[:, 0], *reach.T, (reach + width)[:, 1]])
        size = np.column_stack([end[:, 0], *inner.T, end[:, 1]])
        return CurveArrays(reference + sides * distance, -sides * size)
