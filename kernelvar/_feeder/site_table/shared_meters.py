"""Which of a site table's sites are one: those that share a meter, or were one before."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

from kernelvar._feeder.network import Bus, Connection
from kernelvar._feeder.site import Site
from kernelvar._feeder.site_groups import combined, phases_of, regrouped
from kernelvar._feeder.topology import DisjointSets
from shared._wording import some


def join_sites(
    sites: Mapping[str, Site],
    families: Sequence[Sequence[str]],
    buses: Mapping[str, Bus],
    inverters_at: Mapping[str, Connection],
) -> tuple[list[Site], list[str], list[str]]:
    """The sites after joining, notes, and problems.

    Each of `families` was one site. It is one again unless the table has given its loads
    different meters, or it a second inverter; then its legs alone may still be one.
    """
    groups, holders = DisjointSets[str](), dict[str, str]()
    for site in sites.values():
        for meter in site.meter_ids:
            groups.join(holders.setdefault(meter, site.id), site.id)
    for family in families:
        whole = [sites[name] for name in family]
        legs = [site for site in whole if len(phases_of(site, buses[site.bus])) == 1]
        for choice in (whole, legs):
            meters = {groups.find(s.id) for s in choice if s.meter_ids and s.nominal_load_kw}
            if len(meters) <= 1 and sum(site.inverter is not None for site in choice) <= 1:
                for site in choice[1:]:
                    groups.join(choice[0].id, site.id)
                break
    members: dict[str, list[Site]] = {}
    for site in sites.values():
        members.setdefault(groups.find(site.id), []).append(site)
    joined, problems = [], []
    for own in (own for own in members.values() if len(own) > 1):
        at = next((inverters_at.get(site.id) for site in own if site.inverter), None)
        try:
            joined.append((own, combined(own, buses[own[0].bus], at)))
        except ValueError as error:
            meter = Counter(m for site in own for m in site.meter_ids).most_common(1)[0][0]
            names = some(site.id for site in own)
            problems.append(
                f"duplicate meter id {meter!r}: it makes one site of {names}, but {error}"
            )
    result, before = regrouped(sites.values(), joined), set(map(frozenset, families))
    notes = {
        "sites that share a meter are now one": [
            f"{site.id} = {' + '.join(each.id for each in own)}"
            for own, site in joined
            if frozenset(each.id for each in own) not in before
        ],
        "these are not one site, since they have different meters or several inverters": [
            " + ".join(family) for family in families if len(set(map(groups.find, family))) > 1
        ],
        "these have no meter_id, but a site on other phases of their bus has one; if that meter "
        "covers them too, give them its id, or they count twice": list(_unmetered(result, buses)),
    }
    return (result, [f"{what}: {some(names)}" for what, names in notes.items() if names], problems)


def _unmetered(sites: Sequence[Site], buses: Mapping[str, Bus]) -> Iterator[str]:
    metered: dict[str, set[frozenset[int]]] = {}
    for site in sites:
        if site.meter_ids:
            metered.setdefault(site.bus, set()).add(phases_of(site, buses[site.bus]))
    for site in sites:
        others = metered.get(site.bus, set()) - {phases_of(site, buses[site.bus])}
        if others and site.nominal_load_kw and not site.meter_ids:
            yield site.id
