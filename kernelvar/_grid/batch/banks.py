"""Capacitors that switch in each scenario, by the rules of OpenDSS's CapControl."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from kernelvar._feeder import Capacitor, CapacitorControl, Phase
from kernelvar._grid.opendss.circuit import Circuit
from kernelvar._grid.opendss.engine import Phasors
from shared._types import Flags, Floats, Indices


@dataclass(frozen=True)
class _Bank:
    capacitor: Capacitor
    control: CapacitorControl
    watched: slice  # of the watched conductors
    phases: int


class Banks:
    """B switched capacitors with L legs, which watch W conductors. Scenarios are columns."""

    def __init__(self, circuit: Circuit, regulated: Mapping[str, range]) -> None:
        network, none = circuit.network, circuit.across([])
        phases = {unit.id: unit.phases for unit in network.transformers}
        self._banks: list[_Bank] = []
        legs, volts, amps, start = [none], [none], [none], []
        # Each watched conductor's place among the regulators' conductors, or -1.
        places: list[int] = []
        for index, steps in enumerate(circuit.capacitor_steps()):
            bank = network.capacitors[index]
            if (control := bank.control) is None:
                continue
            element = control.element or ""
            name = circuit.script.elements.get(element, f"capacitor.c{index}")
            picker, admittance = circuit.element(name)
            own = circuit.terminal(name, control.terminal)
            if not element:
                own = slice(len(bank.connection.phases))
            width = len(admittance[own])
            watched = slice(len(places), len(places) + width)
            self._banks.append(_Bank(bank, control, watched, phases.get(element, width)))
            places += regulated[element][own] if element in regulated else [-1] * width
            legs.append(circuit.across((bank.bus, leg) for leg in bank.connection.legs))
            volts.append(picker[own])
            amps.append(sparse.csr_array(admittance[own]) @ picker)
            start.append(steps)
        self.legs, self.volts, self.amps = map(sparse.vstack, (legs, volts, amps))
        self.start = np.array(start, dtype=np.intp)[:, None]
        self._places = np.array(places, dtype=np.intp)

    def admittance(self, steps: Indices) -> Phasors:
        """(L, T): j kvar / (1000 legs kv^2) siemens with `steps` (B, T) on, less the matrix's."""
        rows = [np.zeros((0, steps.shape[1]), dtype=complex)]
        for bank, now, start in zip(self._banks, steps, self.start, strict=True):
            unit, legs = bank.capacitor, len(bank.capacitor.connection.legs)
            siemens = 1j * np.cumsum([0, *unit.steps_kvar]) / (1000 * legs * unit.kv**2)
            rows.append(np.tile(siemens[now] - siemens[start], (legs, 1)))
        return np.vstack(rows)

    def moves(self, steps: Indices, volts: Phasors, amps: Phasors, excess: Phasors) -> Indices:
        """(B, T): 1 or -1 for the banks that are first to switch. `excess` is the regulators'."""
        amps = amps.copy()
        amps[self._places >= 0] += excess[self._places[self._places >= 0]]
        moves, delays = np.zeros_like(steps), np.full(steps.shape, np.inf)
        for row, bank in enumerate(self._banks):
            more, fewer = _step_requests(bank, volts[bank.watched], amps[bank.watched])
            fewer &= steps[row] > 0
            more &= ~fewer & (steps[row] < len(bank.capacitor.steps_kvar))
            moves[row, more], delays[row, more] = 1, bank.control.delay_on_s
            moves[row, fewer], delays[row, fewer] = -1, bank.control.delay_off_s
        return np.asarray(moves * (delays == delays.min(axis=0, initial=np.inf)))


def _step_requests(bank: _Bank, volts: Phasors, amps: Phasors) -> tuple[Flags, Flags]:
    """In which scenarios a control wants a step more, and a step fewer."""
    control, unit = bank.control, bank.capacitor
    kva = (volts * amps.conj()).sum(axis=0) / 1000
    across = volts[: bank.phases]
    if unit.connection.kind == "delta" and bank.phases > 1 and isinstance(control.pt_phase, int):
        across = across - np.roll(across, -1, axis=0)
    voltage = _of_phase(across, control.pt_phase) / control.pt_ratio
    if control.kind == "voltage":
        return voltage < control.on, voltage > control.off
    if control.kind == "pf":
        # Leading power factors run on from 1 to 2.
        factor = np.abs(np.cos(np.angle(kva)))
        factor = np.where(kva.imag < 0, 2 - factor, factor)
        more = (factor < control.on % 2) & (kva.imag > np.mean(unit.steps_kvar) / 2)
        fewer = factor > control.off % 2
    else:
        current = _of_phase(amps[: bank.phases], control.ct_phase) / control.ct_ratio
        reading = kva.imag if control.kind == "kvar" else current
        more, fewer = reading > control.on, reading < control.off
    low, high = control.override_volts or (-np.inf, np.inf)
    under, over = voltage < low, voltage > high
    return (more | under) & (voltage <= high), (fewer | over) & (voltage >= low)


def _of_phase(values: Phasors, phase: Phase) -> Floats:
    sizes = np.abs(values)
    if isinstance(phase, int):
        return np.asarray(sizes[min(phase, len(sizes)) - 1])
    return np.asarray({"min": sizes.min(0), "max": sizes.max(0), "avg": sizes.mean(0)}[phase])
