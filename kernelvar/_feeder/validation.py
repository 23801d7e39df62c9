"""The faults that show only when a feeder's parts are seen together."""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from functools import cache
from zoneinfo import available_timezones

from kernelvar._feeder import limits
from kernelvar._feeder.network import Connection, Network, Source
from kernelvar._feeder.network_validation import network_problems
from kernelvar._feeder.schema import FeederFields
from kernelvar._feeder.selectors import input_problems
from kernelvar._feeder.topology import DisjointSets, Edge, edges, sources_of, voltage_probes, walk
from shared._wording import some

UNFIT_FOR_URL = re.compile(r"[/\\?#%\x00-\x1f\x7f-\x9f]|^\s|\s$|^\.{1,2}$")
_LOOPS_TRACED = 20


def feeder_problems(feeder: FeederFields) -> list[str]:
    """Every fault, each naming the part at fault."""
    if too_large := list(_size_problems(feeder)):
        return too_large
    problems = [*_setting_problems(feeder), *_id_problems(feeder), *_bus_problems(feeder)]
    if feeder.network is None:
        problems += [*_line_problems(feeder), *_loops(feeder)]
    else:
        problems += network_problems(feeder, feeder.network)
        if feeder.voltage_meters and not problems:
            problems += _unmeasurable_meters(feeder, feeder.network)
    return problems + input_problems(feeder)


def _size_problems(feeder: FeederFields) -> Iterator[str]:
    nodes, elements, controls = len(feeder.lines) + 1, len(feeder.lines), 0
    if network := feeder.network:
        nodes = sum(len(bus.phases) or 1 for bus in network.buses)
        parts = (network.lines, network.transformers, network.capacitors, network.generators)
        elements = sum(map(len, parts)) + len(network.other_sources)
        controls = len(network.regulators) + sum(bool(c.control) for c in network.capacitors)
    for what, count, limit in (
        ("nodes", nodes, limits.MAX_NODES),
        ("lines and devices", elements, limits.MAX_ELEMENTS),
        ("sites", len(feeder.sites), limits.MAX_SITES),
        ("regulators and switched capacitors", controls, limits.MAX_CONTROLS),
        ("nodes times sites", nodes * len(feeder.sites), limits.MAX_NODES_TIMES_SITES),
    ):
        if count > limit:
            yield f"too large: {count:,} {what}, and the limit is {limit:,}; split the feeder"


@cache
def _time_zones() -> frozenset[str]:
    return frozenset(available_timezones() - {"localtime"})


def _setting_problems(feeder: FeederFields) -> Iterator[str]:
    if feeder.timezone not in _time_zones():
        yield f"timezone: {feeder.timezone!r} is not an IANA time zone, such as 'America/Denver'"
    low, high = feeder.objective.voltage_band_pu
    if not 0.5 <= low < high <= 1.5:
        yield (
            f"objective.voltage_band_pu: [{low:g}, {high:g}] must be a lower then a higher "
            "voltage in per unit (0.5 to 1.5), such as [0.95, 1.05]"
        )
    if not feeder.sites:
        yield "sites: there are none"
    if feeder.network is None and not feeder.lines:
        yield "lines: there are none"
    if feeder.network is not None and feeder.lines:
        yield "lines: an imported feeder keeps its lines in network.lines"


def _duplicates(what: str, ids: Iterable[str]) -> Iterator[str]:
    for name, count in Counter(ids).items():
        if count > 1:
            yield f"duplicate {what} {name!r}: it appears {count} times"


def _id_problems(feeder: FeederFields) -> Iterator[str]:
    site_ids = [site.id for site in feeder.sites]
    line_ids = [line.id for line in feeder.lines]
    if network := feeder.network:
        line_ids = [part.id for part in network.lines] + [part.id for part in network.transformers]
        yield from _duplicates("bus id", (bus.id for bus in network.buses))
        yield from _duplicates("regulator id", (part.id for part in network.regulators))
        yield from _duplicates("capacitor id", (part.id for part in network.capacitors))
    yield from _duplicates("line id", line_ids)
    yield from _duplicates("site id", site_ids)
    yield from _duplicates("flow meter", feeder.flow_meters)
    yield from _duplicates("voltage meter", feeder.voltage_meters)
    yield from _duplicates("meter id", (m for site in feeder.sites for m in site.meter_ids))
    for what, name in [("name", feeder.name), *(("site id", name) for name in site_ids)]:
        if UNFIT_FOR_URL.search(name):
            yield (
                f"{what} {name!r} cannot be part of a URL: leave out / \\ ? # %, "
                "control characters and spaces at the ends"
            )
    known_sites = set(site_ids)
    yield from _duplicates("load id", (load.id for site in feeder.sites for load in site.loads))
    owners = {name: site.id for site in feeder.sites for name in (site.id, *site.meter_ids)}
    for site in feeder.sites:
        for load in site.loads:
            if (owner := owners.get(load.id, site.id)) != site.id:
                yield f"site {site.id!r}: its load {load.id!r} has a name of site {owner!r}"
    for site in feeder.sites:
        for meter in sorted(known_sites.intersection(site.meter_ids) - {site.id}):
            yield f"site {site.id!r}: meter id {meter!r} is the id of another site"
    known_lines = {edge.id for edge in edges(feeder)}
    for meter in feeder.flow_meters:
        if meter not in known_lines:
            yield f"flow_meters: unknown line {meter!r}"


def _bus_problems(feeder: FeederFields) -> Iterator[str]:
    links = edges(feeder)
    buses = dict.fromkeys(bus for edge in links for bus in (edge.from_bus, edge.to_bus))
    if feeder.network is not None:
        buses = dict.fromkeys(bus.id for bus in feeder.network.buses)
        links += [Edge("", feeder.source.bus, other.bus) for other in feeder.network.other_sources]
    if feeder.source.bus in buses:
        yield from _islands(feeder.source.bus, links, buses)
    if buses and feeder.source.bus not in buses:
        yield f"source: unknown bus {feeder.source.bus!r}, which no line touches"
    for site in feeder.sites:
        if buses and site.bus not in buses:
            yield f"site {site.id!r}: unknown bus {site.bus!r}, which no line touches"
    yield from _voltage_meter_problems(feeder, buses)
    if strays := [bus for bus in feeder.coordinates if bus not in buses]:
        yield f"coordinates: unknown bus {some(strays)}"


def _voltage_meter_problems(feeder: FeederFields, buses: Collection[str]) -> Iterator[str]:
    site_buses = {site.id: site.bus for site in feeder.sites}
    for meter in feeder.voltage_meters:
        if meter not in buses:
            hint = f"; that site is at bus {site_buses[meter]!r}" if meter in site_buses else ""
            yield f"voltage_meters: unknown bus {meter!r}{hint}"


def _unmeasurable_meters(feeder: FeederFields, network: Network) -> Iterator[str]:
    probed = {probe.bus for probe in voltage_probes(network, sources_of(feeder))}
    if bare := [bus for bus in feeder.voltage_meters if bus not in probed]:
        yield f"voltage_meters: bus {some(bare)} has no phase with a voltage to measure"


def _islands(source: str, links: list[Edge], buses: Iterable[str]) -> Iterator[str]:
    groups = DisjointSets[str]()
    for edge in links:
        groups.join(edge.from_bus, edge.to_bus)
    islands: dict[str, list[str]] = {}
    for bus in buses:
        islands.setdefault(groups.find(bus), []).append(bus)
    del islands[groups.find(source)]
    for island in islands.values():
        yield f"island: no line joins buses {some(island)} to the source {source!r}"


def _line_problems(feeder: FeederFields) -> Iterator[str]:
    for line in feeder.lines:
        if line.r_ohm < 0:
            yield f"line {line.id!r}: negative resistance (r_ohm is {line.r_ohm:g})"
    if feeder.source != Source(bus=feeder.source.bus, voltage_pu=feeder.source.voltage_pu):
        yield "source: a feeder without a network takes only bus and voltage_pu"
    single_phase = Connection()
    for site in feeder.sites:
        if any(part.connection != single_phase for part in site.parts):
            yield f"site {site.id!r}: a feeder without a network is single-phase: drop connection"


def _loops(feeder: FeederFields) -> Iterator[str]:
    groups = DisjointSets[str]()
    tree: list[Edge] = []
    closing: list[Edge] = []
    for edge in edges(feeder):
        (tree if groups.join(edge.from_bus, edge.to_bus) else closing).append(edge)
    for count, edge in enumerate(closing):
        if edge.from_bus == edge.to_bus:
            yield f"loop: line {edge.id!r} joins bus {edge.to_bus!r} to itself"
        elif count >= _LOOPS_TRACED:
            yield f"loop: line {edge.id!r} closes one"
        else:
            reached, bus, around = walk(edge.from_bus, tree), edge.to_bus, []
            while step := reached[bus]:
                bus = step[0]
                around.append(step[1].id)
            yield (
                f"loop: line {edge.id!r} closes one with {some(around, 30)}; "
                "remove a line, or import the feeder from a model"
            )
