"""Reading a circuit's elements out of the engine, as plain data."""

from collections.abc import Iterator
from math import pi, sin, sqrt
from typing import Any

import numpy as np

from kernelvar._feeder import (
    Branch,
    Capacitor,
    CapacitorControl,
    Connection,
    Generator,
    Inverter,
    Source,
    Transformer,
    Winding,
)
from kernelvar._grid import Phasors, primitive_admittance
from kernelvar._importers.builder import FeederBuilder, PvSystem, rounded
from kernelvar._importers.opendss.element import Element, clamped
from kernelvar._importers.pruning import with_conductors
from shared._types import Floats

_LARGEST_OHM = 1e15
_FLOATING_STAR = 9999


def _symmetric(matrix: Floats, floor: float) -> tuple[tuple[float, ...], ...]:
    mean = np.where(np.abs(matrix) > floor, matrix, 0.0).clip(-_LARGEST_OHM, _LARGEST_OHM)
    return tuple(tuple(map(rounded, row)) for row in ((mean + mean.T) / 2).tolist())


def read_source(element: Element) -> tuple[Source, float]:
    """The source, and its nominal kV from phase to ground.

    Of its impedance matrix in ohms, z1 = self - mutual and z0 = self + 2 mutual.
    """
    (bus, nodes), count = element.terminals()[0], element.phases
    if not element.number("basekv") > 0:
        raise ValueError("basekv must be above zero")
    z = np.linalg.inv(primitive_admittance(element.engine)[:count, :count])
    own = z.trace() / count
    mutual = (z.sum() - z.trace()) / (count * (count - 1)) if count > 1 else 0j
    z1, z0 = ((rounded(max(v.real, 0)), rounded(v.imag)) for v in (own - mutual, own + 2 * mutual))
    kv, pu = element.number("basekv"), element.number("pu")
    if pu > 0 and not 0.5 <= pu <= 1.5:  # basekv is then no rating, and pu gives the voltage
        kv, pu = kv * pu, 1.0
    source = Source(
        bus=bus,
        voltage_pu=pu,
        phases=nodes,
        angle_deg=element.number("angle"),
        z1_ohm=z1,
        z0_ohm=z0,
    )
    return source, kv / (2 * sin(pi / count) if count > 1 else 1)


def read_branch(element: Element, opened: set[int]) -> Branch | None:
    """A line, reactor or series capacitor, from its admittance with every conductor closed.

    For a pi section, Z = -Y12^-1 in ohms and B = 2 Im(Y11 + Y12) in siemens, each (n, n).
    """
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


def has_tap_range(transformer: Element) -> bool:
    """Of its active winding."""
    low, high = transformer.number("mintap"), transformer.number("maxtap")
    return transformer.number("numtaps") >= 1 and max(low, 1e-9) < high


def read_transformer(element: Element) -> Transformer:
    auto, windings = element.kind == "autotrans", []
    for number, (bus, nodes) in enumerate(element.terminals(), 1):
        element.edit(f"wdg={number}")
        kind: Any = element.text("conn")
        earthed = not auto and kind == "wye" and nodes[-1] and element.number("rneut") >= 0
        names = {"min_tap": "mintap", "max_tap": "maxtap", "tap_steps": "numtaps"}
        taps = {ours: element.number(name) for ours, name in names.items()}
        windings.append(
            clamped(
                Winding,
                bus=bus,
                nodes=nodes,
                kind=kind,
                kv=element.number("kv"),
                kva=element.number("kva"),
                r_percent=element.number("%r"),
                tap=element.number("tap"),
                neutral_ohm=(element.number("rneut"), element.number("xneut")) if earthed else None,
                **(taps if has_tap_range(element) else {}),
            )
        )
    return clamped(
        Transformer,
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


def is_series_capacitor(element: Element) -> bool:
    (bus, nodes), *rest = element.terminals()
    if not rest or not any(rest[0][1]) or element.text("conn") == "delta":
        return False
    return rest[0][0] != bus and len(set(rest[0][1])) == len(nodes)


def read_capacitor(
    element: Element, steps_on: int, control: CapacitorControl | None
) -> Capacitor | None:
    """A shunt capacitor, from its admittance with every step switched in. None if it has none."""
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
    if not kvar:
        return None
    return clamped(
        Capacitor,
        id=element.name,
        bus=bus,
        connection=connection,
        kv=rounded(kv),
        steps_kvar=tuple(rounded(kvar * step / sum(steps), 8) for step in steps),
        steps_on=steps_on,
        control=control,
    )


def read_load(element: Element) -> complex:
    """kW + j kvar after whatever scales them: each leg draws 1000 conj(Y) kV^2, Y in siemens."""
    phases, delta = element.phases, element.text("conn") == "delta"
    siemens = -primitive_admittance(element.engine)[0, 1 if delta else -1]
    kv = element.number("kv") / (sqrt(3) if phases > 1 and not delta else 1)
    return complex(1000 * phases * kv**2 * siemens.conjugate())


def read_generators(element: Element, builder: FeederBuilder) -> list[Generator]:
    bus, legs = element.connections()
    builder.note("generators are held at the model's kW and kvar", element.name)
    scale = 1 if element.text("status") == "fixed" else element.engine.Solution.GenMult()
    kw, kvar = (rounded(scale * element.number(name) / len(legs)) for name in ("kw", "kvar"))
    return [Generator(id=element.name, bus=bus, connection=leg, kw=kw, kvar=kvar) for leg in legs]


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
