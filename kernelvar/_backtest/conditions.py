"""How a real feeder differs from its file. The backtest and the lab both draw it from a seed.

Whatever varies in time is a function of the seed and the time alone, so any span can be made
by itself, and two runs agree where they overlap.
"""

import math
from dataclasses import dataclass
from enum import IntEnum
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from kernelvar._feeder import Feeder, network_of
from kernelvar._grid import scaled_impedances
from shared._errors import InputError
from shared._types import Floats

ConditionsName = Literal["linear", "exact", "field", "sparse"]

# Of the logarithm of the factors on a line's r and x: warm wire, joints, slack.
_IMPEDANCE_MEANS = (0.15, 0.10)
_IMPEDANCE_SPREAD = 0.2
_SITE_BIAS_PU, _SITE_NOISE_PU = 0.003, 0.0005
_METER_BIAS_PU, _METER_NOISE_PU = 0.0005, 0.0003  # a utility's instrument
SITE_ERROR_PU = math.hypot(_SITE_BIAS_PU, _SITE_NOISE_PU)
METER_ERROR_PU = math.hypot(_METER_BIAS_PU, _METER_NOISE_PU)
LOAD_NOISE = 0.01
# The supply wanders between random points this many minutes apart, and has a daily shape.
_SUPPLY_WANDER_PU = {1: 0.0006, 3: 0.0019, 15: 0.0022, 60: 0.0025, 360: 0.003}
_SUPPLY_DAILY_PU = {1440: 0.0036, 720: 0.0044}


@dataclass(frozen=True)
class Conditions:
    name: ConditionsName
    meaning: str
    imperfect: bool = False  # the supply moves, the file's impedances are wrong, sensors err
    slow_meters: bool = False  # day-old 15-minute means, and no inverter knows its site's load


CONDITIONS: dict[str, Conditions] = {
    each.name: each
    for each in (
        Conditions("linear", "rules designed and scored on the linear model, with no delay"),
        Conditions("exact", "closed loop on the feeder as its file has it, with perfect meters"),
        Conditions(
            "field",
            "closed loop with a moving supply, impedances that differ from the file's, and sensor "
            "errors",
            imperfect=True,
        ),
        Conditions(
            "sparse",
            "closed loop with a moving supply, impedances that differ from the file's, sensor "
            "errors, and loads that come as 15-minute means once a day",
            imperfect=True,
            slow_meters=True,
        ),
    )
}


def conditions_named(name: str) -> Conditions:
    if name not in CONDITIONS:
        choices = ", ".join(get_args(ConditionsName))
        raise InputError(f"unknown conditions {name!r}; choose from {choices}")
    return CONDITIONS[name]


class _Stream(IntEnum):
    IMPEDANCE = 0
    SITE_BIAS = 1
    METER_BIAS = 2
    SITE_NOISE = 3
    METER_NOISE = 4
    LOAD_NOISE = 5
    DAILY = 6
    WANDER = 7  # and onwards, by the spacing in minutes


class GroundTruth:
    """The real feeder behind a feeder file, its supply and its sensors.

    Times are epoch seconds (T,). Series are (T, S) for the sites or (T, V) for the voltage
    meters. Unless the conditions are `imperfect`, all is as the file says and read without error.
    """

    def __init__(self, feeder: Feeder, conditions: Conditions, seed: int = 0) -> None:
        if not isinstance(seed, int | np.integer) or seed < 0:
            raise InputError(f"the seed must be a whole number from 0 up, not {seed!r}")
        self.file, self.conditions, self.seed = feeder, conditions, int(seed)
        self.feeder = self._with_wrong_impedances() if conditions.imperfect else feeder
        self.site_bias_pu = _SITE_BIAS_PU * self._normal(_Stream.SITE_BIAS, len(feeder.sites))[0]
        meters = len(feeder.voltage_meters)
        self.meter_bias_pu = _METER_BIAS_PU * self._normal(_Stream.METER_BIAS, meters)[0]

    def supply_pu(self, seconds: ArrayLike) -> Floats:
        """The source's voltage (T,), which steps at each minute.

        Its standard deviation is about 0.0056 pu, and 0.0013 pu from minute to minute.
        """
        minutes = np.asarray(seconds, dtype=np.int64) // 60
        swing = np.zeros(len(minutes))
        if self.conditions.imperfect:
            for spacing, size in _SUPPLY_WANDER_PU.items():
                before, past = np.divmod(minutes, spacing)
                ends = self._normal(_Stream.WANDER + spacing, 1, np.r_[before, before + 1])
                first, second = ends.reshape(2, -1)
                swing += size * (first + (second - first) * past / spacing)
            phases = np.pi * self._normal(_Stream.DAILY, len(_SUPPLY_DAILY_PU))[0]
            for (period, size), phase in zip(_SUPPLY_DAILY_PU.items(), phases, strict=True):
                swing += size * np.sin(2 * np.pi * (minutes % period) / period + phase)
        return self.file.source.voltage_pu * (1 + swing)

    def read_site_voltages(self, seconds: ArrayLike, true_pu: Floats) -> Floats:
        noise = self._normal(_Stream.SITE_NOISE, len(self.site_bias_pu), seconds)
        return np.asarray(true_pu + self.site_bias_pu + _SITE_NOISE_PU * noise)

    def read_meter_voltages(self, seconds: ArrayLike, true_pu: Floats) -> Floats:
        noise = self._normal(_Stream.METER_NOISE, len(self.meter_bias_pu), seconds)
        return np.asarray(true_pu + self.meter_bias_pu + _METER_NOISE_PU * noise)

    def read_loads(
        self, seconds: ArrayLike, load_kw: Floats, load_kvar: Floats
    ) -> tuple[Floats, Floats]:
        noise = self._normal(_Stream.LOAD_NOISE, 2 * len(self.site_bias_pu), seconds)
        active, reactive = np.hsplit(1 + LOAD_NOISE * noise, 2)
        return load_kw * active, load_kvar * reactive

    def _with_wrong_impedances(self) -> Feeder:
        lines = [line.id for line in network_of(self.file).lines]
        draws = self._normal(_Stream.IMPEDANCE, len(lines), (0, 1))
        r, x = (
            dict(zip(lines, np.exp(mean + _IMPEDANCE_SPREAD * draw).tolist(), strict=True))
            for mean, draw in zip(_IMPEDANCE_MEANS, draws, strict=True)
        )
        return scaled_impedances(self.file, r, x)

    def _normal(self, stream: int, width: int, keys: ArrayLike = (0,)) -> Floats:
        """Standard normal numbers (len(keys), width), the same for the same key."""
        distinct, rows = np.unique(np.asarray(keys, dtype=np.int64), return_inverse=True)
        draws = np.zeros((len(distinct), width))
        if self.conditions.imperfect and width:
            for row, key in zip(draws, distinct.view(np.uint64).tolist(), strict=True):
                np.random.default_rng([self.seed, stream, key]).standard_normal(out=row)
        return draws[rows]
