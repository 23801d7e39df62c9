"""An IEEE 1547 volt-var curve, and the file that holds a feeder's curves."""

from itertools import pairwise
from typing import Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import BaseModel, ConfigDict, Field, model_validator

from shared._inverter import VOLT_VAR_SHARE, VOLT_VAR_VOLTAGE_PU
from shared._types import Floats

# Tuned curves are trained and certified for an output that moves this share of the way at a tick.
CURVE_STEP = 0.3

# IEEE 1547-2018's ranges for Category B.
REFERENCE_RANGE_PU = (0.95, 1.05)
INNER_REACH_PU = 0.03  # of V2 and V3 from the reference
OUTER_REACH_PU = 0.18  # of V1 and V4
LEAST_OUTER_WIDTH_PU = 0.02  # from V1 to V2, and from V3 to V4
RESPONSE_RANGE_S = (1.0, 90.0)

_ROUNDING = 1e-9

Points = tuple[float, float, float, float]


class Curve(BaseModel):
    """Straight between its four points, and level beyond them."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    reference_pu: float = Field(default=1.0, description="VRef. It does not move the points.")
    voltage_pu: Points = Field(description="V1 to V4, as the inverter measures them.")
    q_kvar: Points = Field(description="Q1 to Q4, positive when injected.")
    response_time_s: float = Field(default=5.0, gt=0, description="To cover 90 % of a step.")

    @model_validator(mode="after")
    def _check_shape(self) -> Self:
        if not 0.5 <= self.voltage_pu[0] <= self.voltage_pu[3] <= 1.5:
            raise ValueError("voltage_pu must rise, in per unit between 0.5 and 1.5")
        for (v, q), (next_v, next_q) in pairwise(zip(self.voltage_pu, self.q_kvar, strict=True)):
            if next_q > q:
                raise ValueError("q_kvar must not rise with the voltage; injection is positive")
            if next_v < v or (next_v == v and next_q != q):
                raise ValueError("voltage_pu must rise wherever q_kvar changes, and never fall")
        return self

    def kvar(self, voltage_pu: ArrayLike) -> Floats:
        """The output before the inverter's limits clip it."""
        voltage = np.asarray(voltage_pu, dtype=np.float64)
        return np.asarray(np.interp(voltage, self.voltage_pu, self.q_kvar))

    @property
    def steepest_kvar_per_pu(self) -> float:
        """max (Q_n - Q_n+1) / (V_n+1 - V_n) over the segments."""
        rises, falls = np.diff(self.voltage_pu), -np.diff(self.q_kvar)
        return float((falls[rises > 0] / rises[rises > 0]).max(initial=0.0))


def default_curve(kva: float) -> Curve:
    """The standard's default for Category B."""
    q1, q2, q3, q4 = (share * kva for share in VOLT_VAR_SHARE)
    return Curve(voltage_pu=VOLT_VAR_VOLTAGE_PU, q_kvar=(q1, q2, q3, q4))


def range_problems(curve: Curve, most_absorbed_kvar: float, most_injected_kvar: float) -> list[str]:
    """The settings that are outside the ranges of Category B, for an inverter's capability."""
    reference, (v1, v2, v3, v4), (q1, _, _, q4) = curve.reference_pu, curve.voltage_pu, curve.q_kvar
    ranges = {
        "VRef": (reference, *REFERENCE_RANGE_PU),
        "V1": (v1, reference - OUTER_REACH_PU, v2 - LEAST_OUTER_WIDTH_PU),
        "V2": (v2, reference - INNER_REACH_PU, reference),
        "V3": (v3, reference, reference + INNER_REACH_PU),
        "V4": (v4, v3 + LEAST_OUTER_WIDTH_PU, reference + OUTER_REACH_PU),
        "Q1": (q1, 0.0, most_injected_kvar),
        "Q4": (q4, -most_absorbed_kvar, 0.0),
        "the response time": (curve.response_time_s, *RESPONSE_RANGE_S),
    }
    return [
        f"{name} is {value:g}, and must be from {low:g} to {high:g}"
        for name, (value, low, high) in ranges.items()
        if not low - _ROUNDING <= value <= high + _ROUNDING
    ]


class CurveFile(BaseModel):
    """As much of a curve file as an inverter needs."""

    model_config = ConfigDict(frozen=True)

    format_version: Literal[1] = 1
    feeder: str
    curves: dict[str, Curve]
    ratings_kva: dict[str, float] = Field(default={}, description="What each was designed for.")
