"""OpenDSS's own solutions of a model."""

from collections import defaultdict
from collections.abc import Collection, Mapping
from contextlib import suppress

import numpy as np

from kernelvar._errors import FeederError
from kernelvar._feeder import Generator, Site
from kernelvar._grid import Engine, engine_error, phasors
from kernelvar._importers.builder import FeederBuilder
from kernelvar._importers.comparison import NodeVoltages, Solution
from kernelvar._importers.opendss.devices import is_series_capacitor
from kernelvar._importers.opendss.element import Element, elements
from kernelvar._importers.opendss.isolation_server import step

_TRIAL_LOADS = (1.0, 0.5, 0.1)
_CONSTANT_POWER = "model=1 vminpu=1e-6 vmaxpu=1e6"


def solve_unloaded(engine: Engine, origin: str) -> NodeVoltages:
    """At neutral taps, with no load and no capacitors. The circuit is left as it was."""
    undo: list[tuple[str, str]] = []
    for element in elements(engine, "pvsystem", "generator", "load", "capcontrol", "capacitor"):
        if element.kind != "capacitor" or not is_series_capacitor(element):
            element.edit("enabled=no")
            undo.append((element.full_name, "enabled=yes"))
    for element in elements(engine, "transformer", "autotrans"):
        if set(taps := element.numbers("taps")) != {1}:
            element.edit(f"taps=[{' '.join('1' for _ in taps)}]")
            undo.append((element.full_name, f"taps=[{' '.join(map(repr, taps))}]"))
    if (voltages := _solve(engine)) is None:
        raise FeederError(f"OpenDSS finds no solution for {origin}, even with no load")
    for name, settings in undo:
        Element(engine, name).edit(settings)
    engine.Text.Command("makebuslist")  # or those elements would give their old node numbers
    return voltages


def own_solution(
    engine: Engine,
    builder: FeederBuilder,
    base_kv: Mapping[str, float],
    named_bases: Collection[str],
) -> Solution | str:
    """With the loads that OpenDSS takes the script to have, at constant power and without PV."""
    loads = _as_documented(engine, builder)
    for share in _TRIAL_LOADS:
        for name, (kw, kvar) in loads.items() if share < 1 else ():
            Element(engine, name).edit(f"kw={share * kw!r} kvar={share * kvar!r}")
        if voltages := _solve(engine):
            break
    else:
        return f"OpenDSS finds none at constant power, even at {share:.0%} load"
    load_kw: dict[str, float] = defaultdict(float)
    for element in elements(engine, "load", "generator"):
        volts, amps = phasors(engine.CktElement.Voltages()), phasors(engine.CktElement.Currents())
        load_kw[element.terminals()[0][0]] += float(np.vdot(amps, volts).real) / 1000
    controlled = None
    if builder.regulators or any(bank.control for bank in builder.capacitors):
        with suppress(engine_error()):  # its devices hunt
            controlled = _solve(engine, "static")
    return Solution(voltages, base_kv, load_kw, share, controlled, named_bases)


def _as_documented(engine: Engine, builder: FeederBuilder) -> dict[str, tuple[float, float]]:
    """Make the changes that the manual or a note tells of. Returns each load's kW and kvar."""
    parts: list[Site | Generator] = [*builder.sites, *builder.generators]
    deltas = {(p.id, p.bus) for p in parts if p.connection.kind == "delta"}
    reactive = {(site.id, site.bus) for site in builder.sites if not site.nominal_load_kw}
    reactive -= {(site.id, site.bus) for site in builder.sites if site.nominal_load_kw}
    held = {bank.id for bank in builder.capacitors if bank.control is None}
    loads: dict[str, tuple[float, float]] = {}
    for element in elements(engine, "pvsystem", "capcontrol"):
        if element.kind == "pvsystem" or element.text("capacitor") in held:
            element.edit("enabled=no")
    for element in elements(engine, "load", "generator"):
        bus, connection = element.connection()
        if (element.name, bus) in deltas and connection.kind == "wye" and element.phases > 1:
            nodes = ".".join(map(str, (bus, *connection.phases)))
            element.edit(f'conn=delta phases={3 if element.phases == 3 else 1} bus1="{nodes}"')
        if element.kind == "generator":
            element.edit(f"{_CONSTANT_POWER} forceon=yes")
        elif (kw := element.number("kw")) >= 0 and (element.name, bus) in reactive:
            element.edit("enabled=no")
        else:
            element.edit(f"{_CONSTANT_POWER} vlowpu=1e-7")
            loads |= {element.full_name: (kw, element.number("kvar"))} if kw > 0 else {}
    return loads


def _solve(engine: Engine, controls: str = "off") -> NodeVoltages | None:
    step("")
    settings = "maxiterations=200 maxcontroliter=100 tolerance=1e-6"
    engine.Text.Command(f"set controlmode={controls} {settings}")
    engine.YMatrix.SolutionInitialized(controls != "off")
    engine.Solution.Solve()
    kv = phasors(engine.Circuit.AllBusVolts()) / 1000
    voltages: NodeVoltages = {}
    for name, phasor in zip(engine.Circuit.AllNodeNames(), kv.tolist(), strict=True):
        bus, _, number = name.lower().rpartition(".")
        voltages.setdefault(bus, {})[int(number)] = phasor
    return voltages if engine.Solution.Converged() and np.isfinite(kv).all() else None
