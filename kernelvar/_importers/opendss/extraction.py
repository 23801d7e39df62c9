"""Copying the engine's circuit into a `FeederBuilder`."""

from functools import cache

from kernelvar._grid import Engine
from kernelvar._importers.builder import FeederBuilder, PvSystem, problems_named, rounded
from kernelvar._importers.opendss import devices
from kernelvar._importers.opendss.buses import LoadRating
from kernelvar._importers.opendss.controls import read_capacitor_control, read_regulator
from kernelvar._importers.opendss.element import Element, elements

_UNDERSTATED = 2


def read_circuit(
    engine: Engine, builder: FeederBuilder, shorts: set[str]
) -> tuple[list[float], list[PvSystem], list[LoadRating]]:
    """Fill the builder, but for buses and inverters. Returns sources' kV, the PV and loads' kV."""
    kinds = ["line", "reactor", "capacitor", "transformer", "autotrans"]
    kinds += ("load", "generator", "pvsystem")
    opened = {
        e.full_name: found for e in elements(engine, *kinds) if (found := e.open_conductors())
    }
    states = {e.full_name: e.numbers("states") for e in elements(engine, "capacitor")}
    controls = {}
    for element in elements(engine, "capcontrol"):
        with problems_named(builder, element.full_name):
            controls[element.text("capacitor")] = read_capacitor_control(element, builder)
    if not any(elements(engine, "vsource")):
        builder.problems.append("no voltage source is enabled")
    for element in elements(engine, "load"):
        element.edit("enabled=yes")  # so that its admittance is worked out afresh
    _set_switches(engine, opened, states, closed=True)
    source_kv, inverters, loads = [], [], list[LoadRating]()
    for element in elements(engine, "vsource", *kinds, "regcontrol"):
        gaps = {conductor for _, conductor in opened.get(element.full_name, ())}
        with problems_named(builder, element.full_name):
            match element.kind:
                case "vsource":
                    source, kv = devices.read_source(element)
                    builder.sources.append(source)
                    source_kv.append(kv)
                case "capacitor" if not devices.is_series_capacitor(element):
                    steps_on = 0 if gaps else int(sum(states[element.full_name]))
                    control = controls.get(element.name)
                    if bank := devices.read_capacitor(element, steps_on, control):
                        builder.capacitors.append(bank)
                    else:
                        builder.note("elements rated at zero are left out", element.full_name)
                case "reactor" if element.text("conn") == "delta":
                    builder.lines += [] if gaps else devices.read_delta_reactor(element)
                case "line" | "reactor" | "capacitor":
                    _add_branch(element, builder, gaps, shorts)
                case _ if gaps:
                    builder.note("opened elements are left out", element.full_name)
                case "transformer" | "autotrans":
                    builder.transformers.append(devices.read_transformer(element))
                case "regcontrol":
                    builder.regulators += filter(None, [read_regulator(element, builder)])
                case "load":
                    loads += _add_load(element, builder)
                case "generator":
                    builder.generators += devices.read_generators(element, builder)
                case "pvsystem" if not element.number("kva"):
                    builder.note("elements rated at zero are left out", element.full_name)
                case "pvsystem":
                    inverters.append(devices.read_inverter(element))
    builder.raise_problems()
    _note_understated_loads(engine, builder)
    _set_switches(engine, opened, states, closed=False)
    return source_kv, inverters, loads


def _add_load(element: Element, builder: FeederBuilder) -> list[LoadRating]:
    bus, connections = element.connections()
    kva = devices.read_load(element) / len(connections)
    if connections[1:]:
        builder.note(
            "open-delta loads become a site on each leg; give both one meter_id", element.name
        )
    for connection in connections:
        builder.add_load(
            element.name, bus, connection, rounded(kva.real, 14), rounded(kva.imag, 14)
        )
    return [LoadRating(bus, connection, element.number("kv")) for connection in connections]


def _add_branch(element: Element, builder: FeederBuilder, gaps: set[int], shorts: set[str]) -> None:
    if line := devices.read_branch(element, gaps):
        if line.id in shorts:
            zeros = tuple(tuple(0.0 for _ in row) for row in line.r_ohm)
            line = line.model_copy(update={"r_ohm": zeros, "x_ohm": zeros})
        builder.lines.append(line)


def _set_switches(
    engine: Engine,
    opened: dict[str, list[tuple[int, int]]],
    states: dict[str, list[float]],
    *,
    closed: bool,
) -> None:
    """Close everything, so that admittances can be read whole; or put it back as it was."""
    for name, steps in states.items():
        Element(engine, name).edit(f"states=[{' '.join(str(int(closed or s)) for s in steps)}]")
    for name, conductors in opened.items():
        engine.Circuit.SetActiveElement(name)
        for terminal, conductor in conductors:
            (engine.CktElement.Close if closed else engine.CktElement.Open)(terminal, conductor)
    engine.Solution.BuildYMatrix(2, True)


def _note_understated_loads(engine: Engine, builder: FeederBuilder) -> None:
    """Many models give every load 1 kW, and its real size in a shape."""

    @cache
    def peak(shape: str) -> tuple[float, bool]:
        engine.LoadShape.Name(shape)
        return max(engine.LoadShape.PMult(), default=0), engine.LoadShape.UseActual()

    for load in elements(engine, "load"):
        kw, shapes = load.number("kw"), [load.text(name) for name in ("yearly", "daily", "duty")]
        for most, in_kw in map(peak, filter(None, shapes)):
            if kw >= 0 and most * (1 if in_kw else kw) > _UNDERSTATED * kw:
                builder.note(
                    "loads whose shape peaks at over twice their kW keep that kW as their nominal "
                    "load; a site table's nominal_load_kw sets another",
                    load.name,
                )
