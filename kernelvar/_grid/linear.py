"""The linear grid model that rule design works on."""

import hashlib
import threading
from collections import OrderedDict

import numpy as np

from kernelvar._grid.feeder import Feeder
from kernelvar._grid.flows import flow_shares, line_ids
from kernelvar._grid.linear_form import LinearModel
from kernelvar._grid.linearise import linearise
from kernelvar._grid.radial import radial_model

__all__ = ["LinearModel", "flow_shares", "line_ids", "linear_model"]

_CACHE_BYTES = 512 * 2**20
_CACHE_MODELS = 256
_ELECTRICAL = {
    "base_kv": True,
    "base_kva": True,
    "source": True,
    "lines": True,
    "network": True,
    "sites": {"__all__": {"bus", "connection", "nominal_load_kw", "power_factor"}},
}

_cache: OrderedDict[bytes, LinearModel] = OrderedDict()
_cache_lock = threading.Lock()


def linear_model(feeder: Feeder) -> LinearModel:
    """The model for design. Equal grids share one, so its arrays are read-only."""
    key = hashlib.sha256(feeder.model_dump_json(include=_ELECTRICAL).encode()).digest()  # type: ignore[arg-type]
    with _cache_lock:
        if key in _cache:
            _cache.move_to_end(key)
            return _cache[key]
    model = radial_model(feeder) if feeder.network is None else linearise(feeder)
    for array in vars(model).values():
        if isinstance(array, np.ndarray):
            array.flags.writeable = False
    with _cache_lock:
        _cache[key] = model
        while len(_cache) > 1 and (len(_cache) > _CACHE_MODELS or _cached_bytes() > _CACHE_BYTES):
            _cache.popitem(last=False)
    return model


def _cached_bytes() -> int:
    return sum(2 * (model.r.nbytes + model.loss_qq.nbytes) for model in _cache.values())
