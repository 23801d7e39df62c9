"""Finding the 120/240 V homes that a model draws as a load on each leg."""

import re
from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np

from kernelvar._feeder import (
    Bus,
    Feeder,
    Site,
    amend_feeder,
    combined,
    network_of,
    phases_of,
    regrouped,
)
from kernelvar._grid import Circuit
from kernelvar._importers.builder import SERVICE_KV
from shared._wording import some

# Of |Va + Vb| to |Va - Vb|: 0 for the legs of a service, and 0.58 for two of three phases.
_OPPOSED = 0.2
_LEG_MARK = re.compile(r"[\W_]*(?:(?<![a-z])(?:leg|l)[\W_]*)?[ab12]$")


def pair_legs(feeder: Feeder) -> tuple[Feeder, list[str]]:
    """The feeder with each such home as one site, and notes on what was and was not paired."""
    groups: list[tuple[Sequence[Site], Site]] = []
    left: list[str] = []
    for bus, legs, sites in _services(feeder):
        first, second = ([s for s in sites if phases_of(s, bus) == {leg}] for leg in legs)
        across = [site for site in sites if phases_of(site, bus) == set(legs)]
        homes = _homes(first, second, across)
        for home in homes:
            inverter_at = next((site.connection for site in home if site.inverter), None)
            groups.append((home, combined(home, bus, inverter_at)))
        taken = {site.id for home in homes for site in home}
        left += [site.id for site in (*first, *second, *across) if site.id not in taken]
    notes = []
    if groups:
        feeder = amend_feeder(feeder, sites=regrouped(feeder.sites, groups))
        sums = (f"{site.id} = {' + '.join(each.id for each in home)}" for home, site in groups)
        notes.append(
            "each 120/240 V home that is drawn as a load on each leg is one site "
            f"(--no-pair-legs keeps them apart): {some(sums)}"
        )
    if left:
        notes.append(
            "these share a 120/240 V service but stay separate sites, since the model does not "
            "show that they are one home with one inverter; if one meter covers several, give "
            f"them one meter_id in a site table, or they count twice: {some(left)}"
        )
    return feeder, notes


def _services(feeder: Feeder) -> Iterator[tuple[Bus, tuple[int, int], list[Site]]]:
    """The buses with opposed legs and several sites, of which one is on a single leg."""
    network = network_of(feeder)
    at_bus: dict[str, list[Site]] = {}
    for site in feeder.sites:
        at_bus.setdefault(site.bus, []).append(site)
    pairs = [
        (bus, legs)
        for bus in network.buses
        if bus.kv < SERVICE_KV and len(at_bus.get(bus.id, ())) > 1
        for legs in combinations(bus.phases, 2)
        if any(phases_of(site, bus) < set(legs) for site in at_bus[bus.id])
    ]
    if not pairs:
        return
    circuit = Circuit.unloaded(feeder)
    volts = circuit.solve(controls=False)
    one, other = (
        circuit.across((bus.id, (legs[side], bus.neutral)) for bus, legs in pairs) @ volts
        for side in (0, 1)
    )
    for index in np.flatnonzero(np.abs(one + other) < _OPPOSED * np.abs(one - other)):
        bus, legs = pairs[index]
        yield bus, legs, at_bus[bus.id]


def _homes(first: list[Site], second: list[Site], across: list[Site]) -> list[list[Site]]:
    """From the sites on each leg of one bus, and those across both."""
    legs = [[site for site in leg if not _is_pv(site)] for leg in (first, second)]
    alone = len(legs[0]) == len(legs[1]) == 1
    homes = {_stem(legs[0][0]): [*legs[0], *legs[1]]} if alone else _pairs_by_name(*legs)
    # A 240 V load may complete a home, but a two-phase load is a home already.
    whole = [site for site in across if len(site.connection.legs) > 1 and not _is_pv(site)]
    extras: dict[str, list[Site]] = {stem: [] for stem in homes}
    unnamed: list[Site] = []
    for site in (*across, *filter(_is_pv, (*first, *second))):
        owners = [stem for stem in homes if _mentions(site.id, stem)]
        if site not in whole:
            (extras[owners[0]] if len(owners) == 1 else unnamed).append(site)
    if alone and not whole:
        (stem,) = homes
        loads = [site for site in unnamed if not _is_pv(site)]
        if len(loads) <= 1 and not any(_is_neighbour(site.id, stem) for site in loads):
            extras[stem] += unnamed
    found = []
    for stem, pair in homes.items():
        without_pv = [site for site in extras[stem] if not site.inverter]
        choices = ([*pair, *extras[stem]], [*pair, *without_pv])
        found += [home for home in choices if sum(bool(s.inverter) for s in home) <= 1][:1]
    return found


def _pairs_by_name(first: list[Site], second: list[Site]) -> dict[str, list[Site]]:
    """Those that differ only in a last a and b, or 1 and 2, and are not part of a longer count."""
    stems: dict[str, tuple[list[Site], list[Site]]] = {}
    for side, leg in enumerate((first, second)):
        for site in leg:
            stems.setdefault(_stem(site), ([], []))[side].append(site)
    pairs = {stem: a + b for stem, (a, b) in stems.items() if len(a) == len(b) == 1}
    singles = [stem for stem in stems if stem not in pairs]
    return {
        stem: pair
        for stem, pair in pairs.items()
        if not any(re.fullmatch(rf"{re.escape(stem)}[\W_]*(\d+|[a-z])", s) for s in singles)
    }


def _is_pv(site: Site) -> bool:
    return site.inverter is not None and not site.nominal_load_kw


def _stem(site: Site) -> str:
    return _LEG_MARK.sub("", site.id.lower())


def _mentions(name: str, stem: str) -> bool:
    """As pv_house1 and house1_240 do house1. Neither house12 nor house1_3 does."""
    start = r"(?<!\d)" if stem[:1].isdigit() else "(?<![a-z])" if len(stem) < 3 else ""
    end = r"(?![\W_]*\d)" + ("" if stem[-1:].isdigit() else "(?![a-z])")
    name = re.sub(r"(?<!\d)240v?$", "", name.lower())
    return bool(stem and re.search(start + re.escape(stem) + end, name))


def _is_neighbour(name: str, stem: str) -> bool:
    """As house2 is of house1."""
    numbers = set(re.findall(r"\d+", stem))
    return bool(numbers and set(re.findall(r"\d+", name)) - numbers - {"240"})
