"""Copying the engine's circuit into a draft."""

from functools import cache

from kernelvar._grid import Engine
from kernelvar._importers.builder import Draft, PvSystem, faults_named, rounded
from kernelvar._importers.opendss import devices as read
from kernelvar._importers.opendss.buses import LoadRating
from kernelvar._importers.opendss.controls import read_capacitor_control, read_regulator
from kernelvar._importers.opendss.element import Element, elements

_UNDERSTATED = 2


def read_circuit(
    engine: Engine, draft: Draft, shorts: set[str]
) -> tuple[list[float], list[PvSystem], list[LoadRating]]:
    """Fill the draft, but for buses and inverters. Returns sources' kV, the PV and loads' kV."""
    kinds = (
        "line",
        "reactor",
        "capacitor",
        "transformer",
        "autotrans",
        "load",
        "generator",
        "pvsystem",
    )
    opened = {
        e.full_name: found for e in elements(engine, *kinds) if (found := e.open_conductors())
    }
    states = {e.full_name: e.numbers("states") for e in elements(engine, "capacitor")}
    controls = {}
    for element in elements(engine, "capcontrol"):
        with faults_named(draft, element.full_name):
            controls[element.text("capacitor")] = read_capacitor_control(element, draft)
    if not any(elements(engine, "vsource")):
        draft.problems.append("no voltage source is enabled")
    for element in elements(engine, "load"):
        element.edit("enabled=yes")  # so that its admittance is worked out afresh
    _set_switches(engine, opened, states, closed=True)
    source_kv, inverters, loads = [], [], list[LoadRating]()
    for element in elements(engine, "vsource", *kinds, "regcontrol"):
        gaps = {conductor for _, conductor in opened.get(element.full_name, ())}
        with faults_named(draft, element.full_name):
            match element.kind:
                case "vsource":
                    source, kv = read.read_source(element)
                    draft.sources.append(source)
                    source_kv.append(kv)
                case "capacitor" if not read.is_series_capacitor(element):
                    steps_on = 0 if gaps else int(sum(states[element.full_name]))
                    control = controls.get(element.name)
                    if bank := read.read_capacitor(element, steps_on, control):
                        draft.capacitors.append(bank)
                    else:
                        draft.note("elements rated at zero are left out", element.full_name)
                case "reactor" if element.text("conn") == "delta":
                    draft.lines += [] if gaps else read.read_delta_reactor(element)
                case "line" | "reactor" | "capacitor":
                    _add_branch(element, draft, gaps, shorts)
                case _ if gaps:
                    draft.note("opened elements are left out", element.full_name)
                case "transformer" | "autotrans":
                    draft.transformers.append(read.read_transformer(element))
                case "regcontrol":
                    draft.regulators += filter(None, [read_regulator(element, draft)])
                case "load":
                    loads += _add_load(element, draft)
                case "generator":
                    draft.generators += read.read_generators(element, draft)
                case "pvsystem" if not element.number("kva"):
                    draft.note("elements rated at zero are left out", element.full_name)
                case "pvsystem":
                    inverters.append(read.read_inverter(element))
    draft.raise_problems()
    _note_understated_loads(engine, draft)
    _set_switches(engine, opened, states, closed=False)
    return source_kv, inverters, loads


def _add_load(element: Element, draft: Draft) -> list[LoadRating]:
    bus, connections = element.connections()
    kva = read.read_load(element) / len(connections)
    if connections[1:]:
        draft.note(
            "open-delta loads become a site on each leg; give both one meter_id", element.name
        )
    for connection in connections:
        draft.add_load(element.name, bus, connection, rounded(kva.real, 14), rounded(kva.imag, 14))
    return [LoadRating(bus, connection, element.number("kv")) for connection in connections]


def _add_branch(element: Element, draft: Draft, gaps: set[int], shorts: set[str]) -> None:
    if line := read.read_branch(element, gaps):
        if line.id in shorts:
            zeros = tuple(tuple(0.0 for _ in row) for row in line.r_ohm)
            line = line.model_copy(update={"r_ohm": zeros, "x_ohm": zeros})
        draft.lines.append(line)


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


def _note_understated_loads(engine: Engine, draft: Draft) -> None:
    """Many models give every load 1 kW, and its real size in a shape."""

    @cache
    def peak(shape: str) -> tuple[float, bool]:
        engine.LoadShape.Name(shape)
        return max(engine.LoadShape.PMult(), default=0), engine.LoadShape.UseActual()

    for load in elements(engine, "load"):
        kw, shapes = load.number("kw"), [load.text(name) for name in ("yearly", "daily", "duty")]
        for most, in_kw in map(peak, filter(None, shapes)):
            if kw >= 0 and most * (1 if in_kw else kw) > _UNDERSTATED * kw:
                draft.note(
                    "loads whose shape peaks at over twice their kW keep that kW as their nominal "
                    "load; a site table's nominal_load_kw sets another",
                    load.name,
                )
