"""The linear grid model that rule design works on."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from kernelvar._grid.feeder import Feeder
from shared._types import Floats


@dataclass(frozen=True, eq=False)
class LinearModel:
    """Voltages at M nodes, and losses, from the net injections p, q of S sites, all per unit.

    v = v0 + R p + X q. The losses that depend on q are q' loss_qq q + 2 q' (loss_qp p + loss_q).
    """

    nodes: tuple[str, ...]
    v0: Floats  # (M,)
    v_target: Floats  # (M,) what the objective measures deviation from
    r: Floats  # (M, S)
    x: Floats  # (M, S)
    loss_qq: Floats  # (S, S)
    site_nodes: sparse.csr_array  # (S, M) averages the nodes that each site is connected to
    loss_qp: Floats | None = None  # (S, S)
    loss_q: Floats | None = None  # (S,)

    def voltages_pu(self, p_pu: Floats, q_pu: Floats) -> Floats:
        """Voltages (T, M) for injections (T, S)."""
        return self.v0 + p_pu @ self.r.T + q_pu @ self.x.T


def _paths(feeder: Feeder) -> tuple[dict[str, int], Floats]:
    """Each bus's row, and a (buses, lines) matrix that marks the lines from the source to it."""
    neighbours: dict[str, list[tuple[str, int]]] = {feeder.source.bus: []}
    for index, line in enumerate(feeder.lines):
        neighbours.setdefault(line.from_bus, []).append((line.to_bus, index))
        neighbours.setdefault(line.to_bus, []).append((line.from_bus, index))
    rows = {feeder.source.bus: 0}
    paths = np.zeros((len(neighbours), len(feeder.lines)))
    pending = [feeder.source.bus]
    while pending:
        bus = pending.pop()
        for other, index in neighbours[bus]:
            if other not in rows:
                rows[other] = len(rows)
                paths[rows[other]] = paths[rows[bus]]
                paths[rows[other], index] = 1.0
                pending.append(other)
    return rows, paths


def linear_model(feeder: Feeder) -> LinearModel:
    """R[i, j] (X[i, j]) sums the resistance (reactance) that the paths to i and j share."""
    rows, paths = _paths(feeder)
    base_ohm = feeder.base_kv**2 * 1000 / feeder.base_kva
    site_rows = [rows[site.bus] for site in feeder.sites]
    r = (paths * [line.r_ohm / base_ohm for line in feeder.lines]) @ paths[site_rows].T
    x = (paths * [line.x_ohm / base_ohm for line in feeder.lines]) @ paths[site_rows].T
    count = len(site_rows)
    site_nodes = sparse.csr_array(
        (np.ones(count), (np.arange(count), site_rows)), shape=(count, len(rows))
    )
    v0 = np.full(len(rows), feeder.source.voltage_pu)
    return LinearModel(tuple(rows), v0, v0, r, x, r[site_rows], site_nodes)


def line_ids(feeder: Feeder) -> tuple[str, ...]:
    """Every line that could carry a flow meter."""
    return tuple(line.id for line in feeder.lines)


def flow_shares(feeder: Feeder, lines: Sequence[str]) -> Floats:
    """(lines, S): the share of each site's net consumption that flows through each line."""
    rows, paths = _paths(feeder)
    columns = {line.id: index for index, line in enumerate(feeder.lines)}
    site_paths = paths[[rows[site.bus] for site in feeder.sites]]
    return site_paths[:, [columns[line] for line in lines]].T
