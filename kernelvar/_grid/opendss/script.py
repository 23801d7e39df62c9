"""The OpenDSS commands that build a network.

Only numbers and fixed words go in. Buses and elements are named by their position, so no text from
a feeder file ever reaches the engine.
"""

from collections.abc import Collection, Iterable, Iterator, Sequence
from math import pi, sin, sqrt

from kernelvar._feeder import (
    GROUND,
    MAX_DELAY_S,
    Branch,
    Capacitor,
    Connection,
    DisjointSets,
    Network,
    Node,
    Regulator,
    Source,
    Transformer,
    conductors,
    node,
)

# Impedances below this many ohms per kV squared drop under 1e-6 pu for each MVA. They are merged
# away, since a tiny stand-in value would spoil the admittance matrix.
_NEGLIGIBLE_OHM = 1e-6
_SOURCE_FLOOR_OHM = 1e-9
_NANOFARAD_PER_MICROSIEMENS = 1e3 / (2 * pi * 60)


def _array(values: Iterable[float]) -> str:
    return "[" + " ".join(repr(float(value)) for value in values) + "]"


def _triangle(matrix: Sequence[Sequence[float]], scale: float = 1.0) -> str:
    rows = (" ".join(repr(v * scale) for v in row[: i + 1]) for i, row in enumerate(matrix))
    return "[" + " | ".join(rows) + "]"


class Script:
    """`keep` names lines that stay elements of their own, however small their impedance."""

    def __init__(self, network: Network, keep: Collection[str] = ()) -> None:
        self._network = network
        self._kv = {bus.id: bus.kv for bus in network.buses}
        self._bus_numbers = {bus.id: index for index, bus in enumerate(network.buses)}
        self._buses, self._nodes = DisjointSets[str](), DisjointSets[Node]()
        self._node_numbers: dict[str, dict[Node, int]] = {}
        watched = {*keep, *(bank.control.element for bank in network.capacitors if bank.control)}
        self.elements: dict[str, str] = {}
        for index, line in enumerate(network.lines):
            if self._is_negligible(line) and line.id not in watched:
                self._buses.join(line.from_bus, line.to_bus)
                for start, end in conductors(line):
                    self._nodes.join(start, end)
            else:
                self.elements[line.id] = f"line.l{index}"
        for index, unit in enumerate(network.transformers):
            self.elements[unit.id] = f"{'autotrans' if unit.auto else 'transformer'}.t{index}"

    def terminal(self, bus: str, numbers: Iterable[int]) -> str:
        """The engine's name for these nodes of a bus."""
        merged = self._buses.find(bus)
        known = self._node_numbers.setdefault(merged, {self._nodes.find(GROUND): 0})
        roots = (self._nodes.find(node(bus, number)) for number in numbers)
        renumbered = (known.setdefault(root, len(known)) for root in roots)
        return ".".join([f"b{self._bus_numbers[merged]}", *map(str, renumbered)])

    def commands(
        self, sources: Sequence[Source], loads: Sequence[tuple[str, Connection]]
    ) -> Iterator[str]:
        network = self._network
        yield "set defaultbasefrequency=60"
        for index, source in enumerate(sources):
            yield f"new {f'vsource.s{index}' if index else 'circuit.feeder'} {self._source(source)}"
        for line in network.lines:
            if line.id in self.elements:
                yield f"new {self.elements[line.id]} {self._line(line)}"
        for unit in network.transformers:
            yield f"new {self.elements[unit.id]} {self._transformer(unit)}"
        for index, regulator in enumerate(network.regulators):
            yield f"new regcontrol.r{index} {self._regulator(regulator)}"
        for index, bank in enumerate(network.capacitors):
            yield from self._capacitor(bank, f"c{index}")
        for index, (bus, connection) in enumerate(loads):
            yield (
                f"new load.d{index} {self._connected(bus, connection, self._kv[bus])} "
                "model=1 kw=0 kvar=0 vminpu=1e-6 vlowpu=1e-7 vmaxpu=1e6"
            )
        yield "makebuslist"
        for bus in self._node_numbers:
            yield f"setkvbase bus=b{self._bus_numbers[bus]} kvln={self._kv[bus]!r}"

    def _is_negligible(self, line: Branch) -> bool:
        floor = _NEGLIGIBLE_OHM * self._kv[line.from_bus] ** 2
        return all(abs(value) < floor for row in line.r_ohm + line.x_ohm for value in row)

    def _source(self, source: Source) -> str:
        count, kv = len(source.phases), self._kv[source.bus]
        floor = (0.0, _SOURCE_FLOOR_OHM * kv**2)
        z1 = source.z1_ohm if any(source.z1_ohm) else floor
        z0 = source.z0_ohm if any(source.z0_ohm) and count > 1 else z1
        return (
            f"phases={count} bus1={self.terminal(source.bus, source.phases)} "
            f"basekv={kv * 2 * sin(pi / count) if count > 1 else kv!r} pu={source.voltage_pu!r} "
            f"angle={source.angle_deg!r} r1={z1[0]!r} x1={z1[1]!r} r0={z0[0]!r} x0={z0[1]!r}"
        )

    def _line(self, line: Branch) -> str:
        size = len(line.from_nodes)
        identity = [[float(i == j) for j in range(size)] for i in range(size)]
        reactance = _triangle(line.x_ohm)
        if self._is_negligible(line):
            reactance = _triangle(identity, _NEGLIGIBLE_OHM * self._kv[line.from_bus] ** 2)
        return (
            f"phases={size} bus1={self.terminal(line.from_bus, line.from_nodes)} "
            f"bus2={self.terminal(line.to_bus, line.to_nodes)} length=1 "
            f"rmatrix={_triangle(line.r_ohm)} xmatrix={reactance} cmatrix="
            + _triangle(line.b_us or identity, _NANOFARAD_PER_MICROSIEMENS if line.b_us else 0.0)
        )

    def _transformer(self, unit: Transformer) -> str:
        words = [f"phases={unit.phases} windings={len(unit.windings)}"]
        for number, winding in enumerate(unit.windings, 1):
            words.append(
                f"wdg={number} bus={self.terminal(winding.bus, winding.nodes)} conn={winding.kind} "
                f"kv={winding.kv!r} kva={winding.kva!r} %r={winding.r_percent!r} "
                f"mintap={winding.min_tap!r} maxtap={winding.max_tap!r} "
                f"numtaps={winding.tap_steps} tap={winding.tap!r}"
            )
            if winding.neutral_ohm and not unit.auto:
                words.append(f"rneut={winding.neutral_ohm[0]!r} xneut={winding.neutral_ohm[1]!r}")
        words.append(
            f"xscarray={_array(unit.x_percent)} %noloadloss={unit.no_load_loss_percent!r} "
            f"%imag={unit.magnetising_percent!r} ppm_antifloat={unit.ground_ppm!r} "
            f"leadlag={'lead' if unit.leading else 'lag'}"
        )
        return " ".join(words)

    def _regulator(self, regulator: Regulator) -> str:
        forward = regulator.forward
        words = [
            f"transformer={self.elements[regulator.transformer].partition('.')[2]} "
            f"winding={regulator.winding} tapwinding={regulator.tap_winding} "
            f"vreg={forward.volts!r} band={forward.band_volts!r} r={forward.r_volts!r} "
            f"x={forward.x_volts!r} ldc_z={forward.z_volts!r} ptratio={regulator.pt_ratio!r} "
            f"ptphase={regulator.pt_phase} ctprim={regulator.ct_amps!r} "
            f"vlimit={regulator.limit_volts!r} delay={min(regulator.delay_s, MAX_DELAY_S)!r} "
            "eventlog=no"
        ]
        if regulator.remote_bus is not None:
            words.append(f"bus={self.terminal(regulator.remote_bus, regulator.remote_nodes)}")
        if reverse := regulator.reverse:
            mode = {
                "regulate": "reversible=yes",
                "neutral": "reversible=yes revneutral=yes",
                "cogeneration": "cogen=yes",
            }
            words.append(
                f"{mode[regulator.reverse_mode]} revvreg={reverse.volts!r} "
                f"revband={reverse.band_volts!r} revr={reverse.r_volts!r} "
                f"revx={reverse.x_volts!r} rev_z={reverse.z_volts!r} "
                f"revthreshold={regulator.reverse_threshold_kw!r}"
            )
        return " ".join(words)

    def _connected(self, bus: str, connection: Connection, leg_kv: float) -> str:
        legs = len(connection.legs)
        if connection.kind == "delta":
            terminal = self.terminal(bus, connection.phases)
            return f"phases={legs} conn=delta bus1={terminal} kv={leg_kv!r}"
        terminal = self.terminal(bus, (*connection.phases, connection.neutral))
        kv = leg_kv * sqrt(3) if legs in (2, 3) else leg_kv
        return f"phases={legs} conn=wye bus1={terminal} kv={kv!r}"

    def _capacitor(self, bank: Capacitor, name: str) -> Iterator[str]:
        connection, steps = bank.connection, len(bank.steps_kvar)
        if connection.kind == "delta" and len(connection.phases) == 2:
            connection = Connection(phases=connection.phases[:1], neutral=connection.phases[1])
        neutral = ""
        if connection.kind == "wye":
            star = [connection.neutral] * len(connection.phases)
            neutral = f"bus2={self.terminal(bank.bus, star)}"
        states = " ".join(str(int(step < bank.steps_on)) for step in range(steps))
        # Given kvar, the engine would make every step as large as the first.
        per_kvar = _NANOFARAD_PER_MICROSIEMENS / (bank.kv**2 * len(connection.legs))
        microfarads = _array(kvar * per_kvar for kvar in bank.steps_kvar)
        yield (
            f"new capacitor.{name} {self._connected(bank.bus, connection, bank.kv)} {neutral} "
            f"numsteps={steps} cuf={microfarads} states=[{states}]"
        )
        if control := bank.control:
            watched = self.elements[control.element] if control.element else f"capacitor.{name}"
            override = ""
            if volts := control.override_volts:
                override = f"voltoverride=yes vmin={volts[0]!r} vmax={volts[1]!r}"
            # Each solve is a settled state with no clock, in which a dead time would never end.
            yield (
                f"new capcontrol.{name} capacitor={name} element={watched} "
                f"terminal={control.terminal} type={control.kind} ptratio={control.pt_ratio!r} "
                f"ctratio={control.ct_ratio!r} ptphase={control.pt_phase} "
                f"ctphase={control.ct_phase} onsetting={control.on!r} offsetting={control.off!r} "
                f"delay={min(control.delay_on_s, MAX_DELAY_S)!r} "
                f"delayoff={min(control.delay_off_s, MAX_DELAY_S)!r} "
                f"{override} deadtime=0 eventlog=no"
            )
