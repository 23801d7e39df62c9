"""What inverters without an agent gave. They report nothing, so it follows from their settings."""

import numpy as np

from kernelvar._feeder import Feeder
from kernelvar._grid import CurveArrays, LinearModel, var_ranges_kvar, with_autonomous
from shared._curve import default_curve
from shared._types import Floats


class Autonomous:
    """Those of a feeder's S sites, at T times. Powers are in per unit."""

    def __init__(self, model: Feeder, grid: LinearModel, pv_kw: Floats) -> None:
        sites = set(with_autonomous(model, ()))
        self.columns = [at for at, site in enumerate(model.sites) if site.id in sites]
        self._shape, self._x = pv_kw.shape, grid.x[:, self.columns]
        self._sensors = grid.site_nodes[self.columns]
        if sites:
            own = [inverter for site, inverter in model.inverters.items() if site in sites]
            # One on a power factor has a range of a single value, so any curve will do.
            curves = [each.own_curve or default_curve(each.kva) for each in own]
            self._curves = CurveArrays.of(curves, model.base_kva)
            ranges = var_ranges_kvar(own, pv_kw[:, self.columns].T)
            self._lowest, self._highest = (each / model.base_kva for each in ranges)

    def settled(self, nodes_pu: Floats, relief: Floats | None = None) -> Floats:
        """Their vars (T, S), where the voltages (T, M) would be `nodes_pu` without them.

        `relief` (S,) is by how much each site's vars lower every voltage, besides.
        """
        q = np.zeros(self._shape)
        if self.columns:
            x = self._sensors @ self._x - (0.0 if relief is None else relief[self.columns])
            own = self._curves.settled(self._sensors @ nodes_pu.T, x, self._lowest, self._highest)
            q[:, self.columns] = own.T
        return q
