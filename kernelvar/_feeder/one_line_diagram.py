"""What it takes to draw a feeder."""

from dataclasses import dataclass

from kernelvar._feeder.feeder import Feeder
from kernelvar._feeder.topology import Edge, edges, network_of, sources_of, voltage_probes


@dataclass(frozen=True)
class OneLine:
    source: str
    buses: dict[str, tuple[float, float] | None]  # coordinates, where the feeder has them
    edges: tuple[Edge, ...]
    node_buses: tuple[str, ...]  # the bus of each of LinearModel.nodes


def one_line(feeder: Feeder) -> OneLine:
    network = network_of(feeder)
    return OneLine(
        source=feeder.source.bus,
        buses={bus.id: feeder.coordinates.get(bus.id) for bus in network.buses},
        edges=tuple(edges(feeder)),
        node_buses=tuple(probe.bus for probe in voltage_probes(network, sources_of(feeder))),
    )
