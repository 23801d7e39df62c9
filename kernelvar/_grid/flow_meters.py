"""Which sites' power flows through which lines."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from kernelvar._errors import FeederError
from kernelvar._feeder import Edge, Feeder, Tree, edges, sites_beyond, sources_of, walk
from kernelvar._grid.opendss.circuit import Circuit
from kernelvar._grid.opendss.jacobian import Jacobian, blocks, power_change
from shared._types import Floats
from shared._wording import some

# A share this near to all or nothing is that, apart from losses.
_WHOLE_SHARE = 0.01


def line_ids(feeder: Feeder) -> tuple[str, ...]:
    """Every line or transformer that could carry a flow meter."""
    return tuple(dict.fromkeys(edge.id for edge in edges(feeder)))


def flow_shares(feeder: Feeder, lines: Sequence[str]) -> Floats:
    """(lines, S): the share of each site's net consumption that flows through each line.

    Flow is positive away from the source, whichever way the line is written.
    """
    shares = np.zeros((len(lines), len(feeder.sites)))
    if not len(lines):
        return shares
    links, tree, order = _spanning_tree(feeder)
    by_id = {edge.id: edge for edge in reversed(links)}
    if unknown := [line for line in lines if line not in by_id]:
        raise FeederError(f"feeder {feeder.name!r} has no line {some(unknown)}")
    looped, beyond = _in_loops(links, tree, order), sites_beyond(feeder, tree)
    fed_buses: dict[str, list[str]] = {}
    for bus, step in tree.items():
        if step:
            fed_buses.setdefault(step[1].id, []).append(bus)
    for row, line in enumerate(lines):
        if line not in looped:
            shares[row] = np.any([beyond[bus] for bus in fed_buses[line]], axis=0)
    if divided := [row for row, line in enumerate(lines) if line in looped]:
        meters = [by_id[lines[row]] for row in divided]
        outward = [1 if order[edge.from_bus] < order[edge.to_bus] else -1 for edge in meters]
        shares[divided] = np.array(outward)[:, None] * _divided_shares(feeder, meters) + 0.0
    return shares


def suggested_flow_meters(feeder: Feeder) -> tuple[str, ...]:
    """Up to three lines whose flows say most: the head, and two that part the load evenly."""
    links, tree, order = _spanning_tree(feeder)
    looped, beyond = _in_loops(links, tree, order), sites_beyond(feeder, tree)
    weights = np.array([site.nominal_load_kw or 0.0 for site in feeder.sites]) + 1e-6
    candidates = {
        step[1].id: beyond[bus]
        for bus, step in tree.items()
        if step and step[1].id and step[1].kind == "line" and step[1].id not in looped
    }
    if not candidates:
        return ()
    names, masks = list(candidates), np.array(list(candidates.values()))
    chosen = [int((masks @ weights).argmax())]
    for _ in range(2):
        # Sites that every chosen meter counts alike cannot be told apart: split the largest lots.
        lots = np.unique(masks[chosen].T, axis=0, return_inverse=True)[1].ravel()
        lot_weights = weights[:, None] * (lots[:, None] == np.arange(lots.max() + 1))
        inside = masks @ lot_weights
        gain = (inside * (lot_weights.sum(axis=0) - inside)).sum(axis=1)
        if gain.max() > 1e-9 * weights.sum() ** 2:
            chosen.append(int(gain.argmax()))
    return tuple(names[row] for row in chosen)


def _spanning_tree(feeder: Feeder) -> tuple[list[Edge], Tree, dict[str, int]]:
    """With every source tied to the first by an edge without a name."""
    root = feeder.source.bus
    links = edges(feeder) + [Edge("", root, source.bus) for source in sources_of(feeder)[1:]]
    tree = walk(root, links)
    return links, tree, {bus: position for position, bus in enumerate(tree)}


def _in_loops(links: list[Edge], tree: Tree, order: dict[str, int]) -> set[str]:
    """The edges that have another path beside them."""
    in_tree = {step[1] for step in tree.values() if step}
    looped = set()
    for edge in links:
        if edge not in in_tree:
            looped.add(edge.id)
            near, far = sorted((edge.from_bus, edge.to_bus), key=order.__getitem__)
            while near != far and (step := tree[far]):
                looped.add(step[1].id)
                near, far = sorted((near, step[0]), key=order.__getitem__)
    return looped


def _divided_shares(feeder: Feeder, meters: Sequence[Edge]) -> Floats:
    """(meters, S): -dP_line / dp_site on the unloaded network, where paths are parallel."""
    sites = feeder.sites
    circuit = Circuit.unloaded(feeder, sites, keep={edge.id for edge in meters})
    volts = circuit.solve(controls=False)
    watts = sparse.vstack([power_change(circuit, volts, edge.id, 1) for edge in meters])
    jacobian = Jacobian(circuit, volts)
    shares = np.hstack([watts @ jacobian.per_kw(block) for block in blocks(len(sites))]) / -1000
    whole = np.round(shares)
    return np.asarray(np.where(np.abs(shares - whole) < _WHOLE_SHARE, whole, shares))
