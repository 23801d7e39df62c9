"""Building a balanced network, as its single-phase equivalent.

The one phase carries the phase-to-phase voltage and the power of all three.
"""

from collections.abc import Sequence

from kernelvar._errors import FeederError, PowerFlowError
from kernelvar._feeder import (
    MIN_POWER_FACTOR,
    Branch,
    Bus,
    Capacitor,
    Connection,
    Generator,
    Transformer,
    Winding,
    network_edges,
    stated_load,
    walk,
)
from kernelvar._grid import PowerFlow
from kernelvar._importers.builder import FeederBuilder, Imported, rounded
from kernelvar._importers.pruning import prune
from shared._wording import some

_LEAST_REACTANCE_PERCENT = 1e-5
_SAME_ANGLE_DEG = 1e-3


class BalancedBuilder(FeederBuilder):
    def __init__(self, origin: str) -> None:
        super().__init__(origin)
        self.kv: dict[str, float] = {}
        self.voltage_controlled: list[str] = []
        # What injects in the model's own solution, and not in the feeder at its nominal load.
        self.injections: list[Generator] = []
        self._lag_deg: dict[tuple[str, str], float] = {}

    def add_bus(self, name: str, kv: float) -> None:
        self.kv[name] = kv if kv > 0 else 1.0  # so that what is on a faulty bus adds no faults
        self.buses.append(Bus(id=name, kv=kv))

    def add_balanced_load(self, name: str, bus: str, kva: complex) -> None:
        self.add_load(name, bus, Connection(), kva.real, kva.imag)
        if kva.imag and 0 <= kva.real <= MIN_POWER_FACTOR * abs(kva):  # its site draws nothing
            self.injections.append(Generator(id=name, bus=bus, kw=-kva.real, kvar=-kva.imag))

    def add_line(self, name: str, ends: Sequence[str], ohm: complex, siemens: float = 0) -> None:
        self.lines.append(
            Branch(
                id=name,
                from_bus=ends[0],
                to_bus=ends[1],
                r_ohm=((rounded(ohm.real),),),
                x_ohm=((rounded(ohm.imag),),),
                b_us=((rounded(siemens * 1e6),),) if siemens else (),
            )
        )

    def add_shunt(self, name: str, bus: str, siemens: complex) -> None:
        """An admittance G + jB to ground. B > 0 is a capacitor of 1000 B kV^2 kvar."""
        if siemens.imag > 0:
            kvar = rounded(1000 * siemens.imag * self.kv[bus] ** 2)
            bank = Capacitor(id=name, bus=bus, kv=self.kv[bus], steps_kvar=(kvar,))
            self.capacitors.append(bank)
            siemens = complex(siemens.real)
        if siemens:
            self.add_line(name, (bus, bus), 1 / siemens)
            self.lines[-1] = self.lines[-1].model_copy(update={"to_nodes": (0,)})

    def add_transformer(
        self,
        name: str,
        windings: Sequence[Winding],
        reactances_percent: Sequence[float],
        lags_deg: Sequence[float],
        magnetising_percent: complex = 0,
    ) -> None:
        """`lags_deg` is how far each later winding lags the first."""
        self.transformers.append(
            Transformer(
                id=name,
                windings=tuple(windings),
                x_percent=tuple(rounded(x) or _LEAST_REACTANCE_PERCENT for x in reactances_percent),
                no_load_loss_percent=rounded(magnetising_percent.real),
                magnetising_percent=rounded(magnetising_percent.imag),
                ground_ppm=0,
            )
        )
        for winding, lag in zip(windings[1:], lags_deg, strict=True):
            self._lag_deg[name, winding.bus] = lag

    def finish(self, name: str) -> Imported:
        if not (self.sources or self.problems):
            self.problems.append("it has no slack bus or external grid in service")
        if buses := dict.fromkeys(self.voltage_controlled):
            self.problems.append(
                f"generators hold the voltage at buses {some(buses)}, which a "
                "feeder cannot represent; give them a fixed active and reactive power instead"
            )
        self.raise_problems()
        prune(self)
        live = {bus.id for bus in self.buses}
        self.injections = [unit for unit in self.injections if unit.bus in live]
        self._remove_phase_shifts()
        imported = super().finish(name)
        kw, kvar_per_kw = stated_load(imported.feeder)
        try:
            PowerFlow(imported.feeder, controls=False).solve(-kw, -kw * kvar_per_kw)
        except PowerFlowError:
            raise FeederError(
                f"{self.origin} has no power flow solution at its own load of {kw.sum():,.0f} kW. "
                "Check its units: loads must be in MW, and MATPOWER impedances in per unit"
            ) from None
        return imported

    def _remove_phase_shifts(self) -> None:
        """A shift changes no magnitude, provided that the shifts round every loop cancel."""
        links = network_edges(self.network())
        lags: dict[str, float] = {}
        for source in self.sources:
            if source.bus not in lags:
                for bus, step in walk(source.bus, links).items():
                    lags[bus] = 0.0
                    if step:
                        parent, edge = step
                        lag = self._lag_deg.get((edge.id, edge.to_bus), 0.0)
                        lags[bus] = lags[parent] + (lag if bus == edge.to_bus else -lag)
        for edge in links:
            gap = lags[edge.to_bus] - lags[edge.from_bus]
            gap -= self._lag_deg.get((edge.id, edge.to_bus), 0.0)
            if abs((gap + 180) % 360 - 180) > _SAME_ANGLE_DEG:
                self.problems.append(
                    f"{edge.id!r} closes a loop round a phase-shifting transformer, "
                    "which is not supported"
                )
        self.sources = [
            source.model_copy(update={"angle_deg": source.angle_deg + lags[source.bus]})
            for source in self.sources
        ]
