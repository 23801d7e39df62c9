"""Importing an OpenDSS model."""

from pathlib import Path

from kernelvar._errors import FeederError
from kernelvar._feeder import MAX_NODES
from kernelvar._grid import Engine, lend_engine, translated
from kernelvar._importers.builder import FeederBuilder, Imported, rounded
from kernelvar._importers.comparison import compared
from kernelvar._importers.opendss.buses import (
    StatedVoltages,
    believable_bases,
    dead_buses,
    describe_buses,
)
from kernelvar._importers.opendss.element import elements
from kernelvar._importers.opendss.extraction import read_circuit
from kernelvar._importers.opendss.interpreter import Interpreter
from kernelvar._importers.opendss.isolation import run_isolated
from kernelvar._importers.opendss.isolation_server import step
from kernelvar._importers.opendss.solution import own_solution, solve_unloaded
from kernelvar._importers.pruning import prune
from shared._wording import some

# As good as no path to ground. Beyond it, round-off in OpenDSS swamps the positive sequence.
_UNGROUNDED_OHM = 1e9


def import_dss(
    path: Path, frequency_hz: float | None = None, accept_difference: bool = False
) -> Imported:
    """In a child process, since a faulty script can crash or hang the engine."""
    return run_isolated(str(path), build_and_compare, path, frequency_hz, accept_difference)


def build_and_compare(path: Path, frequency_hz: float | None, accept_difference: bool) -> Imported:
    """Build the circuit, copy it out as data, and confirm that the copy solves alike."""
    builder = FeederBuilder(str(path))
    engine = lend_engine(builder)
    with translated(lambda why: FeederError(f"OpenDSS cannot solve {path}: {why}")):
        engine.Text.Command(f"set defaultbasefrequency={float(frequency_hz or 60)!r}")
        interpreter = Interpreter(engine, builder)
        interpreter.run(path)
        name = str(engine.Circuit.Name())
        shorts = _mend_zero_impedances(engine, builder)
        _anchor_to_ground(engine, builder)
        engine.Text.Command("makebuslist")
        if (nodes := engine.Circuit.NumNodes()) > MAX_NODES:
            raise FeederError(f"{path} has {nodes:,} nodes; the limit is {MAX_NODES:,}")
        for command in interpreter.base_commands:
            engine.Text.Command(command)
        bases = _stated_bases(engine)
        source_kv, inverters, loads = read_circuit(engine, builder, shorts)
        stated = StatedVoltages(bases, interpreter.named_bases, source_kv, loads)
        unloaded = solve_unloaded(engine, builder.origin)
        dead = dead_buses(unloaded)
        _refuse_dead_source(engine, builder, dead)
        describe_buses(builder, unloaded, stated)
        builder.add_inverters(inverters)
        _rebase_sources(builder, source_kv)
        prune(builder, set(dead))
        # Against ground, a grounded delta's phases have no one base for the model to state.
        bases = {b.id: bases[b.id] for b in builder.buses if b.id in bases and not b.between_phases}
        solution = own_solution(engine, builder, bases, believable_bases(stated, unloaded))
    step("")
    return compared(builder.finish(name), solution, builder.origin, accept_difference)


def _rebase_sources(builder: FeederBuilder, source_kv: list[float]) -> None:
    bus_kv = {bus.id: bus.kv for bus in builder.buses}
    builder.sources = [
        source.model_copy(
            update={"voltage_pu": rounded(source.voltage_pu * kv / bus_kv[source.bus], 8)}
        )
        for source, kv in zip(builder.sources, source_kv, strict=True)
    ]


def _mend_zero_impedances(engine: Engine, builder: FeederBuilder) -> set[str]:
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
            builder.note("lines with no impedance are taken as closed switches", line.name)
            shorts.add(line.name)
    return shorts


def _anchor_to_ground(engine: Engine, builder: FeederBuilder) -> None:
    """Without the default trickle to ground, an ungrounded section has no solution."""
    for unit in elements(engine, "transformer", "autotrans"):
        if not unit.number("ppm_antifloat"):
            unit.edit("ppm_antifloat=1")
    for source in elements(engine, "vsource"):
        r1, x1, r0, x0 = map(source.number, ("r1", "x1", "r0", "x0"))
        if (excess := abs(complex(r0, x0)) / _UNGROUNDED_OHM) > 1:
            source.edit(f"r1={r1!r} x1={x1!r} r0={r0 / excess!r} x0={x0 / excess!r}")
            builder.note("ungrounded sources get 1e9 ohms in the zero sequence", source.name)


def _stated_bases(engine: Engine) -> dict[str, float]:
    bases = {}
    for index, name in enumerate(engine.Circuit.AllBusNames()):
        engine.Circuit.SetActiveBusi(index)
        if (kv := float(engine.Bus.kVBase())) > 0:
            bases[name.lower()] = kv
    return bases


def _refuse_dead_source(engine: Engine, builder: FeederBuilder, dead: list[str]) -> None:
    solved_hz = engine.Solution.Frequency()
    for source in elements(engine, "vsource"):
        if abs((source_hz := source.number("frequency")) - solved_hz) > 1e-3:
            raise FeederError(
                f"{builder.origin} has dead buses: {some(dead) or 'all that this source feeds'}. "
                f"Its source runs at {source_hz:g} Hz but the model is solved at {solved_hz:g} Hz; "
                f"put `Set DefaultBaseFrequency={source_hz:g}` before `New Circuit`, or import it "
                f"with --frequency {source_hz:g}"
            )
    if builder.sources[0].bus in dead:
        raise FeederError(f"{builder.origin} has dead buses, the source among them: {some(dead)}")
