"""Which lines share one pair of factors."""

from collections import Counter
from collections.abc import Collection

from kernelvar._feeder import Feeder, edges, walk

# The share of a section's sites that must lie beyond its last line, from exact to coarse.
_SHARES_CARRIED = (1.0, 0.9, 0.75, 0.55)


def line_sections(feeder: Feeder, lines: Collection[str], most: int) -> list[list[str]]:
    """Runs of `lines` that carry the same sites, or nearly so if that would make over `most`."""
    links = edges(feeder)
    tree = walk(feeder.source.bus, links)
    beyond = Counter(site.bus for site in feeder.sites)
    for bus, step in reversed(tree.items()):
        if step:
            beyond[step[0]] += beyond[bus]
    in_tree = {step[1].id for step in tree.values() if step}
    ties = [[e.id] for e in links if e.kind == "line" and e.id in lines and e.id not in in_tree]
    for share in _SHARES_CARRIED:
        sections: list[list[str]] = []
        ending: dict[str, tuple[list[str], int]] = {}  # by bus: the section into it, and its sites
        for bus, step in tree.items():
            if step is None or step[1].kind != "line" or not (beyond[bus] or ties):
                continue
            section, sites = ending.get(step[0], ([], 0))
            if not sites or beyond[bus] < share * sites:
                section, sites = [], beyond[bus]
                sections.append(section)
            ending[bus] = section, sites
            section += [step[1].id] * (step[1].id in lines)
        if len(sections) <= most:
            break
    return [section for section in sections if section] + ties
