"""Giving a feeder more inverters."""

import numpy as np

from kernelvar._errors import FeederError
from kernelvar._feeder import Feeder, Inverter, amend_feeder
from kernelvar._grid.nominal_load import KVA_PER_KW, nominal_load_kw


def add_inverters(
    feeder: Feeder, share: float = 1.0, *, kva_per_kw: float = KVA_PER_KW, seed: int = 0
) -> Feeder:
    """Add inverters at random loads, until `share` of the sites with load have one.

    Each is rated `kva_per_kw` times its site's nominal load. A larger share keeps the sites that
    a smaller one chose.
    """
    if not 0 <= share <= 1:
        raise FeederError(f"the share of sites with an inverter must be from 0 to 1, not {share:g}")
    if not 0 < kva_per_kw <= 1000:
        raise FeederError(f"kVA per kW must be above 0 and at most 1000, not {kva_per_kw:g}")
    load_kw, sites = nominal_load_kw(feeder), list(feeder.sites)
    loaded = np.random.default_rng(seed).permutation(np.flatnonzero(load_kw > 0))
    bare = [index for index in loaded if sites[index].inverter is None]
    wanted = max(round(share * loaded.size), share > 0) - (loaded.size - len(bare))
    for index in bare[: max(wanted, 0)]:
        inverter = Inverter(kva=float(f"{kva_per_kw * load_kw[index]:.6g}"))
        changes = {"inverter": inverter, "nominal_load_kw": float(load_kw[index])}
        sites[index] = sites[index].model_copy(update=changes)
    return amend_feeder(feeder, sites=sites)
