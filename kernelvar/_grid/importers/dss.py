"""Importing an OpenDSS model."""

from pathlib import Path

import numpy as np

from kernelvar._errors import FeederError
from kernelvar._grid import limits
from kernelvar._grid.engine import Engine, lend_engine, phasors, translated
from kernelvar._grid.feeder import Feeder
from kernelvar._grid.importers import dss_elements as read
from kernelvar._grid.importers.draft import Draft, Imported, PvSystem, faults_named, rounded
from kernelvar._grid.importers.dss_buses import NodeVoltages, dead_buses, describe_buses
from kernelvar._grid.importers.dss_elements import Element, elements
from kernelvar._grid.importers.dss_script import ScriptRunner
from kernelvar._grid.importers.pruning import prune
from kernelvar._grid.nominal import stated_load
from kernelvar._grid.power_flow import PowerFlow
from kernelvar._grid.topology import network_of, sources_of, voltage_probes
from kernelvar._grid.wording import some

_TRIAL_LOADS = (0.5, 0.1, 0.0)
_NOTED_MISMATCH_PU = 2e-4
_REFUSED_MISMATCH_PU = 5e-3
_CONSTANT_POWER = "model=1 vminpu=1e-6 vmaxpu=1e6"


def import_dss(path: Path, frequency_hz: float | None = None) -> Imported:
    """Build the circuit, copy it out as data, and confirm that the copy solves alike."""
    draft = Draft(str(path))
    engine = lend_engine(draft)
    with translated(lambda why: FeederError(f"OpenDSS cannot solve {path}: {why}")):
        engine.Text.Command(f"set defaultbasefrequency={float(frequency_hz or 60)!r}")
        runner = ScriptRunner(engine, draft)
        runner.run(path)
        if not engine.Basic.NumCircuits():
            raise FeederError(
                f"{path} defines no circuit; give the master file, which holds `New Circuit`",
                draft.problems[:3],
            )
        draft.raise_problems()
        name = str(engine.Circuit.Name())
        shorts = _mend_zero_impedances(engine, draft)
        _anchor_windings(engine)
        engine.Text.Command("makebuslist")
        if (nodes := engine.Circuit.NumNodes()) > limits.MAX_NODES:
            raise FeederError(f"{path} has {nodes:,} nodes; the limit is {limits.MAX_NODES:,}")
        for command in runner.base_commands:
            engine.Text.Command(command)
        stated_kv = _stated_bases(engine)
        source_kv, inverters = _read_elements(engine, draft, shorts)
        draft.raise_problems()
        share, loaded = _solve_loaded(engine, draft)
        unloaded = _solve_unloaded(engine)
        dead = dead_buses(unloaded)
        _refuse_dead_source(engine, draft, dead)
    describe_buses(draft, unloaded, stated_kv, source_kv)
    draft.add_inverters(inverters)
    bus_kv = {bus.id: bus.kv for bus in draft.buses}
    draft.sources = [
        source.model_copy(
            update={"voltage_pu": rounded(source.voltage_pu * kv / bus_kv[source.bus], 8)}
        )
        for source, kv in zip(draft.sources, source_kv, strict=True)
    ]
    prune(draft, set(dead))
    imported = draft.finish(name)
    return Imported(imported.feeder, (*imported.notes, *_confirm(imported.feeder, share, loaded)))


def _mend_zero_impedances(engine: Engine, draft: Draft) -> set[str]:
    """OpenDSS cannot invert them. They become closed switches, and exact zeros in the feeder."""
    shorts = set()
    for line in elements(engine, "line"):
        engine.Lines.Name(line.name)
        if not engine.Lines.Length() or not (
            any(engine.Lines.RMatrix())
            or any(engine.Lines.XMatrix())
            or line.text("geometry")
            or line.text("spacing")
        ):
            line.edit("switch=yes r1=1e-3 r0=1e-3 x1=0 x0=0 c1=0 c0=0")
            draft.note("lines with no impedance are taken as closed switches", line.name)
            shorts.add(line.name)
    return shorts


def _anchor_windings(engine: Engine) -> None:
    """Without the default trickle to ground, an ungrounded section has no solution."""
    for unit in elements(engine, "transformer", "autotrans"):
        if not unit.number("ppm_antifloat"):
            unit.edit("ppm_antifloat=1")


def _stated_bases(engine: Engine) -> dict[str, float]:
    bases = {}
    for index, name in enumerate(engine.Circuit.AllBusNames()):
        engine.Circuit.SetActiveBusi(index)
        bases[name.lower()] = float(engine.Bus.kVBase())
    return bases


def _read_elements(
    engine: Engine, draft: Draft, shorts: set[str]
) -> tuple[list[float], list[PvSystem]]:
    """Fill the draft, but for buses and inverters. Returns the sources' nominal kV, and the PV."""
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
    controls = {
        element.text("capacitor"): read.read_capacitor_control(element, draft)
        for element in elements(engine, "capcontrol")
    }
    _set_switches(engine, opened, states, closed=True)
    source_kv, inverters = [], []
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
                    draft.capacitors.append(read.read_capacitor(element, steps_on, control))
                case "reactor" if element.text("conn") == "delta":
                    draft.lines += [] if gaps else read.read_delta_reactor(element)
                case "line" | "reactor" | "capacitor":
                    _add_branch(element, draft, gaps, shorts)
                case _ if gaps:
                    draft.note("opened elements are left out", element.full_name)
                case "transformer" | "autotrans":
                    draft.transformers.append(read.read_transformer(element))
                case "regcontrol":
                    draft.regulators += filter(None, [read.read_regulator(element, draft)])
                case "load":
                    scale = (
                        engine.Solution.LoadMult() if element.text("status") == "variable" else 1
                    )
                    kw, kvar = scale * element.number("kw"), scale * element.number("kvar")
                    draft.add_load(element.name, *element.connection(), kw, kvar)
                case "generator":
                    draft.generators.append(read.read_generator(element, draft))
                case "pvsystem":
                    inverters.append(read.read_inverter(element))
    if not draft.sources:
        draft.problems.append("no voltage source is enabled")
    _set_switches(engine, opened, states, closed=False)
    return source_kv, inverters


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


def _solve(engine: Engine) -> NodeVoltages | None:
    engine.Text.Command("set controlmode=off maxiterations=200 tolerance=1e-6 loadmult=1 genmult=1")
    engine.YMatrix.SolutionInitialized(False)
    engine.Solution.Solve()
    kv = phasors(engine.Circuit.AllBusVolts()) / 1000
    voltages: NodeVoltages = {}
    for name, phasor in zip(engine.Circuit.AllNodeNames(), kv.tolist(), strict=True):
        bus, _, number = name.lower().rpartition(".")
        voltages.setdefault(bus, {})[int(number)] = phasor
    return voltages if engine.Solution.Converged() and np.isfinite(kv).all() else None


def _solve_loaded(engine: Engine, draft: Draft) -> tuple[float, NodeVoltages]:
    """The model itself with taps held, at the first share of its load that can be solved."""
    for element in elements(engine, "pvsystem", "generator", "load"):
        element.edit("enabled=no")
    for unit in draft.generators:
        for kind, sign in (("generator", 1), ("load", -1)):
            if engine.Circuit.SetActiveElement(f"{kind}.{unit.id}") >= 0:
                power = f"kw={sign * unit.kw!r} kvar={sign * unit.kvar!r}"
                Element(engine, f"{kind}.{unit.id}").edit(f"enabled=yes {power} {_CONSTANT_POWER}")
                break
    for share in _TRIAL_LOADS:
        for site in draft.sites:
            if site.nominal_load_kw:
                Element(engine, f"load.{site.id}").edit(
                    f"enabled={'yes' if share else 'no'} kw={share * site.nominal_load_kw!r} "
                    f"pf={site.power_factor!r} {_CONSTANT_POWER} vlowpu=1e-7"
                )
        if voltages := _solve(engine):
            return share, voltages
    raise FeederError(f"OpenDSS finds no solution for {draft.origin}, even with no load")


def _solve_unloaded(engine: Engine) -> NodeVoltages:
    for element in elements(engine, "generator", "load", "capcontrol"):
        element.edit("enabled=no")
    for element in elements(engine, "capacitor"):
        if not read.is_series_capacitor(element):
            element.edit("enabled=no")
    for element in elements(engine, "transformer", "autotrans"):
        if set(taps := element.numbers("taps")) != {1}:
            element.edit(f"taps=[{' '.join('1' for _ in taps)}]")
    if (voltages := _solve(engine)) is None:
        raise FeederError("OpenDSS finds no solution for the model with no load")
    return voltages


def _refuse_dead_source(engine: Engine, draft: Draft, dead: list[str]) -> None:
    solved_hz = engine.Solution.Frequency()
    for source in elements(engine, "vsource"):
        if abs((source_hz := source.number("frequency")) - solved_hz) > 1e-3:
            raise FeederError(
                f"{draft.origin} has dead buses: {some(dead) or 'all that this source feeds'}. "
                f"Its source runs at {source_hz:g} Hz but the model is solved at {solved_hz:g} Hz; "
                f"put `Set DefaultBaseFrequency={source_hz:g}` before `New Circuit`, or import it "
                f"with --frequency {source_hz:g}"
            )
    if draft.sources[0].bus in dead:
        raise FeederError(f"{draft.origin} has dead buses, the source among them: {some(dead)}")


def _confirm(feeder: Feeder, share: float, expected: NodeVoltages) -> list[str]:
    """Compare the feeder's power flow with the model's, so that nothing is silently misread."""
    kw, kvar_per_kw = stated_load(feeder)
    state = PowerFlow(feeder, controls=False).solve(-share * kw, -share * kw * kvar_per_kw)
    probes = voltage_probes(network_of(feeder), sources_of(feeder))
    model_pu = [
        abs(expected[p.bus].get(p.nodes[0], 0) - expected[p.bus].get(p.nodes[1], 0)) / p.base_kv
        for p in probes
    ]
    mismatch = np.abs(state.voltage_pu - model_pu)
    worst = int(mismatch.argmax())
    finding = (
        f"the imported feeder's voltage differs from the model's by {mismatch[worst]:.4f} pu "
        f"at node {probes[worst].name!r}, at {share:.0%} load"
    )
    if mismatch[worst] > _REFUSED_MISMATCH_PU:
        raise FeederError(f"{finding}; an element near there is of a form that cannot be imported")
    return [finding] if mismatch[worst] > _NOTED_MISMATCH_PU else []
