"""Each feeder's linear model, made once."""

import hashlib
import threading
from collections import OrderedDict
from typing import Any

import numpy as np

from kernelvar._feeder import Feeder
from kernelvar._grid.linear.model import LinearModel
from kernelvar._grid.linear.radial import radial_model
from kernelvar._grid.linear.tangent import linearise

_CACHE_BYTES = 512 * 2**20
_CACHE_MODELS = 256
# Calibration gives a feeder new impedances at every design, and the old ones never come back.
_MODELS_PER_FEEDER = 3
# The key is all the rest, so a new field counts until it is named here.
_NOT_ELECTRICAL: dict[str, Any] = {
    **dict.fromkeys(("format_version", "name", "description", "timezone", "coordinates"), True),
    **dict.fromkeys(("flow_meters", "objective", "design"), True),
    "sites": {"__all__": {"id", "inverter", "meter_ids"}},
}

_cache: OrderedDict[bytes, tuple[str, LinearModel]] = OrderedDict()
_cache_lock = threading.Lock()


def linear_model(feeder: Feeder) -> LinearModel:
    """The model for design. Equal grids share one, so its arrays are read-only."""
    grid = feeder.model_dump_json(exclude=_NOT_ELECTRICAL).encode()
    load_only = bytes(site.inverter is None for site in feeder.sites if site.loads)
    key = hashlib.sha256(grid + load_only).digest()
    with _cache_lock:
        if key in _cache:
            _cache.move_to_end(key)
            return _cache[key][1]
    model = radial_model(feeder) if feeder.network is None else linearise(feeder)
    parts = (model, model.regulators) if model.regulators else (model,)
    for array in (value for part in parts for value in vars(part).values()):
        if isinstance(array, np.ndarray):
            array.flags.writeable = False
    with _cache_lock:
        _cache[key] = feeder.name, model
        own = [other for other, (name, _) in _cache.items() if name == feeder.name]
        for stale in own[:-_MODELS_PER_FEEDER]:
            del _cache[stale]
        while len(_cache) > 1 and (len(_cache) > _CACHE_MODELS or _cached_bytes() > _CACHE_BYTES):
            _cache.popitem(last=False)
    return model


def _cached_bytes() -> int:
    return sum(2 * (model.r.nbytes + model.loss_qq.nbytes) for _, model in _cache.values())
