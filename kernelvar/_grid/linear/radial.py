"""The linear model of a single-phase radial feeder, as in Garg et al. (2018)."""

import numpy as np
from scipy import sparse

from kernelvar._feeder import Feeder, edges, sites_beyond, walk
from kernelvar._grid.linear.model import LinearModel
from kernelvar._grid.sensor_nodes import meter_nodes


def radial_model(feeder: Feeder) -> LinearModel:
    """R[i, j] + j X[i, j] (M, S) sums z / z_base over the lines that the paths to i and j share.

    z_base = 1000 base_kv^2 / base_kva, in ohms. The losses are q' R q, on the sites' rows of R.
    """
    tree = walk(feeder.source.bus, edges(feeder))
    beyond = sites_beyond(feeder, tree)
    rows = {bus: row for row, bus in enumerate(tree)}
    lines = {line.id: line for line in feeder.lines}
    base_ohm = feeder.base_kv**2 * 1000 / feeder.base_kva
    count = len(feeder.sites)
    r, x = np.zeros((len(rows), count)), np.zeros((len(rows), count))
    for bus, step in tree.items():
        if step:
            parent, line = rows[step[0]], lines[step[1].id]
            r[rows[bus]] = r[parent] + beyond[bus] * (line.r_ohm / base_ohm)
            x[rows[bus]] = x[parent] + beyond[bus] * (line.x_ohm / base_ohm)
    site_rows = [rows[site.bus] for site in feeder.sites]
    site_nodes = sparse.csr_array(
        (np.ones(count), (np.arange(count), site_rows)), shape=(count, len(rows))
    )
    v0 = np.full(len(rows), feeder.source.voltage_pu)
    meters = meter_nodes(feeder.voltage_meters, tuple(rows))
    return LinearModel(tuple(rows), v0, v0, r, x, r[site_rows], site_nodes, meters)
