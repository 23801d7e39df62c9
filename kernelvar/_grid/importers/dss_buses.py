"""Each bus's phases, neutral and nominal voltage, as the unloaded circuit shows them."""

from itertools import combinations
from math import log, sqrt

from kernelvar._grid.importers.draft import Draft, rounded
from kernelvar._grid.network import Bus
from kernelvar._grid.topology import GROUND, Tree, metallic_groups, network_edges, walk

# Phasors in kV, by bus and node.
NodeVoltages = dict[str, dict[int, complex]]

_DEAD_KV = 1e-3
_NEUTRAL_SHARE = 0.25
_UNEVEN_PHASES = 1.3
# A model's own base may be this far from the transformer ratings, as 230 V is from 240 V.
_BASE_TOLERANCE = 0.08


def dead_buses(voltages: NodeVoltages) -> list[str]:
    return [
        bus for bus, nodes in voltages.items() if not any(abs(v) > _DEAD_KV for v in nodes.values())
    ]


def describe_buses(
    draft: Draft, voltages: NodeVoltages, stated_kv: dict[str, float], source_kv: list[float]
) -> None:
    """Fill in `draft.buses`. `voltages` are at neutral taps, with no load and no capacitors."""
    network = draft.network()
    metallic = metallic_groups(network, draft.sources)
    ground, level = metallic.find(GROUND), draft.sources[0].voltage_pu
    rated = {winding.kv for unit in draft.transformers for winding in unit.windings}
    ratings = {*source_kv, *rated, *(kv / sqrt(3) for kv in rated), *(kv / 2 for kv in rated)}
    tree: Tree = {}
    for source in reversed(draft.sources):
        tree |= walk(source.bus, network_edges(network))
    buses: dict[str, Bus] = {}
    for name in [*tree, *(name for name in voltages if name not in tree)]:
        nodes = voltages[name]
        grounded = any(metallic.find((name, number)) == ground for number in nodes)
        bus = _measured(name, nodes, grounded)
        kv = bus.kv / level
        step = tree.get(name)
        if step and step[1].kind == "line" and step[0] in buses and _near(buses[step[0]].kv, kv):
            kv = buses[step[0]].kv
        elif _near(nearest := min(ratings, key=lambda rating: abs(log(rating / kv))), kv):
            kv = nearest
        if _near(stated := stated_kv.get(name, 0), kv):
            kv = stated
        elif stated and bus.phases and name in tree and not bus.between_phases:
            draft.note("voltage bases that do not fit the transformers are replaced", name)
        buses[name] = bus.model_copy(update={"kv": rounded(kv)})
    draft.buses = list(buses.values())


def _near(first: float, second: float) -> bool:
    return abs(first / second - 1) < _BASE_TOLERANCE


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
