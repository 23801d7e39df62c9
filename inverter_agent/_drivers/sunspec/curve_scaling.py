"""A curve in per unit and kvar, to and from the percentages that model 705 stores."""

import math
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from numpy.typing import ArrayLike

from inverter_agent._drivers.interface import DeviceError
from inverter_agent._drivers.modbus.codec import whole_counts
from inverter_agent._drivers.sunspec.model import Block
from inverter_agent._drivers.sunspec.ratings import Ratings
from inverter_agent._drivers.sunspec.volt_var import Stored
from inverter_agent._drivers.vref import VRef
from shared._curve import Curve
from shared._errors import InputError
from shared._types import Floats

VAR_BASES = {3: "VAMax", 0: "WMax", 1: "VarMax", 2: "available vars"}  # by DeptRef
_STEADY_BASES = (3, 0, 1)  # in order of preference; available vars move with the sun
_SAME_NOMINAL = (1, math.sqrt(3), 1 / math.sqrt(3), 2, 1 / 2)  # to neutral, or between phases
_NOMINALS_APART = 0.1


def nominal_ratio(feeder_v: float | None, inverter_v: float | None) -> float:
    """The feeder's one per unit, in per unit of the inverter's own nominal voltage."""
    if feeder_v is None:
        return 1.0
    if inverter_v is None:
        raise DeviceError("the inverter shows no nominal voltage to compare --nominal-voltage-v to")
    ratio = min((k * feeder_v / inverter_v for k in _SAME_NOMINAL), key=lambda x: abs(x - 1))
    if abs(ratio - 1) > _NOMINALS_APART:
        raise InputError(f"the inverter's nominal is {inverter_v:g} V, far from {feeder_v:g} V")
    return ratio


@dataclass(frozen=True)
class Scaling:
    ratings: Ratings
    nominal_ratio: float
    vref: VRef

    def points(self, stored: Stored) -> tuple[Floats, Floats] | None:
        """(V + shift) / 100 / nominal_ratio in pu, and Var in percent, each (ActPt,).

        None if some are not shown.
        """
        numbers = range(1, int(stored.get("ActPt", 0)) + 1)
        pairs = np.array([[stored.get(f"{x}{n}", np.nan) for n in numbers] for x in ("V", "Var")])
        if not numbers or np.isnan(pairs).any():
            return None
        return (pairs[0] + self._shift(stored)) / 100 / self.nominal_ratio, pairs[1]

    def in_kvar(self, stored: Stored, percent: ArrayLike) -> Floats | None:
        """None if the base is not known, or moves with the sun."""
        if (bases := self._bases_kvar(stored.get("DeptRef"))) is None:
            return None
        return np.asarray(np.multiply(percent, np.where(np.less(percent, 0), *bases)) / 100)

    def kvar(self, stored: Stored, voltage_pu: ArrayLike) -> Floats | None:
        if (points := self.points(stored)) is None:
            return None
        return self.in_kvar(stored, np.interp(np.asarray(voltage_pu, dtype=float), *points))

    def error_kvar(self, stored: Stored, curve: Curve) -> float:
        """The largest difference at any voltage, which is at a corner of one or the other."""
        if (points := self.points(stored)) is None:
            return math.inf
        voltage, percent = points
        crossing = np.interp(0.0, percent[::-1], voltage[::-1])
        corners = np.add.outer([*voltage, *curve.voltage_pu, crossing], [-1e-12, 1e-12])
        held = self.kvar(stored, corners)
        return math.inf if held is None else float(np.abs(held - curve.kvar(corners)).max())

    def forms(self, curve: Curve, settings: Stored, block: Block, pairs: int) -> list[Stored]:
        """The curve on each base that may do, with the points that fit it best if not all do.

        Of the optional `settings`, only those that are given are set.
        """
        volt_step, var_step = block.step("Crv1.V1"), block.step("Crv1.Var1")
        if volt_step is None or var_step is None:
            raise DeviceError("model 705 shows no scale factors. If it sleeps, try by day")

        def volts(percent: float) -> float:
            return round(min(round(percent / volt_step), 0xFFFE) * volt_step, 10)

        def vars_(q_kvar: float, bases: tuple[float, float]) -> float:
            percent = min(100 * abs(q_kvar) / bases[q_kvar >= 0], 100)
            counts = min(whole_counts(percent / var_step), 0x7FFF)
            return round(math.copysign(counts * var_step, q_kvar), 10) + 0.0

        time_step = block.step("Crv1.RspTms") or 1.0
        reference = 1.0 if self.vref is VRef.NOMINAL else curve.reference_pu * self.nominal_ratio
        ours = {
            "VRef": volts(100 * reference),
            "VRefAutoEna": 0.0,
            # Up, since a quicker answer is the less stable one.
            "RspTms": round(math.ceil(round(curve.response_time_s / time_step, 6)) * time_step, 10),
        }
        settings = {name: ours.get(name, value) for name, value in settings.items()}

        def form(code: int, bases: tuple[float, float], chosen: tuple[int, ...]) -> Stored:
            stored = settings | {"ActPt": len(chosen), "DeptRef": code}
            for number, index in enumerate(chosen, 1):
                percent = 100 * curve.voltage_pu[index] * self.nominal_ratio
                stored[f"V{number}"] = volts(percent - self._shift(settings))
                stored[f"Var{number}"] = vars_(curve.q_kvar[index], bases)
            return stored

        return [
            min(
                (form(code, bases, chosen) for chosen in combinations(range(4), min(pairs, 4))),
                key=lambda stored: self.error_kvar(stored, curve),
            )
            for code in _STEADY_BASES
            if (bases := self._bases_kvar(code))
        ]

    def _shift(self, stored: Stored) -> float:
        return stored.get("VRef", 100) - 100 if self.vref is VRef.MOVES_POINTS else 0.0

    def _bases_kvar(self, code: float | None) -> tuple[float, float] | None:
        """What 100 % stands for when absorbing, and when injecting."""
        ratings = self.ratings
        absorb, inject = {
            3: (ratings.volt_amps, ratings.volt_amps),
            0: (ratings.watts, ratings.watts),
            1: (ratings.max_vars(injecting=False), ratings.max_vars(injecting=True)),
        }.get(-1 if code is None else int(code), (None, None))
        return (absorb / 1000, inject / 1000) if absorb and inject else None
