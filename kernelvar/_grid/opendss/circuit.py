"""A feeder built inside an OpenDSS engine."""

from collections.abc import Collection, Iterable, Sequence

import numpy as np
from scipy import sparse

from kernelvar._errors import PowerFlowError
from kernelvar._feeder import Feeder, Network, Site, Source, network_of, sources_of, voltage_probes
from kernelvar._grid.opendss.engine import (
    Phasors,
    engine_error,
    lend_engine,
    phasors,
    primitive_admittance,
    translated,
)
from kernelvar._grid.opendss.script import Script
from kernelvar._grid.opendss.unbalance import Unbalance
from shared._types import Floats, Indices

_TOLERANCE_PU = 1e-9
# Round-off in a badly conditioned network can exceed the usual tolerance.
_LOOSE_TOLERANCE_PU = 1e-6
_MAX_ITERATIONS = 200
_MAX_CONTROL_ROUNDS = 100


class Circuit:
    """Constant-power injections at `sites`, then the generators, then the sites' `loads`."""

    def __init__(
        self,
        network: Network,
        sources: Sequence[Source],
        sites: Sequence[Site] = (),
        keep: Collection[str] = (),
    ) -> None:
        self.network, self.sources = network, sources
        self._supply_share = 1.0
        self.injections = [(site.bus, site.connection) for site in sites]
        self.injections += [(unit.bus, unit.connection) for unit in network.generators]
        self.unbalance = Unbalance(sites, len(self.injections))
        self.injections += [(site.bus, load.connection) for site in sites for load in site.loads]
        self.script = Script(network, keep)
        self.engine = engine = lend_engine(self)
        with translated(lambda why: PowerFlowError(f"OpenDSS cannot build the feeder: {why}")):
            for command in self.script.commands(sources, self.injections):
                engine.Text.Command(command)
            engine.Solution.MaxIterations(_MAX_ITERATIONS)
            engine.Solution.MaxControlIterations(_MAX_CONTROL_ROUNDS + 1)
            engine.Solution.Convergence(_TOLERANCE_PU)
            engine.Solution.BuildYMatrix(2, True)
            self._rows = {name.lower(): i for i, name in enumerate(engine.Circuit.YNodeOrder())}
        self.probes = voltage_probes(network, sources)
        self.probe_matrix = self.across((probe.bus, probe.nodes) for probe in self.probes)
        self.probe_volts = np.array([probe.base_kv * 1000 for probe in self.probes])
        self.p_kw = self.q_kvar = np.zeros(len(self.injections))

    @classmethod
    def unloaded(
        cls, feeder: Feeder, sites: Sequence[Site] = (), keep: Collection[str] = ()
    ) -> "Circuit":
        """Without its capacitors and generators."""
        network = network_of(feeder).model_copy(update={"capacitors": (), "generators": ()})
        return cls(network, sources_of(feeder), sites, keep)

    def across(self, pairs: Iterable[tuple[str, tuple[int, int]]]) -> sparse.csr_array:
        """The matrix that takes node voltages to the voltage across each pair of nodes."""
        rows, columns, signs, count = [], [], [], 0
        for bus, nodes in pairs:
            for number, sign in zip(nodes, (1.0, -1.0), strict=True):
                column = self._rows.get(self.script.terminal(bus, [number]))
                if column is not None:
                    rows.append(count)
                    columns.append(column)
                    signs.append(sign)
            count += 1
        return sparse.csr_array((signs, (rows, columns)), shape=(count, len(self._rows)))

    def legs(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """A (legs, nodes), with u = A V across the legs that inject, and their shares (legs, I)."""
        legs = [
            (index, bus, leg, 1 / len(connection.legs))
            for index, (bus, connection) in enumerate(self.injections)
            for leg in connection.legs
        ]
        entries = ([leg[3] for leg in legs], (range(len(legs)), [leg[0] for leg in legs]))
        shares = sparse.csr_array(entries, shape=(len(legs), len(self.injections)))
        return self.across((bus, leg) for _, bus, leg, _ in legs), shares

    def inject(self, p_kw: Floats, q_kvar: Floats, load_kw: Floats | None = None) -> None:
        """Each site's net injection, and the load within it if that is known."""
        generated = [complex(unit.kw, unit.kvar) for unit in self.network.generators]
        kva = self.unbalance.moved(p_kw, load_kw)
        kva[: len(p_kw) + len(generated)] += np.append(p_kw + 1j * q_kvar, generated)
        self.p_kw, self.q_kvar = kva.real, kva.imag
        loads = self.engine.Loads
        select, set_kw, set_kvar = loads.Idx, loads.kW, loads.kvar
        demand = zip((-self.p_kw).tolist(), (-self.q_kvar).tolist(), strict=True)
        for index, (kw, kvar) in enumerate(demand, 1):
            select(index)
            set_kw(kw)
            set_kvar(kvar)

    def supply(self, voltage_pu: float | None) -> None:
        """Set the first source's voltage, and the others' in proportion. None: as stated."""
        share = 1.0 if voltage_pu is None else float(voltage_pu) / self.sources[0].voltage_pu
        if share != self._supply_share:
            self._supply_share = share
            for index, source in enumerate(self.sources, 1):
                self.engine.Vsources.Idx(index)
                self.engine.Vsources.PU(source.voltage_pu * share)

    def solve(self, *, controls: bool) -> Phasors:
        """Node voltages, after the regulators and capacitors have settled if `controls`."""
        solution = self.engine.Solution
        with translated(lambda why: PowerFlowError(f"the AC power flow failed: {why}")):
            solution.InitSnap()
            volts = self._solve_held()
            # Devices that are still hunting after the last round are left where they stand.
            for turn in range(1, _MAX_CONTROL_ROUNDS if controls else 0):
                solution.ControlIterations(turn)
                solution.CheckControls()
                if solution.ControlActionsDone():
                    break
                volts = self._solve_held()
        return volts

    def _solve_held(self) -> Phasors:
        solution = self.engine.Solution
        if (volts := self._try_solve()) is None:
            solution.Convergence(_LOOSE_TOLERANCE_PU)
            volts = self._try_solve()
            solution.Convergence(_TOLERANCE_PU)
        if volts is None:
            raise PowerFlowError(
                f"the AC power flow did not converge with a net load of {-self.p_kw.sum():,.0f} kW "
                f"and {-self.q_kvar.sum():,.0f} kvar; check the units of the readings and of the "
                "feeder's impedances"
            )
        return volts

    def _try_solve(self) -> Phasors | None:
        engine = self.engine
        try:
            engine.Solution.SolveNoControl()
            volts = phasors(engine.Circuit.YNodeVArray())
            if engine.Solution.Converged() and np.isfinite(volts).all():
                return volts
        except engine_error():
            engine.Text.Command("init")
            raise
        engine.YMatrix.SolutionInitialized(False)  # the next try must not start from this one
        return None

    def element(self, name: str) -> tuple[sparse.csr_array, Phasors]:
        """For the engine's element: node voltages to conductor voltages, and those to currents."""
        self.engine.Circuit.SetActiveElement(name)
        nodes = np.array(self.engine.CktElement.NodeRef()) - 1
        live = np.flatnonzero(nodes >= 0)
        shape = (nodes.size, len(self._rows))
        picker = sparse.csr_array((np.ones(live.size), (live, nodes[live])), shape=shape)
        return picker, primitive_admittance(self.engine)

    def terminal(self, name: str, number: int) -> slice:
        """Which of the element's conductors are at this terminal, counted from 1."""
        self.engine.Circuit.SetActiveElement(name)
        width = self.engine.CktElement.NumConductors()
        return slice(width * (number - 1), width * number)

    def admittance(self, names: Iterable[str]) -> sparse.csr_array:
        """The nodal admittance matrix (nodes, nodes) of these elements, in siemens."""
        rows, columns, values = [np.zeros(0, int)], [np.zeros(0, int)], [np.zeros(0, complex)]
        for name in names:
            self.engine.Circuit.SetActiveElement(name)
            nodes = np.array(self.engine.CktElement.NodeRef())
            rows.append(nodes.repeat(nodes.size))
            columns.append(np.tile(nodes, nodes.size))
            values.append(primitive_admittance(self.engine).ravel())
        entries = (np.concatenate(values), (np.concatenate(rows), np.concatenate(columns)))
        with_ground = len(self._rows) + 1
        return sparse.csr_array(entries, shape=(with_ground, with_ground))[1:, 1:]

    def passive_admittance(self, without: Collection[str] = ()) -> sparse.csr_array:
        """Of the capacitors, and the lines and transformers but for those with these ids."""
        parts = (name for part, name in self.script.elements.items() if part not in without)
        banks = (f"capacitor.c{index}" for index in range(len(self.network.capacitors)))
        return self.admittance([*parts, *banks])

    def source_admittance(self) -> sparse.csr_array:
        return self.admittance(f"vsource.{name}" for name in self.engine.Vsources.AllNames())

    def voltages_pu(self, volts: Phasors) -> Floats:
        """(M,): |V_a - V_b| / base for each probe, from the nodes' phasors in volts."""
        return np.asarray(np.abs(self.probe_matrix @ volts) / self.probe_volts)

    def loss_kw(self) -> float:
        return float(self.engine.Circuit.Losses()[0]) / 1000

    def tap_positions(self) -> Indices:
        controls, positions = self.engine.RegControls, []
        for index in range(len(self.network.regulators)):
            controls.Idx(index + 1)
            positions.append(controls.TapNumber())
        return np.array(positions, dtype=np.intp)

    def capacitor_steps(self) -> Indices:
        """How many steps of each capacitor are switched in."""
        banks, steps = self.engine.Capacitors, []
        for index, bank in enumerate(self.network.capacitors):
            if bank.control is None:
                steps.append(bank.steps_on)
            else:
                banks.Idx(index + 1)
                steps.append(sum(banks.States()))
        return np.array(steps, dtype=np.intp)
