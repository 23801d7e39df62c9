"""Which of the feeder's voltages each site and voltage meter sees."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from kernelvar._feeder import Probe, Site


def site_nodes(sites: Sequence[Site], probes: Sequence[Probe]) -> sparse.csr_array:
    """(S, M): averages the voltages of the phases that each site is connected to."""
    at_bus: dict[str, list[int]] = {}
    for index, probe in enumerate(probes):
        at_bus.setdefault(probe.bus, []).append(index)
    rows, columns, weights = [], [], []
    for row, site in enumerate(sites):
        own = {*site.connection.phases, site.connection.neutral}
        nearby = at_bus.get(site.bus, [])
        seen = [i for i in nearby if own.issuperset(probes[i].nodes)]
        seen = seen or [i for i in nearby if probes[i].nodes[0] in own] or nearby
        rows += [row] * len(seen)
        columns += seen
        weights += [1 / len(seen) for _ in seen]
    return sparse.csr_array((weights, (rows, columns)), shape=(len(sites), len(probes)))


def meter_nodes(buses: Sequence[str], node_buses: Sequence[str]) -> sparse.csr_array:
    """(V, M): averages the voltages of all the phases of each metered bus."""
    rows = {bus: row for row, bus in enumerate(buses)}
    columns = [column for column, bus in enumerate(node_buses) if bus in rows]
    own = np.array([rows[node_buses[column]] for column in columns], dtype=np.intp)
    weights = 1 / np.bincount(own)[own]
    return sparse.csr_array((weights, (own, columns)), shape=(len(buses), len(node_buses)))
