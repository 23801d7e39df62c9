"""Regulators as the design sees them: taps that move smoothly to hold their setpoints."""

import numpy as np
from scipy import sparse

from kernelvar._feeder import Regulator, Winding
from kernelvar._grid.opendss.circuit import Circuit
from kernelvar._grid.opendss.engine import Phasors
from shared._types import Floats

TAP_NUDGE = 1e-3
# Regulators in parallel watch almost the same voltage, and must not be set against each other.
DISTINCT_RESPONSE = 0.02


class Regulation:
    """The regulators of a settled circuit that have not run out of taps."""

    def __init__(self, circuit: Circuit, volts: Phasors) -> None:
        self._circuit = circuit
        self._units = {unit.id: unit for unit in circuit.network.transformers}
        self.active = [r for r in circuit.network.regulators if self._can_follow(r, volts)]

    def sensed(self, volts: Phasors) -> sparse.csr_array:
        """Rows that give each regulator's compensated voltage, as a share of its setpoint."""
        rows = [self.sensor(r, volts)[0] / r.forward.volts for r in self.active]
        return sparse.vstack(rows, format="csr") if rows else sparse.csr_array((0, volts.size))

    def errors(self, volts: Phasors) -> Floats:
        """(K,): |sensed V| - 1, as a share of each setpoint."""
        return np.asarray(np.abs(self.sensed(volts) @ volts) - 1)

    def correction(self, volts: Phasors) -> Floats:
        """(M, K): -(dv/dt) (de/dt)^+, in per unit, for the taps t and the errors e.

        It is the change in voltage with which the taps cancel a unit of each error.
        """
        circuit = self._circuit
        voltage_pu, errors = circuit.voltages_pu(volts), self.errors(volts)
        voltage_slope = np.zeros((voltage_pu.size, errors.size))
        error_slope = np.zeros((errors.size, errors.size))
        for column, regulator in enumerate(self.active):
            tap, winding = self.tap(regulator), self.tapped(regulator)
            nudge = TAP_NUDGE if tap + TAP_NUDGE < winding.max_tap else -TAP_NUDGE
            self.set_tap(regulator, tap + nudge)
            nudged = circuit.solve(controls=False)
            voltage_slope[:, column] = (circuit.voltages_pu(nudged) - voltage_pu) / nudge
            error_slope[:, column] = (self.errors(nudged) - errors) / nudge
            self.set_tap(regulator, tap)
        circuit.solve(controls=False)
        return -voltage_slope @ np.linalg.pinv(error_slope, rtol=DISTINCT_RESPONSE)

    def tapped(self, regulator: Regulator) -> Winding:
        return self._units[regulator.transformer].windings[regulator.tap_winding - 1]

    def tap(self, regulator: Regulator) -> float:
        text, name = self._circuit.engine.Text, self._circuit.script.elements[regulator.transformer]
        text.Command(f"edit {name} wdg={regulator.tap_winding}")
        text.Command(f"? {name}.tap")
        return float(text.Result())

    def set_tap(self, regulator: Regulator, tap: float) -> None:
        name = self._circuit.script.elements[regulator.transformer]
        self._circuit.engine.Text.Command(f"edit {name} wdg={regulator.tap_winding} tap={tap!r}")

    def _can_follow(self, regulator: Regulator, volts: Phasors) -> bool:
        tap, winding = self.tap(regulator), self.tapped(regulator)
        error = abs((self.sensor(regulator, volts)[0] @ volts)[0]) - regulator.forward.volts
        at_limit = min(tap - winding.min_tap, winding.max_tap - tap) < TAP_NUDGE
        return not (at_limit and abs(error) > regulator.forward.band_volts / 2)

    def sensor(self, regulator: Regulator, volts: Phasors) -> tuple[sparse.csr_array, int]:
        """The row (1, nodes) for V / pt_ratio - (R + jX) I_out / ct_amps, in the relay's volts.

        Also which of the transformer's conductors feeds that line-drop compensator.
        """
        circuit, unit = self._circuit, self._units[regulator.transformer]
        name = circuit.script.elements[unit.id]
        picker, admittance = circuit.element(name)
        first = circuit.terminal(name, regulator.winding).start
        winding = unit.windings[regulator.winding - 1]
        ring = winding.kind == "delta" and unit.phases == 3
        compensator = complex(regulator.forward.r_volts, regulator.forward.x_volts)
        rows = []
        for phase in range(unit.phases):
            other = (phase + 1) % 3 if ring else unit.phases + phase * unit.auto
            if regulator.remote_bus is None:
                weights = admittance[first + phase] * compensator / regulator.ct_amps
                weights[first + phase] += 1 / regulator.pt_ratio
                weights[first + other] -= 1 / regulator.pt_ratio
                rows.append(sparse.csr_array(weights[None]) @ picker)
            else:
                nodes = (*regulator.remote_nodes, 0, 0, 0)
                pair = (nodes[phase], nodes[other] if winding.kind == "delta" else 0)
                rows.append(circuit.across([(regulator.remote_bus, pair)]) / regulator.pt_ratio)
        if isinstance(regulator.pt_phase, int):
            phase = regulator.pt_phase - 1
        else:
            rising = sorted(range(unit.phases), key=lambda n: abs((rows[n] @ volts)[0]))
            phase = rising[0 if regulator.pt_phase == "min" else -1]
        return rows[phase], first + phase
