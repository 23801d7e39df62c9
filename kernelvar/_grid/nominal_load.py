"""Each site's load at the feeder's peak."""

import numpy as np

from kernelvar._feeder import Feeder, stated_load
from kernelvar._grid.linear.radial import radial_model
from shared._types import Floats

KVA_PER_KW = 1.1
_GUESSED_DROP_PU = 0.05


def nominal_load_kw(feeder: Feeder) -> Floats:
    """(S,) as stated; else as large as the site's PV; else like the other sites.

    With nothing to go on, equal loads that take 5 % off the lowest voltage.
    """
    kw = np.full(len(feeder.sites), np.nan)
    for column, site in enumerate(feeder.sites):
        if site.nominal_load_kw is not None:
            kw[column] = site.nominal_load_kw
        elif site.inverter is not None:
            kw[column] = site.inverter.kva / KVA_PER_KW
    unknown = np.isnan(kw)
    if unknown.any():
        known = kw[kw > 0]
        kw[unknown] = np.median(known) if known.size else _guess_kw(feeder)
    return kw


def _guess_kw(feeder: Feeder) -> float:
    """The l with max(R 1 + X tan(phi)) l / base_kva = _GUESSED_DROP_PU, if the feeder is a tree."""
    if feeder.network is None:
        model = radial_model(feeder)
        drop = (model.r.sum(axis=1) + model.x @ stated_load(feeder)[1]).max()
        if drop > 0:
            return float(_GUESSED_DROP_PU / drop * feeder.base_kva)
    return feeder.base_kva / len(feeder.sites)
