"""Synthetic load and PV profiles: seeded, with clouds and appliance steps. Nothing is measured.

A value depends only on the feeder, the seed and its minute, so spans can be made in any order.
"""

from dataclasses import dataclass
from datetime import datetime

import numpy as np
import pandas as pd

from kernelvar._feeder import Feeder
from kernelvar._grid import KVA_PER_KW, nominal_load_kw
from kernelvar._readings import Readings
from shared._errors import InputError
from shared._types import Floats, Indices, Times

DEFAULT_CORRELATION = 0.8

_DAY = 1440
_LATITUDE = np.radians(38.0)
# Minutes between random values, and their weight. The squares of the weights sum to one.
_CLOUD_SCALES = ((3, 0.4), (12, 0.68), (48, 0.6145))
# Starts a day, mean minutes on, and power as a share of the site's peak load.
_APPLIANCES = ((30, 14, 0.06), (10, 4, 0.3), (4, 45, 0.25))
_WEATHER, _CLOUDS, _ROOFS, _SITES, _APPLIANCE_USE, _POWER_FACTOR = range(6)


@dataclass(frozen=True, eq=False)
class Profiles:
    """What S sites consume and could generate, at T times."""

    times: Times  # (T,) UTC
    load_kw: Floats  # (T, S)
    load_kvar: Floats  # (T, S)
    pv_kw: Floats  # (T, S)

    def readings(self, feeder: Feeder) -> Readings:
        """What a meter at every site would have sent."""
        ids = [site.id for site in feeder.sites]
        times = pd.DatetimeIndex(self.times.astype("datetime64[s]"), tz="UTC")
        table = {
            "time": times.repeat(len(ids)),
            "site": pd.Categorical(ids, ids)[np.tile(np.arange(len(ids)), len(times))],
            "load_kw": self.load_kw.ravel(),
            "load_kvar": self.load_kvar.ravel(),
            "pv_kw": self.pv_kw.ravel(),
        }
        return Readings(pd.DataFrame(table, copy=False))


def synthetic_readings(
    feeder: Feeder,
    start: datetime,
    minutes: int,
    *,
    seed: int = 0,
    correlation: float = DEFAULT_CORRELATION,
) -> Readings:
    """`synthetic_profiles` as one-minute readings."""
    profiles = synthetic_profiles(feeder, start, minutes, seed=seed, correlation=correlation)
    return profiles.readings(feeder)


def synthetic_profiles(
    feeder: Feeder,
    start: datetime,
    minutes: int,
    *,
    seed: int = 0,
    correlation: float = DEFAULT_CORRELATION,
) -> Profiles:
    """One row a minute. `correlation` is that of the clouds over two roofs: 1 is one sky."""
    if start.utcoffset() is None:
        raise InputError("the start of synthetic readings needs a UTC offset")
    if minutes < 0 or seed < 0 or not 0 <= correlation <= 1:
        raise InputError("minutes and seed must not be negative, and correlation is from 0 to 1")
    first = int(start.timestamp() // 60)
    last = first + minutes
    generator = _Generator(feeder, seed, correlation)
    values = np.empty((3, minutes, len(feeder.sites)))
    for day in range(first // _DAY, -(-last // _DAY)):
        begin, end = max(first, day * _DAY), min(last, (day + 1) * _DAY)
        within = np.arange(begin, end) - day * _DAY
        values[:, begin - first : end - first] = generator.day(day, within)
    values.round(4, out=values)
    times = (np.arange(first, last) * 60).astype("datetime64[s]")
    return Profiles(times, values[0], values[1], values[2])


class _Generator:
    def __init__(self, feeder: Feeder, seed: int, correlation: float) -> None:
        self._seed = seed
        self._correlation = correlation
        self._zone = feeder.timezone
        self._count = len(feeder.sites)
        self._peak_load_kw = nominal_load_kw(feeder)
        kva = [0.0 if site.inverter is None else site.inverter.kva for site in feeder.sites]
        self._peak_pv_kw = np.array(kva) / KVA_PER_KW
        self._angle = np.arccos([site.power_factor for site in feeder.sites])
        draws = self._random(_SITES, 0).uniform(-1, 1, (2, self._count))
        self._base_load = 1 + 0.3 * draws[0]
        self._facing = 0.3 * np.sqrt(1 - correlation) * draws[1]

    def day(self, day: int, minutes: Indices) -> tuple[Floats, Floats, Floats]:
        """Load, reactive load and PV, each (minutes, S), within one UTC day."""
        utc = pd.date_range(pd.Timestamp(day * 86400, unit="s", tz="UTC"), periods=_DAY, freq="min")
        local = utc.tz_convert(self._zone)
        hour = np.asarray(local.hour + local.minute / 60)
        activity = 0.35 + 0.5 * _bump(hour, 7.5, 1.5) + 0.35 * _bump(hour, 13, 3.5)
        activity += 0.9 * _bump(hour, 19, 2.2)
        load = 0.3 * activity[minutes, None] * self._base_load
        load += self._appliances(day, activity)[minutes]
        load_kw = np.minimum(load, 1.0) * self._peak_load_kw
        wander = self._noise(_POWER_FACTOR, day, minutes, 4, self._count)
        load_kvar = load_kw * np.tan(self._angle) * (1 + 0.15 * np.tanh(wander))
        sun = self._clear_sky(hour[minutes], np.asarray(local.dayofyear)[minutes])
        pv_kw = np.zeros_like(load_kw)
        lit = sun.any(axis=1)
        pv_kw[lit] = sun[lit] * self._clearness(day, minutes[lit]) * self._peak_pv_kw
        return load_kw, load_kvar, pv_kw

    def _clear_sky(self, hour: Floats, day_of_year: Floats) -> Floats:
        """The share of peak PV (T, S) = min(1, 1.03 max(h, 0)^1.1 (1 + facing sin w)).

        h = sin(latitude) sin d + cos(latitude) cos d cos w, at declination d and hour angle w.
        """
        declination = np.radians(23.44) * np.sin(2 * np.pi * (day_of_year - 80) / 365)
        hour_angle = (hour - 12) * np.pi / 12
        height = np.sin(_LATITUDE) * np.sin(declination)
        height = height + np.cos(_LATITUDE) * np.cos(declination) * np.cos(hour_angle)
        sun = 1.03 * np.maximum(height, 0)[:, None] ** 1.1
        return np.asarray(np.minimum(sun * (1 + np.sin(hour_angle)[:, None] * self._facing), 1.0))

    def _clearness(self, day: int, minutes: Indices) -> Floats:
        """The share of sun (T, S) that passes, from 0.25 to 1.

        A roof's cloud density is sqrt(r) shared + sqrt(1 - r) own noise, at correlation r.
        """
        density = np.zeros((len(minutes), self._count))
        for step, weight in _CLOUD_SCALES:
            shared = self._noise(_CLOUDS, day, minutes, step, 1)
            own = self._noise(_ROOFS, day, minutes, step, self._count)
            density += weight * np.sqrt(self._correlation) * shared
            density += weight * np.sqrt(1 - self._correlation) * own
        threshold = 0.4 + 0.35 * self._noise(_WEATHER, day, minutes, 360, 1)
        cover = 0.5 + 0.5 * np.tanh((density - threshold) / 0.4)
        return np.asarray(1 - 0.75 * cover)

    def _appliances(self, day: int, activity: Floats) -> Floats:
        random = self._random(_APPLIANCE_USE, day)
        steps = np.zeros((_DAY + 1, self._count))
        for starts, mean_minutes, share in _APPLIANCES:
            shape = (starts, self._count)
            on = random.choice(_DAY, shape, p=activity / activity.sum())
            off = np.minimum(on + random.geometric(1 / mean_minutes, shape), _DAY)
            power = share * random.uniform(0.5, 1.5, shape)
            np.add.at(steps, (on, np.arange(self._count)), power)
            np.add.at(steps, (off, np.arange(self._count)), -power)
        return np.asarray(np.maximum(steps[:-1].cumsum(axis=0), 0.0))

    def _noise(self, stream: int, day: int, minutes: Indices, step: int, width: int) -> Floats:
        """Normal values every `step` minutes, joined by straight lines, across midnight too."""
        today = self._random(stream, day, step).standard_normal((_DAY // step, width))
        tomorrow = self._random(stream, day + 1, step).standard_normal((1, width))
        knots = np.concatenate([today, tomorrow])
        index, rest = np.divmod(minutes, step)
        part = (rest / step)[:, None]
        return np.asarray(knots[index] * (1 - part) + knots[index + 1] * part)

    def _random(self, stream: int, day: int, step: int = 0) -> np.random.Generator:
        return np.random.default_rng([self._seed, stream, day % 2**32, step])


def _bump(hour: Floats, centre: float, width: float) -> Floats:
    distance = (hour - centre + 12) % 24 - 12
    return np.asarray(np.exp(-0.5 * (distance / width) ** 2))
