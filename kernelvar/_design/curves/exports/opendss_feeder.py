"""A feeder as an OpenDSS script, with its own names for buses."""

from collections.abc import Iterable, Iterator

from kernelvar._design.curves.exports.names import dss_names
from kernelvar._feeder import Connection, Feeder, network_of, sources_of
from kernelvar._grid import Script, nominal_load_kw

_CONSTANT_POWER = "model=1 vminpu=1e-6 vlowpu=1e-7 vmaxpu=1e6"


class NamedScript(Script):
    """No buses are merged and no nodes renumbered, so a terminal is that of the user's model."""

    def __init__(self, feeder: Feeder) -> None:
        self._feeder, network = feeder, network_of(feeder)
        super().__init__(network, keep={line.id for line in network.lines})
        self._bus_names = dss_names(bus.id for bus in network.buses)

    def terminal(self, bus: str, numbers: Iterable[int]) -> str:
        return ".".join([self._bus_names[bus], *map(str, numbers)])

    def connected(self, bus: str, connection: Connection) -> str:
        """The properties that join a load or a PV system, rated for the bus's own voltage."""
        return self._connected(bus, connection, self._kv[bus])

    def circuit(self) -> Iterator[str]:
        """All but the inverters, with each site at its nominal load."""
        feeder, network = self._feeder, self._network
        yield "clear"
        yield from self.commands(sources_of(feeder), ())
        loads = [
            load
            for site, kw in zip(feeder.sites, nominal_load_kw(feeder).tolist(), strict=True)
            for whole in [site.model_copy(update={"nominal_load_kw": kw})]
            for load in whole.separate_loads() or [whole]
        ]
        names = dss_names(load.id for load in loads)
        for load in loads:
            yield (
                f"new load.{names[load.id]} {self.connected(load.bus, load.connection)} "
                f"kw={load.nominal_load_kw!r} pf={load.power_factor!r} {_CONSTANT_POWER}"
            )
        for index, unit in enumerate(network.generators):
            yield (
                f"new generator.g{index} {self.connected(unit.bus, unit.connection)} "
                f"kw={unit.kw!r} kvar={unit.kvar!r} model=1 vminpu=1e-6 vmaxpu=1e6"
            )
        yield "makebuslist"
        for bus in network.buses:
            yield f"setkvbase bus={self._bus_names[bus.id]} kvln={bus.kv!r}"
