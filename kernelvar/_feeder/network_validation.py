"""The problems of an imported feeder's network."""

from collections.abc import Iterator

from kernelvar._feeder.network import (
    Branch,
    Capacitor,
    Connection,
    Generator,
    Network,
    Regulator,
    Transformer,
)
from kernelvar._feeder.schema import FeederFields
from kernelvar._feeder.site import Site
from kernelvar._feeder.topology import metallic_groups, node, sources_of, supplied_nodes
from shared._wording import some


def network_problems(feeder: FeederFields, network: Network) -> list[str]:
    problems = list(_unknown_buses(network))
    for line in network.lines:
        problems += (f"line {line.id!r}: {problem}" for problem in _line_problems(line))
    units = {unit.id: unit for unit in network.transformers}
    for unit in network.transformers:
        problems += (
            f"transformer {unit.id!r}: {problem}" for problem in _transformer_problems(unit)
        )
    for regulator in network.regulators:
        found = _regulator_problems(regulator, units.get(regulator.transformer))
        problems += (f"regulator {regulator.id!r}: {problem}" for problem in found)
    shapes = {line.id: (2, len(line.from_nodes)) for line in network.lines}
    shapes |= {unit.id: (len(unit.windings), unit.phases) for unit in network.transformers}
    for bank in network.capacitors:
        found = _capacitor_problems(bank, shapes)
        problems += (f"capacitor {bank.id!r}: {problem}" for problem in found)
    return [*problems, *_supply_problems(feeder, network)]


def _unknown_buses(network: Network) -> Iterator[str]:
    known = {bus.id for bus in network.buses}
    named = [("line", x.id, bus) for x in network.lines for bus in (x.from_bus, x.to_bus)]
    named += [("transformer", x.id, w.bus) for x in network.transformers for w in x.windings]
    named += [("regulator", x.id, x.remote_bus) for x in network.regulators if x.remote_bus]
    named += [("capacitor", x.id, x.bus) for x in network.capacitors]
    named += [("generator", x.id, x.bus) for x in network.generators]
    named += [("source", x.bus, x.bus) for x in network.other_sources]
    for kind, name, bus in named:
        if bus not in known:
            yield f"{kind} {name!r}: unknown bus {bus!r}"


def _line_problems(line: Branch) -> Iterator[str]:
    size = len(line.from_nodes)
    if len(line.to_nodes) != size:
        yield "from_nodes and to_nodes differ in length"
    for name, matrix in (("r_ohm", line.r_ohm), ("x_ohm", line.x_ohm), ("b_us", line.b_us)):
        if name == "b_us" and not matrix:
            continue
        if len(matrix) != size or any(len(row) != size for row in matrix):
            yield f"{name} must be a {size} by {size} matrix"
        elif matrix != tuple(zip(*matrix, strict=True)):
            yield f"{name} must be symmetric"
        elif name == "r_ohm" and any(matrix[i][i] < 0 for i in range(size)):
            yield "negative resistance"


def _transformer_problems(unit: Transformer) -> Iterator[str]:
    pairs = len(unit.windings) * (len(unit.windings) - 1) // 2
    if len(unit.x_percent) != pairs:
        yield f"x_percent must hold {pairs} values, one for each pair of windings"
    elif not all(unit.x_percent):
        yield "a reactance in x_percent is zero"
    if sum(sorted(winding.r_percent for winding in unit.windings)[:2]) < 0:
        yield "negative resistance"
    nodes = 2 * unit.phases if unit.auto else unit.phases + 1
    for number, winding in enumerate(unit.windings, 1):
        if len(winding.nodes) != nodes:
            yield f"winding {number} must list {nodes} nodes"
        if winding.kind == "series" and not unit.auto:
            yield f"winding {number}: only an autotransformer has a series winding"
        if winding.min_tap >= winding.max_tap:
            yield f"winding {number}: min_tap must be below max_tap"


def _regulator_problems(regulator: Regulator, unit: Transformer | None) -> Iterator[str]:
    if unit is None:
        yield f"unknown transformer {regulator.transformer!r}"
    elif max(regulator.winding, regulator.tap_winding) > len(unit.windings):
        yield f"transformer {unit.id!r} has only {len(unit.windings)} windings"
    elif regulator.pt_phase not in ("min", "max", *range(1, unit.phases + 1)):
        yield f"pt_phase must be min, max or a phase from 1 to {unit.phases}"


def _capacitor_problems(bank: Capacitor, shapes: dict[str, tuple[int, int]]) -> Iterator[str]:
    """`shapes` holds how many terminals and phases each line and transformer has."""
    if bank.steps_on > len(bank.steps_kvar):
        yield f"steps_on exceeds its {len(bank.steps_kvar)} steps"
    if (control := bank.control) is None:
        return
    if control.element is not None and control.element not in shapes:
        yield f"its control watches an unknown line or transformer {control.element!r}"
        return
    terminals, phases = shapes.get(control.element or "", (1, len(bank.connection.legs)))
    if control.terminal > terminals:
        yield f"what its control watches has no terminal {control.terminal}"
    for phase in (control.pt_phase, control.ct_phase):
        if isinstance(phase, int) and phase > phases:
            yield f"what its control watches has no phase {phase}"


def _connection_problem(connection: Connection) -> str | None:
    nodes = (*connection.phases, connection.neutral)
    if len(set(nodes)) < len(nodes) or 0 in connection.phases:
        return "its phases and neutral must be different nodes"
    if connection.kind == "delta" and len(connection.phases) not in (2, 3):
        return "a delta connection has two or three phases"
    return None


def _supply_problems(feeder: FeederFields, network: Network) -> Iterator[str]:
    sources = sources_of(feeder)
    supplied = supplied_nodes(network, sources)
    if cut_off := [
        bus.id
        for bus in network.buses
        if any(node(bus.id, number) not in supplied for number in bus.phases)
    ]:
        yield f"island: no source reaches every phase of buses {some(cut_off)}"
    phases = {bus.id: set(bus.phases) for bus in network.buses}
    for source in sources:
        if source.bus in phases and not phases[source.bus].issuperset(source.phases):
            yield f"source: bus {source.bus!r} has only phases {sorted(phases[source.bus])}"
    metallic = metallic_groups(network, sources)
    parts: list[Site | Generator | Capacitor] = [*feeder.sites]
    parts += (load for site in feeder.sites if site.loads for load in site.separate_loads())
    for part in (*parts, *network.generators, *network.capacitors):
        label, connection = f"{type(part).__name__.lower()} {part.id!r}", part.connection
        if part.bus not in phases:
            continue
        if problem := _connection_problem(connection):
            yield f"{label}: {problem}"
        elif not phases[part.bus].issuperset(connection.phases):
            yield (
                f"{label}: it is connected to phases {list(connection.phases)}, "
                f"but bus {part.bus!r} has {sorted(phases[part.bus])}"
            )
        elif (
            not isinstance(part, Capacitor)
            and part.bus not in cut_off
            and any(
                metallic.find(node(part.bus, a)) != metallic.find(node(part.bus, b))
                for a, b in connection.legs
            )
        ):
            yield (
                f"{label}: its current has no way back, since bus {part.bus!r} is ungrounded "
                "or lacks that neutral; connect it between phases or ground the transformer"
            )
