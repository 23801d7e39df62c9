"""Each bus's phases, neutral and nominal voltage, as the unloaded circuit shows them."""

from collections.abc import Collection, Iterable, Mapping
from itertools import combinations
from math import log, sqrt
from typing import NamedTuple

from kernelvar._feeder import (
    GROUND,
    Bus,
    Connection,
    Transformer,
    Tree,
    metallic_groups,
    network_edges,
    walk,
)
from kernelvar._grid import MAX_BASE_LOG_RATIO, voltage_zones
from kernelvar._importers.builder import FeederBuilder, rounded
from kernelvar._importers.comparison import NodeVoltages

_DEAD_KV = 1e-3
_NEUTRAL_SHARE = 0.25
_UNEVEN_PHASES = 1.3
# How far a stated base may be from the transformer's rating, as 230 V is from 240 V: on its own,
# if it is either set by name or the loads' rating, and if it is both. 277 V is 0.14 from 240 V.
_TOLERANCES = (0.08, 0.12, MAX_BASE_LOG_RATIO)
_SAME_RATING = 0.05


class LoadRating(NamedTuple):
    bus: str
    connection: Connection
    kv: float  # across the load if it has one phase, else phase to phase


class StatedVoltages(NamedTuple):
    """What a model says of its voltages, in kV."""

    bases: Mapping[str, float]  # phase to neutral, by bus
    named: Collection[str]  # the buses whose base is set by name
    sources: list[float]  # phase to ground
    loads: Iterable[LoadRating]


def dead_buses(voltages: NodeVoltages) -> list[str]:
    return [
        bus for bus, nodes in voltages.items() if not any(abs(v) > _DEAD_KV for v in nodes.values())
    ]


def believable_bases(stated: StatedVoltages, voltages: NodeVoltages) -> set[str]:
    """Of the bases set by name, those that are meant as a phase's voltage.

    Others mistake kVLL for kVLN, or give 240 V between legs, which OpenDSS divides by root 3.
    """
    found = set()
    for bus in set(stated.named).intersection(stated.bases, voltages):
        nodes = voltages[bus]
        highest = max(map(abs, nodes.values()), default=0.0)
        legs = any(abs(a - b) > 1.9 * highest for a, b in combinations(nodes.values(), 2))
        if highest and not legs and _near(highest, stated.bases[bus], MAX_BASE_LOG_RATIO):
            found.add(bus)
    return found


def describe_buses(builder: FeederBuilder, voltages: NodeVoltages, stated: StatedVoltages) -> None:
    """Fill in `builder.buses`. `voltages` are at neutral taps, with no load and no capacitors."""
    network = builder.network()
    metallic, zones = metallic_groups(network, builder.sources), voltage_zones(network)
    tree: Tree = {}
    for source in reversed(builder.sources):
        tree |= walk(source.bus, network_edges(network))
    buses = {}
    for name in [*tree, *(name for name in voltages if name not in tree)]:
        grounded = any(metallic.find((name, n)) == metallic.find(GROUND) for n in voltages[name])
        buses[name] = _measured(name, voltages[name], grounded)
    rated = _rated_kv(builder, tree, buses, voltages, stated.sources)
    # A voltage level is the buses of one zone that have one rating.
    level = {name: (zones.find(name), rated[name]) for name in buses}
    wanted: dict[tuple[str, float], set[float]] = {}
    for name, connection, kv in stated.loads:
        if volts := _across(voltages.get(name, {}), (*connection.phases, connection.neutral)):
            wanted.setdefault(level[name], set()).add(rounded(kv * buses[name].kv / volts, 3))
    kept: dict[str, float] = {}
    for name, kv in stated.bases.items():
        if name in buses:
            agreed = any(_near(kv, load, _SAME_RATING) for load in wanted.get(level[name], ()))
            if _near(kv, rated[name], _TOLERANCES[agreed + (name in stated.named)]):
                kept[name] = kv
    usual = {level[name]: kept[name] for name in sorted(kept, key=lambda n: n in stated.named)}
    for name, bus in buses.items():
        kv = kept.get(name) or usual.get(level[name], rated[name])
        builder.buses.append(bus.model_copy(update={"kv": rounded(kv)}))
        if name in tree and name not in stated.bases and level[name] not in usual:
            usual[level[name]] = kv
            builder.note(
                "the model states no voltage base at these buses and beyond, so they take the "
                "rating of their source or transformer (see --bus-kv)",
                f"{name}={kv:.5g}",
            )


def _rated_kv(
    builder: FeederBuilder,
    tree: Tree,
    buses: Mapping[str, Bus],
    voltages: NodeVoltages,
    source_kv: list[float],
) -> dict[str, float]:
    """Each bus's voltage if the source or the winding that feeds its zone were at its rating."""
    zones, units = (
        voltage_zones(builder.network()),
        {unit.id: unit for unit in builder.transformers},
    )
    windings = {winding.kv for unit in builder.transformers for winding in unit.windings}
    ratings = {*source_kv, *(kv / share for kv in windings for share in (1, sqrt(3), 2))}
    scale = {source.bus: 1 / source.voltage_pu for source in builder.sources}
    rated: dict[str, float] = {}
    for name, bus in buses.items():
        parent, edge = tree.get(name) or (name, None)
        same_zone = zones.find(parent) == zones.find(name)
        scale.setdefault(name, scale.get(parent, 1.0))
        if edge and not same_zone:
            scale[name] = _rated_over_actual(units[edge.id], name, voltages[name]) or scale[name]
        kv = bus.kv * scale[name]
        nearest = min(ratings, key=lambda rating: abs(log(rating / kv)))
        known = [rated[parent]] if same_zone and parent in rated else []
        rated[name] = next((k for k in (*known, nearest) if _near(k, kv, _TOLERANCES[0])), kv)
    return rated


def _rated_over_actual(unit: Transformer, bus: str, nodes: Mapping[int, complex]) -> float | None:
    """None if the winding's kV only gives a ratio, and is no rating."""
    winding = next(winding for winding in unit.windings if winding.bus == bus)
    volts = _across(nodes, winding.nodes)
    return winding.kv / volts if volts and _near(winding.kv, volts, MAX_BASE_LOG_RATIO) else None


def _across(nodes: Mapping[int, complex], numbers: tuple[int, ...]) -> float:
    """Between the first two of these nodes."""
    return abs(nodes.get(numbers[0], 0) - nodes.get(numbers[1], 0))


def _near(first: float, second: float, tolerance: float) -> bool:
    return first > 0 and abs(log(first / second)) < tolerance


def _measured(name: str, nodes: dict[int, complex], grounded: bool) -> Bus:
    highest = max(map(abs, nodes.values()), default=0.0)
    if highest <= _DEAD_KV:
        return Bus(id=name, kv=1.0, phases=())
    low = {number for number, v in nodes.items() if abs(v) < _NEUTRAL_SHARE * highest}
    if not grounded:  # voltages to ground mean little here, so go by the usual numbering
        low = {number for number in nodes if number > 3}
    phases = tuple(sorted(nodes.keys() - low))
    neutral = min((n for n in low if n > 3), default=0)
    sizes = [abs(nodes[number] - nodes.get(neutral, 0)) for number in phases] or [highest]
    uneven = max(sizes) > _UNEVEN_PHASES * min(sizes)
    kv = max(sizes)
    if len(phases) > 1 and (uneven or not (grounded or neutral)):
        kv = max(abs(nodes[a] - nodes[b]) for a, b in combinations(phases, 2)) / sqrt(3)
    return Bus(
        id=name,
        kv=max(kv, _DEAD_KV),
        phases=phases,
        neutral=neutral,
        between_phases=uneven and grounded,
    )
