"""What is joined to what, in both kinds of feeder."""

from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass
from math import sqrt
from typing import Generic, Literal, NamedTuple, TypeVar

import numpy as np

from kernelvar._feeder.network import Branch, Bus, Network, Source, Transformer, Winding, delta_legs
from kernelvar._feeder.schema import FeederFields
from shared._types import Flags

Node = tuple[str, int]
GROUND: Node = ("", 0)
_Item = TypeVar("_Item", bound=Hashable)


class DisjointSets(Generic[_Item]):
    """Disjoint sets. scipy's needs every item added first, and is several times slower."""

    def __init__(self) -> None:
        self._parents: dict[_Item, _Item] = {}

    def find(self, item: _Item) -> _Item:
        parents = self._parents
        while (parent := parents.get(item, item)) != item:
            parents[item] = parents.get(parent, parent)
            item = parents[item]
        return item

    def join(self, first: _Item, second: _Item) -> bool:
        """Returns False if they were joined already."""
        first, second = self.find(first), self.find(second)
        if first != second:
            self._parents[second] = first
        return first != second


class Edge(NamedTuple):
    id: str
    from_bus: str
    to_bus: str
    kind: Literal["line", "transformer", "regulator"] = "line"


Tree = dict[str, tuple[str, Edge] | None]


@dataclass(frozen=True)
class Probe:
    """A voltage that the objective and the band apply to: between two nodes of a bus."""

    name: str
    bus: str
    nodes: tuple[int, int]
    base_kv: float


def node(bus: str, number: int) -> Node:
    return (bus, number) if number else GROUND


def edges(feeder: FeederFields) -> list[Edge]:
    if feeder.network is None:
        return [Edge(line.id, line.from_bus, line.to_bus) for line in feeder.lines]
    return network_edges(feeder.network)


def network_edges(network: Network) -> list[Edge]:
    found = [Edge(b.id, b.from_bus, b.to_bus) for b in network.lines if b.from_bus != b.to_bus]
    regulated = {regulator.transformer for regulator in network.regulators}
    for unit in network.transformers:
        first, *others = dict.fromkeys(winding.bus for winding in unit.windings)
        found += [
            Edge(unit.id, first, other, "regulator" if unit.id in regulated else "transformer")
            for other in others
        ]
    return found


def walk(start: str, links: Iterable[Edge]) -> Tree:
    """Every bus within reach, nearest first, with the bus and the edge that lead to it."""
    neighbours: dict[str, list[tuple[str, Edge]]] = {}
    for edge in links:
        neighbours.setdefault(edge.from_bus, []).append((edge.to_bus, edge))
        neighbours.setdefault(edge.to_bus, []).append((edge.from_bus, edge))
    reached: Tree = {start: None}
    queue = [start]
    for bus in queue:
        for other, edge in neighbours.get(bus, ()):
            if other not in reached:
                reached[other] = (bus, edge)
                queue.append(other)
    return reached


def network_of(feeder: FeederFields) -> Network:
    """The feeder's network; for a hand-written feeder, its single-phase equivalent."""
    if feeder.network is not None:
        return feeder.network
    buses = walk(feeder.source.bus, edges(feeder))
    return Network(
        buses=tuple(Bus(id=bus, kv=feeder.base_kv) for bus in buses),
        lines=tuple(
            Branch(
                id=line.id,
                from_bus=line.from_bus,
                to_bus=line.to_bus,
                r_ohm=((line.r_ohm,),),
                x_ohm=((line.x_ohm,),),
            )
            for line in feeder.lines
        ),
    )


def conductors(line: Branch) -> Iterator[tuple[Node, Node]]:
    for start, end in zip(line.from_nodes, line.to_nodes, strict=False):
        yield node(line.from_bus, start), node(line.to_bus, end)


def winding_nodes(unit: Transformer, winding: Winding) -> list[Node]:
    """The nodes that a winding touches: a three-phase delta leaves its last conductor unused."""
    closed_delta = winding.kind == "delta" and unit.phases == 3
    return [node(winding.bus, n) for n in (winding.nodes[:3] if closed_delta else winding.nodes)]


def metallic_groups(network: Network, sources: Iterable[Source]) -> DisjointSets[Node]:
    """Nodes joined by wire or winding. Those outside the group of GROUND float."""
    groups = DisjointSets[Node]()
    for source in sources:
        for phase in source.phases:
            groups.join(GROUND, node(source.bus, phase))
    for line in network.lines:
        for start, end in conductors(line):
            groups.join(start, end)
    for unit in network.transformers:
        touched = [winding_nodes(unit, winding) for winding in unit.windings]
        if unit.auto:
            touched[:2] = [[n for n in touched[0] if n != GROUND] + touched[1]]
        for winding, nodes in zip(unit.windings[-len(touched) :], touched, strict=True):
            earthed = winding.kind == "wye" and winding.neutral_ohm is not None
            for other in [*nodes[1:], *([GROUND] if earthed else [])]:
                groups.join(nodes[0], other)
    return groups


def supplied_nodes(network: Network, sources: Iterable[Source]) -> set[Node]:
    """The nodes that a source reaches, along wires and across transformers."""
    neighbours: dict[Node, list[Node]] = {}
    for line in network.lines:
        for start, end in conductors(line):
            neighbours.setdefault(start, []).append(end)
            neighbours.setdefault(end, []).append(start)
    for unit in network.transformers:
        nodes = [n for winding in unit.windings for n in winding_nodes(unit, winding)]
        for touched in nodes:
            neighbours.setdefault(touched, []).extend(nodes)
    queue = [node(source.bus, phase) for source in sources for phase in source.phases]
    reached = {GROUND, *queue}
    for current in queue:
        for other in neighbours.get(current, ()):
            if other not in reached:
                reached.add(other)
                queue.append(other)
    return reached


def voltage_probes(network: Network, sources: Iterable[Source]) -> list[Probe]:
    """Phase to neutral at each bus; phase to phase where there is no path to ground."""
    groups = metallic_groups(network, sources)
    ground = groups.find(GROUND)
    single_phase = all(bus.phases == (1,) for bus in network.buses)
    probes = []
    for bus in network.buses:
        floats = all(groups.find((bus.id, phase)) != ground for phase in bus.phases)
        if (bus.between_phases or (floats and not bus.neutral)) and len(bus.phases) > 1:
            probes += [
                Probe(f"{bus.id}.{a}-{b}", bus.id, (a, b), bus.kv * sqrt(3))
                for a, b in delta_legs(bus.phases)
            ]
        elif bus.neutral or not floats:
            probes += [
                Probe(bus.id if single_phase else f"{bus.id}.{n}", bus.id, (n, bus.neutral), bus.kv)
                for n in bus.phases
            ]
    return probes


def sources_of(feeder: FeederFields) -> tuple[Source, ...]:
    return (feeder.source, *(feeder.network.other_sources if feeder.network else ()))


def sites_beyond(feeder: FeederFields, tree: Tree) -> dict[str, Flags]:
    """For each bus of a `walk`, which sites are at it or farther out."""
    beyond = dict(zip(tree, np.zeros((len(tree), len(feeder.sites)), dtype=bool), strict=True))
    for column, site in enumerate(feeder.sites):
        beyond[site.bus][column] = True
    for bus, step in reversed(tree.items()):
        if step:
            beyond[step[0]] |= beyond[bus]
    return beyond
