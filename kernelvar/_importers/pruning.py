"""Leaving out the parts of a model that no source reaches."""

from collections.abc import Collection, Iterator, Sequence
from typing import TypeVar

from kernelvar._feeder import (
    GROUND,
    Branch,
    Capacitor,
    Connection,
    DisjointSets,
    Generator,
    Node,
    Site,
    conductors,
    metallic_groups,
    node,
    supplied_nodes,
)
from kernelvar._importers.builder import FeederBuilder

_Attached = TypeVar("_Attached", Site, Generator, Capacitor)


def prune(builder: FeederBuilder, dead: Collection[str] = ()) -> None:
    """Drop and name what is cut off. `dead` adds buses known to have no voltage."""
    network = builder.network()
    supplied = {n for n in supplied_nodes(network, builder.sources) if n[0] not in dead}
    live = {bus for bus, _ in supplied}
    for bus in builder.buses:
        if bus.id not in live:
            builder.note("dead buses, which no source reaches, are left out", bus.id)
    builder.buses = [
        bus.model_copy(update={"phases": tuple(n for n in bus.phases if (bus.id, n) in supplied)})
        for bus in builder.buses
        if bus.id in live
    ]
    metallic = metallic_groups(network, builder.sources)
    # A neutral wire may be tied only to ground.
    used = supplied | {
        end
        for line in builder.lines
        for pair in conductors(line)
        for end in pair
        if metallic.find(end) == metallic.find(GROUND)
    }
    whole = {line.id: line for line in builder.lines if {line.from_bus, line.to_bus} <= live}
    builder.lines = list(_used_conductors(list(whole.values()), used))
    builder.transformers = [
        unit for unit in builder.transformers if all(w.bus in live for w in unit.windings)
    ]
    watchable = {line.id for line in builder.lines if line is whole[line.id]}
    watchable |= {unit.id for unit in builder.transformers}
    builder.regulators = [
        regulator
        for regulator in builder.regulators
        if regulator.transformer in watchable and (regulator.remote_bus or "") in live
    ]
    builder.sites = _attached(builder, builder.sites, metallic)
    builder.generators = _attached(builder, builder.generators, metallic)
    builder.capacitors = _attached(builder, builder.capacitors, metallic)
    for index, bank in enumerate(builder.capacitors):
        if bank.control and bank.control.element not in {None, *watchable}:
            builder.note("capacitors whose control cannot be carried over are held", bank.id)
            builder.capacitors[index] = bank.model_copy(update={"control": None})


def _used_conductors(lines: Sequence[Branch], used: Collection[Node]) -> Iterator[Branch]:
    for line in lines:
        kept = [i for i, (a, b) in enumerate(conductors(line)) if a in used and b in used]
        if kept:
            yield with_conductors(line, kept)


def with_conductors(line: Branch, kept: Sequence[int]) -> Branch:
    if len(kept) == len(line.from_nodes):
        return line
    matrices = {
        name: tuple(tuple(matrix[i][j] for j in kept) for i in kept)
        for name in ("r_ohm", "x_ohm", "b_us")
        if (matrix := getattr(line, name))
    }
    ends = {end: tuple(getattr(line, end)[i] for i in kept) for end in ("from_nodes", "to_nodes")}
    return line.model_copy(update=matrices | ends)


def _attached(
    builder: FeederBuilder, parts: list[_Attached], metallic: DisjointSets[Node]
) -> list[_Attached]:
    phases_at = {bus.id: bus.phases for bus in builder.buses}
    kept = []
    for part in parts:
        kind, old = type(part).__name__.lower(), part.connection
        phases = tuple(n for n in old.phases if n in phases_at.get(part.bus, ()))
        if len(phases) < (2 if old.kind == "delta" else 1):
            builder.note(f"{kind}s that no source reaches are left out", part.id)
            continue
        live = old.model_copy(update={"phases": phases})
        changes: dict[str, object] = {"connection": live}
        if phases != old.phases:
            builder.note(f"{kind}s on partly dead phases keep only the live ones", part.id)
            changes |= _scaled(part, len(live.legs) / len(old.legs))
        if not isinstance(part, Capacitor) and old.kind == "wye" and len(phases) > 1:
            star, first = node(part.bus, old.neutral), node(part.bus, phases[0])
            if metallic.find(star) != metallic.find(first):
                builder.note(f"wye {kind}s with no neutral path are connected in delta", part.id)
                changes["connection"] = Connection(kind="delta", phases=phases)
        kept.append(part.model_copy(update=changes))
    return kept


def _scaled(part: Site | Generator | Capacitor, share: float) -> dict[str, object]:
    if isinstance(part, Capacitor):
        return {"steps_kvar": tuple(kvar * share for kvar in part.steps_kvar)}
    if isinstance(part, Generator):
        return {"kw": part.kw * share, "kvar": part.kvar * share}
    return {"nominal_load_kw": (part.nominal_load_kw or 0) * share}
