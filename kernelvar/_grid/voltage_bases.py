"""Setting a bus's voltage base, and that of its zone."""

from collections.abc import Mapping
from math import log, sqrt

import numpy as np

from kernelvar._errors import FeederError
from kernelvar._feeder import (
    DisjointSets,
    Feeder,
    Network,
    amend_feeder,
    network_of,
    sources_of,
    voltage_probes,
)
from kernelvar._grid.opendss.power_flow import PowerFlow

# The natural log of the largest believable ratio between a base and the voltage with no load.
MAX_BASE_LOG_RATIO = 0.25


def voltage_zones(network: Network) -> DisjointSets[str]:
    """Buses that are joined by lines, or by regulators and other transformers of ratio 1."""
    zones = DisjointSets[str]()
    for line in network.lines:
        zones.join(line.from_bus, line.to_bus)
    for unit in network.transformers:
        first, *others = unit.windings
        if all(winding.kv == first.kv for winding in others):
            for winding in others:
                zones.join(first.bus, winding.bus)
    return zones


def set_bases(feeder: Feeder, bases_kv: Mapping[str, float]) -> tuple[Feeder, list[str]]:
    """The feeder with these buses' zones on new bases, and notes. No voltage in volts changes."""
    network = network_of(feeder)
    old = {bus.id: bus.kv for bus in network.buses}
    zones, unloaded_kv = voltage_zones(network), _unloaded_kv(feeder)
    spelling = {bus.casefold(): bus for bus in old}
    new: dict[str, float] = {}
    problems, notes = [], []
    for written, kv in bases_kv.items():
        bus = written if written in old else spelling.get(written.casefold(), "")
        if bus not in unloaded_kv:
            problems.append(f"there is no bus {written!r} with a voltage to measure")
            continue
        actual = unloaded_kv[bus]
        if not (kv > 0 and abs(log(kv / actual)) < MAX_BASE_LOG_RATIO):
            between = kv > 0 and abs(log(kv / sqrt(3) / actual)) < MAX_BASE_LOG_RATIO
            hint = f"; give it from phase to neutral, {kv / sqrt(3):.5g}" if between else ""
            problems.append(
                f"bus {bus!r} has {actual:.4g} kV with no load, far from {kv:g} kV{hint}"
            )
            continue
        # A zone may hold a second level, such as one phase of a delta against its centre tap.
        level = [
            other
            for other in old
            if zones.find(other) == zones.find(bus)
            and abs(log(unloaded_kv.get(other, old[other]) / actual)) < MAX_BASE_LOG_RATIO
        ]
        if new.get(bus, kv) != kv:
            problems.append(f"bus {bus!r} is in a zone that is already given {new[bus]:g} kV")
        new |= dict.fromkeys(level, kv)
        notes.append(
            f"the voltage base of bus {bus!r} goes from {old[bus]:.5g} to {kv:.5g} kV, "
            f"with {len(level) - 1:,} more in its zone"
        )
    if problems:
        raise FeederError("the voltage bases cannot be set", problems)
    return _rebased(feeder, old, old | new), notes


def _unloaded_kv(feeder: Feeder) -> dict[str, float]:
    network, nothing = network_of(feeder), np.zeros(len(feeder.sites))
    voltage_pu = PowerFlow(feeder, controls=False).solve(nothing, nothing).voltage_pu
    base_kv, found = {bus.id: bus.kv for bus in network.buses}, dict[str, float]()
    for probe, pu in zip(voltage_probes(network, sources_of(feeder)), voltage_pu, strict=True):
        found[probe.bus] = max(float(pu) * base_kv[probe.bus], found.get(probe.bus, 1e-9))
    return found


def _rebased(feeder: Feeder, old: Mapping[str, float], new: Mapping[str, float]) -> Feeder:
    source, *others = (
        {**dict(source), "voltage_pu": source.voltage_pu * (old[source.bus] / new[source.bus])}
        for source in sources_of(feeder)
    )
    head = feeder.source.bus
    changes = {"source": source, "base_kv": feeder.base_kv * (new[head] / old[head])}
    if network := feeder.network:
        buses = [{**dict(bus), "kv": new[bus.id]} for bus in network.buses]
        changes["network"] = {**dict(network), "buses": buses, "other_sources": others}
    return amend_feeder(feeder, "the feeder on these voltage bases", **changes)
