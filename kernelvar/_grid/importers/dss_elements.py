"""Reading a circuit's elements out of the engine, as plain data."""

import re
from collections.abc import Iterator
from math import pi, sin, sqrt
from typing import Any

import numpy as np

from kernelvar._grid.engine import Engine, Phasors, primitive_admittance
from kernelvar._grid.feeder import Inverter
from kernelvar._grid.importers.draft import Draft, PvSystem, rounded
from kernelvar._grid.importers.pruning import with_conductors
from kernelvar._grid.network import (
    Branch,
    Capacitor,
    CapacitorControl,
    Connection,
    Generator,
    Regulator,
    Setpoint,
    Source,
    Transformer,
    Winding,
)
from shared._types import Floats

_CONTROL_KINDS = {"cu": "current", "vo": "voltage", "kv": "kvar", "pf": "pf", "po": "pf"}
_FLOATING_STAR = 9999


class Element:
    """One of the engine's elements. Making another moves the engine's attention to that one."""

    def __init__(self, engine: Engine, full_name: str) -> None:
        self.engine, self.full_name = engine, full_name.lower()
        self.kind, _, self.name = self.full_name.partition(".")
        engine.Circuit.SetActiveElement(full_name)

    def text(self, name: str) -> str:
        return str(self.engine.Properties.Value(name)).strip().lower()

    def number(self, name: str) -> float:
        return float(self.text(name))

    def numbers(self, name: str) -> list[float]:
        return [float(value) for value in re.findall(r"[^\s,\[\]]+", self.text(name))]

    def flag(self, name: str) -> bool:
        return self.text(name).startswith(("y", "t"))

    def edit(self, settings: str) -> None:
        self.engine.Text.Command(f'edit "{self.full_name}" {settings}')

    @property
    def phases(self) -> int:
        return int(self.engine.CktElement.NumPhases())

    def terminals(self) -> list[tuple[str, tuple[int, ...]]]:
        active = self.engine.CktElement
        nodes, width = active.NodeOrder(), active.NumConductors()
        return [
            (bus.partition(".")[0].lower(), tuple(map(int, nodes[i * width : (i + 1) * width])))
            for i, bus in enumerate(active.BusNames())
        ]

    def open_conductors(self) -> list[tuple[int, int]]:
        """(terminal, conductor), counted from 1."""
        active = self.engine.CktElement
        return [
            (terminal, conductor)
            for terminal in range(1, active.NumTerminals() + 1)
            if active.IsOpen(terminal, 0)
            for conductor in range(1, active.NumConductors() + 1)
            if active.IsOpen(terminal, conductor)
        ]

    def connection(self) -> tuple[str, Connection]:
        """From the nodes really used: a one-phase delta element may well end on ground."""
        bus, nodes = self.terminals()[0]
        if self.text("conn").startswith(("d", "ll")) and self.phases > 1:
            return bus, Connection(kind="delta", phases=tuple(n for n in nodes[:3] if n))
        *phases, star = nodes[: self.phases + 1]
        if phases == [0]:
            phases, star = [star], 0
        return bus, Connection(phases=tuple(phases), neutral=star)


def elements(engine: Engine, *kinds: str) -> Iterator[Element]:
    """The enabled elements of these classes."""
    for kind in kinds:
        engine.Basic.SetActiveClass(kind)
        for name in engine.ActiveClass.AllNames() if engine.ActiveClass.Count() else ():
            element = Element(engine, f"{kind}.{name}")
            if engine.CktElement.Enabled():
                yield element


def _symmetric(matrix: Floats, floor: float) -> tuple[tuple[float, ...], ...]:
    mean = np.where(np.abs(matrix) > floor, matrix, 0.0)
    return tuple(tuple(map(rounded, row)) for row in ((mean + mean.T) / 2).tolist())


def read_source(element: Element) -> tuple[Source, float]:
    """The source, and its nominal kV from phase to ground."""
    (bus, nodes), count = element.terminals()[0], element.phases
    if not element.number("basekv") > 0:
        raise ValueError("basekv must be above zero")
    z = np.linalg.inv(primitive_admittance(element.engine)[:count, :count])
    own = z.trace() / count
    mutual = (z.sum() - z.trace()) / (count * (count - 1)) if count > 1 else 0j
    z1, z0 = ((rounded(max(v.real, 0)), rounded(v.imag)) for v in (own - mutual, own + 2 * mutual))
    source = Source(
        bus=bus,
        voltage_pu=element.number("pu"),
        phases=nodes,
        angle_deg=element.number("angle"),
        z1_ohm=z1,
        z0_ohm=z0,
    )
    return source, element.number("basekv") / (2 * sin(pi / count) if count > 1 else 1)


def read_branch(element: Element, opened: set[int]) -> Branch | None:
    """A line, reactor or series capacitor, from its admittance with every conductor closed."""
    (from_bus, from_nodes), (to_bus, to_nodes) = element.terminals()
    y, size = primitive_admittance(element.engine), len(from_nodes)
    z = np.linalg.inv(-y[:size, size:]).astype(np.complex128)
    shunt = (y[:size, :size] + y[:size, size:]).imag
    b_us = _symmetric(2e6 * shunt, 1e-7 * np.abs(y).max() + 1e-9) if element.kind == "line" else ()
    noise = 1e-12 * np.abs(z).max()
    line = Branch(
        id=element.name if element.kind == "line" else element.full_name,
        from_bus=from_bus,
        to_bus=to_bus if any(to_nodes) else from_bus,
        from_nodes=from_nodes,
        to_nodes=to_nodes,
        r_ohm=_symmetric(z.real, noise),
        x_ohm=_symmetric(z.imag, noise),
        b_us=b_us if np.any(b_us) else (),
    )
    closed = [index for index in range(size) if index + 1 not in opened]
    return with_conductors(line, closed) if closed else None


def read_delta_reactor(element: Element) -> Iterator[Branch]:
    (bus, nodes), y = element.terminals()[0], primitive_admittance(element.engine)
    for first, second in zip(*np.nonzero(np.triu(y, 1)), strict=True):
        z = -1 / y[first, second]
        yield Branch(
            id=f"{element.full_name}.{nodes[first]}-{nodes[second]}",
            from_bus=bus,
            to_bus=bus,
            from_nodes=(nodes[first],),
            to_nodes=(nodes[second],),
            r_ohm=((rounded(abs(z.real)),),),
            x_ohm=((rounded(z.imag),),),
        )


def read_transformer(element: Element) -> Transformer:
    auto, windings = element.kind == "autotrans", []
    for number, (bus, nodes) in enumerate(element.terminals(), 1):
        element.edit(f"wdg={number}")
        kind: Any = element.text("conn")
        earthed = not auto and kind == "wye" and nodes[-1] and element.number("rneut") >= 0
        windings.append(
            Winding(
                bus=bus,
                nodes=nodes,
                kind=kind,
                kv=element.number("kv"),
                kva=element.number("kva"),
                r_percent=element.number("%r"),
                tap=element.number("tap"),
                min_tap=element.number("mintap"),
                max_tap=element.number("maxtap"),
                tap_steps=int(element.number("numtaps")),
                neutral_ohm=(element.number("rneut"), element.number("xneut")) if earthed else None,
            )
        )
    return Transformer(
        id=element.full_name,
        phases=element.phases,
        windings=tuple(windings),
        x_percent=tuple(element.numbers("xscarray")),
        no_load_loss_percent=element.number("%noloadloss"),
        magnetising_percent=element.number("%imag"),
        ground_ppm=element.number("ppm_antifloat"),
        leading=element.text("leadlag") in ("lead", "euro"),
        auto=auto,
    )


def _phase(text: str) -> Any:
    return int(text) if text.isdecimal() else text


def read_regulator(element: Element, draft: Draft) -> Regulator | None:
    def setpoint(*names: str) -> Setpoint:
        return Setpoint(**dict(zip(Setpoint.model_fields, map(element.number, names), strict=True)))

    if not element.number("maxtapchange"):
        draft.note("regulators with MaxTapChange=0 are held", element.name)
        return None
    unit = f"transformer.{element.text('transformer')}"
    if all(known.id != unit for known in draft.transformers):
        unit = f"autotrans.{element.text('transformer')}"
    remote_bus, *remote_nodes = element.text("bus").split(".")
    cogeneration = element.flag("cogen")
    mode: Any = "neutral" if element.flag("revneutral") else "regulate"
    reversible = cogeneration or element.flag("reversible")
    return Regulator(
        id=element.name,
        transformer=unit,
        winding=int(element.number("winding")),
        tap_winding=int(element.number("tapwinding")),
        forward=setpoint("vreg", "band", "r", "x", "ldc_z"),
        reverse=setpoint("revvreg", "revband", "revr", "revx", "rev_z") if reversible else None,
        reverse_mode="cogeneration" if cogeneration else mode,
        reverse_threshold_kw=element.number("revthreshold"),
        pt_ratio=element.number("remoteptratio" if remote_bus else "ptratio"),
        pt_phase=_phase(element.text("ptphase")),
        ct_amps=element.number("ctprim"),
        remote_bus=remote_bus or None,
        remote_nodes=tuple(map(int, remote_nodes)) or ((1, 2, 3) if remote_bus else (1,)),
        limit_volts=element.number("vlimit"),
        delay_s=element.number("delay"),
    )


def read_capacitor_control(element: Element, draft: Draft) -> CapacitorControl | None:
    kind: Any = _CONTROL_KINDS.get(element.text("type")[:2])
    bank, watched = element.text("capacitor"), element.text("element")
    if kind is None:
        draft.note("capacitors switched by a clock or a signal are held", bank)
        return None
    limits = (element.number("vmin"), element.number("vmax"))
    return CapacitorControl(
        kind=kind,
        element=None if watched == f"capacitor.{bank}" else watched.removeprefix("line."),
        terminal=int(element.number("terminal")),
        on=element.number("onsetting"),
        off=element.number("offsetting"),
        pt_ratio=element.number("ptratio"),
        ct_ratio=element.number("ctratio"),
        pt_phase=_phase(element.text("ptphase")),
        ct_phase=_phase(element.text("ctphase")),
        override_volts=limits if element.flag("voltoverride") else None,
        delay_on_s=element.number("delay"),
        delay_off_s=element.number("delayoff"),
    )


def is_series_capacitor(element: Element) -> bool:
    (bus, nodes), *rest = element.terminals()
    if not rest or not any(rest[0][1]) or element.text("conn") == "delta":
        return False
    return rest[0][0] != bus and len(set(rest[0][1])) == len(nodes)


def read_capacitor(element: Element, steps_on: int, control: CapacitorControl | None) -> Capacitor:
    """A shunt capacitor, from its admittance with every step switched in."""
    y: Phasors = primitive_admittance(element.engine)
    (bus, nodes), *rest = element.terminals()
    kv = element.number("kv")
    steps = element.numbers("cuf") if element.number("numsteps") > 1 else [1.0]
    if element.text("conn") == "delta":
        connection, siemens = element.connection()[1], -y[0, 1].imag
        if len(steps) > 1:  # the engine's matrix counts a delta bank's earlier steps again
            siemens = 2e-6 * pi * element.engine.Solution.Frequency() * sum(steps)
    else:
        star_bus, star_nodes = rest[0]
        star = star_nodes[0] if star_bus == bus or not star_nodes[0] else _FLOATING_STAR
        connection, siemens = Connection(phases=nodes, neutral=star), y[0, 0].imag
        kv /= sqrt(3) if len(nodes) in (2, 3) else 1
    kvar = 1000 * siemens * kv**2 * len(connection.legs)
    return Capacitor(
        id=element.name,
        bus=bus,
        connection=connection,
        kv=rounded(kv),
        steps_kvar=tuple(rounded(kvar * step / sum(steps), 8) for step in steps),
        steps_on=steps_on,
        control=control,
    )


def read_generator(element: Element, draft: Draft) -> Generator:
    bus, connection = element.connection()
    draft.note("generators are held at the model's kW and kvar", element.name)
    scale = element.engine.Solution.GenMult()
    kw, kvar = (rounded(scale * element.number(name)) for name in ("kw", "kvar"))
    return Generator(id=element.name, bus=bus, connection=connection, kw=kw, kvar=kvar)


def read_inverter(element: Element) -> PvSystem:
    kva = element.number("kva")
    inject, absorb = (abs(element.number(name)) for name in ("kvarmax", "kvarmaxabs"))
    inverter = Inverter(
        kva=kva,
        max_inject_kvar=inject if inject < kva else None,
        max_absorb_kvar=absorb if absorb < kva else None,
        min_active_kw=max(element.number("%pminnovars"), 0) * element.number("pmpp") / 100,
    )
    return element.name, *element.connection(), inverter
