"""How the sensors' voltages answer the lines' impedances, the injections and the taps."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from kernelvar._feeder import Branch, Feeder
from kernelvar._grid.calibration.sections import line_sections
from kernelvar._grid.linear.tangent import operating_point
from kernelvar._grid.opendss.circuit import Circuit
from kernelvar._grid.opendss.engine import Phasors
from kernelvar._grid.opendss.regulators import TAP_NUDGE, Regulation
from kernelvar._grid.sensor_nodes import meter_nodes, site_nodes
from shared._types import Floats, Indices

_MOST_TERMS = 1000  # for r, and as many for x; the fit's work grows with the cube
_TAP_SWING = 0.01
_LEAST_REACH_PU = 1e-6
_LEAST_TERM = 0.1  # of a section's largest


class Sensitivity:
    """For N sensors, S sites and G sections of line, in per unit, with the taps held.

    A change dZ in a line acts as a voltage dZ I in series with it: dV = Y^-1 C' y dZ I. So with
    factors f on the sections' r (first G) and x (last G), and injections z = [p q] (T, 2S),

        dv (T, N) = sum over the K terms k of df[factor[k]] (z @ drops[k]) spread[:, k].

    A single-phase section has one term for r and one for x, and a three-phase one a few.
    """

    def __init__(self, feeder: Feeder, sensors: Indices, site_sizes: Floats) -> None:
        circuit, volts = operating_point(feeder)
        buses = [probe.bus for probe in circuit.probes]
        averages = [
            site_nodes(feeder.sites, circuit.probes),
            meter_nodes(feeder.voltage_meters, buses),
        ]
        self.sensor_nodes = sparse.vstack(averages, format="csr")[sensors]
        turned = np.exp(-1j * np.angle(circuit.probe_matrix @ volts)) / circuit.probe_volts
        magnitudes = self.sensor_nodes @ sparse.diags_array(turned) @ circuit.probe_matrix
        solver = splu((circuit.passive_admittance() + circuit.source_admittance()).tocsc())
        amps, self._bank_sizes = _injected_amps(feeder, circuit, volts)
        self._unbalanced = circuit.unbalance.load_only
        sensed = solver.solve(magnitudes.T.toarray(), trans="T")  # (nodes, N) pu for each amp
        caused = solver.solve(amps.toarray())  # (nodes, columns of amps) volts for each pu
        self._sites = len(feeder.sites)
        self._direct = _real(np.asarray(amps.T @ sensed).T)

        across, shares = circuit.legs()
        turns = shares.T @ (across @ caused / (across @ volts)[:, None])
        self._site_angles = self._of_sites(_real(-1j * turns[: self._sites]))

        lines = {line.id: line for line in circuit.network.lines}
        sizes = np.tile(np.r_[site_sizes, self._bank_sizes, np.zeros(len(self._unbalanced))], 2)
        found = [
            _terms(circuit, volts, [lines[name] for name in section], sensed, caused)
            for section in line_sections(feeder, circuit.script.elements, _MOST_TERMS)
        ]
        found.sort(key=lambda each: -each.reach_pu(sizes))
        room = int((np.cumsum([len(each.r) for each in found]) <= _MOST_TERMS).sum())
        found = [each for each in found[:room] if each.reach_pu(sizes) > _LEAST_REACH_PU]
        self.sections = [each.lines for each in found]
        none = np.zeros((0, len(sizes)))
        self.spread = np.hstack([self._direct[:, :0], *[each.spread for each in found] * 2])
        self._drops = np.vstack([none, *(each.r for each in found), *(each.x for each in found)])
        self.drops = self._of_sites(self._drops)
        self._angles = self._of_sites(np.vstack([none, *(each.angles for each in found)]))
        section_of = np.repeat(np.arange(len(found)), [len(each.r) for each in found])
        self.factor = np.r_[section_of, section_of + len(found)].astype(np.intp)
        supplied = circuit.source_admittance() @ volts / feeder.source.voltage_pu
        self.supply = (supplied @ sensed).real  # (N,)
        self.taps = (sensed.T @ _tap_amps(circuit, volts)).real  # (N, regulators)

    def responses(self, factors: Floats) -> tuple[Floats, Floats]:
        """With these factors (2G,): dv/dz (N, 2S), and the patterns (N, D) of unseen devices.

        A pattern is what a regulator's tap or a switched capacitor may do to the voltages.
        """
        total = self._direct + (self.spread * (factors[self.factor] - 1)) @ self._drops
        first = total.shape[1] // 2 + self._sites
        banks = total[:, first : first + len(self._bank_sizes)] * self._bank_sizes
        return self._of_sites(total), np.hstack([self.taps, banks])

    def curvature(self, p: Floats, q: Floats) -> Floats:
        """(T, K): what the lines' own reactive losses add to z @ drops.

        A site's current turns with its voltage, by the angle between it and the section. Under
        much PV this shows a line's reactance better than the loads' vars do.
        """
        z = np.c_[p, q]
        own, start = z @ self._site_angles.T, np.tile(z @ self._angles.T, 2)
        turned = np.c_[q * own, -p * own] @ self.drops.T
        return np.asarray(turned - start * (np.c_[q, -p] @ self.drops.T))

    def _of_sites(self, matrix: Floats) -> Floats:
        by_p, by_q = np.hsplit(matrix, 2)
        of_sites = np.hstack([by_p[:, : self._sites], by_q[:, : self._sites]])
        of_sites[:, self._unbalanced] += by_p[:, self._sites + len(self._bank_sizes) :]
        return of_sites


def _real(per_p: Phasors) -> Floats:
    """The real part for p and then for q, whose current is that of p times -j."""
    return np.hstack([per_p.real, per_p.imag])


def _injected_amps(
    feeder: Feeder, circuit: Circuit, volts: Phasors
) -> tuple[sparse.csr_array, Floats]:
    """Node currents for 1 pu at each site and each switched bank, and the banks' sizes.

    The last columns are what unbalance adds for 1 pu of p at each `Unbalance.load_only` site.
    """
    banks = [bank for bank in circuit.network.capacitors if bank.control]
    columns = [sparse.csr_array((volts.size, 0))]
    across, shares = circuit.legs()
    legs = [(across, shares[:, : len(feeder.sites)])]
    unbalance = -shares @ circuit.unbalance.per_load_kw[:, circuit.unbalance.load_only].conj()
    for bank in banks:
        own = bank.connection.legs
        equal = sparse.csr_array(np.full((len(own), 1), 1 / len(own)))
        legs.append((circuit.across((bank.bus, leg) for leg in own), equal))
    legs.append((across, unbalance))
    for across, shares in legs:
        per_pu = 1000 * feeder.base_kva / (across @ volts).conj()
        columns.append(across.T @ sparse.diags_array(per_pu) @ shares)
    sizes = np.array([sum(bank.steps_kvar) / feeder.base_kva for bank in banks])
    return sparse.hstack(columns, format="csr"), sizes


class _Terms(NamedTuple):
    lines: list[str]
    spread: Floats  # (N, k) the few patterns in which these lines show
    r: Floats  # (k, 2S) the drops in their resistance
    x: Floats  # (k, 2S)
    angles: Floats  # (k, 2S) by which the injections turn the voltage where the lines start

    def reach_pu(self, sizes: Floats) -> float:
        drops = (np.abs(self.r) + np.abs(self.x)) @ sizes
        return float(np.abs(self.spread).max(axis=0, initial=0) @ drops)


def _terms(
    circuit: Circuit, volts: Phasors, lines: Sequence[Branch], sensed: Phasors, caused: Phasors
) -> _Terms:
    seen, r_drops, x_drops, turns = [], [], [], []
    for line in lines:
        picker, admittance = circuit.element(circuit.script.elements[line.id])
        count = len(admittance) // 2
        nodes = np.unique(picker.indices)
        ends = picker[:, nodes].toarray()
        series, across = -admittance[:count, count:], ends[:count] - ends[count:]
        current = series @ across @ caused[nodes]
        for end in (ends[:count], ends[count:]):
            phasors = end @ volts[nodes]
            turns.append(phasors.conj() @ end @ caused[nodes] / (np.vdot(phasors, phasors) + 1e-9))
        seen.append(series @ across @ sensed[nodes])
        r_drops.append(np.array(line.r_ohm) @ current)
        x_drops.append(1j * np.array(line.x_ohm) @ current)
    pattern = np.vstack(seen).T
    left, strength, right = np.linalg.svd(np.c_[pattern.real, -pattern.imag], full_matrices=False)
    kept = strength > _LEAST_TERM * strength[0]
    real, imaginary = np.hsplit(right[kept], 2)
    mix = real - 1j * imaginary
    r, x = (_real(mix @ np.vstack(drops)) for drops in (r_drops, x_drops))
    start = min(turns, key=lambda turn: np.abs(turn).sum())  # the end nearest the source
    angles = _real(-1j * start[None]).repeat(len(r), axis=0)
    return _Terms([line.id for line in lines], left[:, kept] * strength[kept], r, x, angles)


def _tap_amps(circuit: Circuit, volts: Phasors) -> Phasors:
    """(nodes, regulators): the currents -dY V that stand for a swing of each tap."""
    regulation, regulators = Regulation(circuit, volts), circuit.network.regulators
    amps = np.zeros((volts.size, len(regulators)), dtype=np.complex128)
    for column, regulator in enumerate(regulators):
        tap, element = regulation.tap(regulator), circuit.script.elements[regulator.transformer]
        for sign in (1, -1, 0):
            regulation.set_tap(regulator, tap + sign * TAP_NUDGE)
            circuit.solve(controls=False)
            amps[:, column] -= sign * (circuit.admittance([element]) @ volts)
    return amps * (_TAP_SWING / (2 * TAP_NUDGE))
