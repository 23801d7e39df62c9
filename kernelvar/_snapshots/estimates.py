"""Estimates that need only one moment's readings, so that training and live signals agree."""

import numpy as np

from kernelvar._feeder import Feeder
from shared._types import Flags, Floats

PV_OVER_RATING = 1.5  # output beyond this share of the kVA rating is a spike
PV_STANDBY = 0.05  # an inverter draws less than this share of its rating


def ratings_kva(feeder: Feeder) -> Floats:
    """(S,), zero where a site has no inverter."""
    return np.array([site.inverter.kva if site.inverter else 0.0 for site in feeder.sites])


def nominal_loads_kw(feeder: Feeder) -> Floats:
    """(S,), NaN where the feeder gives none."""
    return np.array([site.nominal_load_kw for site in feeder.sites], dtype=np.float64)


def kvar_per_kw(feeder: Feeder) -> Floats:
    """(S,): q / p = tan(acos(power factor)), lagging."""
    return np.asarray(np.tan(np.arccos([site.power_factor for site in feeder.sites])))


def share_of_size(values: Floats, known: Flags, sizes: Floats) -> Floats:
    """(T,): the sum of the known `values` (S, T) over the sum of their `sizes` (S,), or NaN."""
    total, size = np.zeros(values.shape[1]), np.zeros(values.shape[1])
    for site in np.flatnonzero(sizes > 0):
        total += np.where(known[site], values[site], 0.0)
        size += known[site] * sizes[site]
    return np.where(size > 0, total / np.where(size > 0, size, 1.0), np.nan)


def load_level(load_kw: Floats, known: Flags, nominal_kw: Floats) -> Floats:
    """(T,): sum of known `load_kw` (S, T) / sum of their `nominal_kw` (S,); 1 if there is none."""
    return np.nan_to_num(share_of_size(load_kw, known, nominal_kw), nan=1.0).clip(min=0.0)
