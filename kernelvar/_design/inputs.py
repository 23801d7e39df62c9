"""Which readings each inverter's rule takes, and their values."""

from collections.abc import Collection, Sequence

import numpy as np

from kernelvar._grid.feeder import Feeder
from kernelvar._readings.snapshots import Snapshots
from shared._rule import (
    LOCAL_INPUTS,
    POWER_INPUTS,
    SITE_FIELDS,
    flow_input,
    parse_remote_input,
    site_input,
)
from shared._types import Floats

# Inverters times inputs. Beyond this the training arrays no longer fit in a few gigabytes.
MAX_FEEDER_INPUTS = 200_000

_LOAD_FIELDS = ("load_kw", "load_kvar")
_CHOICES = f"local, flows, all, {', '.join(LOCAL_INPUTS)}, flow:LINE, site:ID or site:ID:FIELD"


def _expand(feeder: Feeder, site_ids: Collection[str], own_site: str, selector: str) -> list[str]:
    """The input names that one selector stands for. Raises ValueError with the remedy."""
    flows = [flow_input(line) for line in feeder.flow_meters]
    if selector == "local":
        return list(POWER_INPUTS)
    if selector == "flows":
        return flows
    if selector == "all":
        others = (site.id for site in feeder.sites if site.id != own_site)
        return [*POWER_INPUTS, *flows, *(site_input(s, f) for s in others for f in SITE_FIELDS)]
    if selector in LOCAL_INPUTS or selector in flows:
        return [selector]
    kind, _, target = selector.partition(":")
    if kind == "flow":
        raise ValueError(
            f"input {selector!r} names a line that is not in flow_meters; add it there"
        )
    fields: Sequence[str] = SITE_FIELDS
    if kind == "site" and target not in site_ids and target.rpartition(":")[2] in SITE_FIELDS:
        target, _, field = target.rpartition(":")
        fields = [field]
    if kind != "site":
        raise ValueError(f"unknown input {selector!r}; use {_CHOICES}")
    if target not in site_ids:
        raise ValueError(f"input {selector!r} names no site; fields are {', '.join(SITE_FIELDS)}")
    return [field if target == own_site else site_input(target, field) for field in fields]


def input_problems(feeder: Feeder) -> list[str]:
    """Everything that is wrong with the input selectors of a feeder file."""
    site_ids = {site.id for site in feeder.sites}
    selections = {"design.inputs": feeder.design.inputs}
    selections |= {f"site {site!r}": inv.inputs or () for site, inv in feeder.inverters.items()}
    problems = []
    for place, selectors in selections.items():
        for selector in set(selectors) - {"all"}:
            try:
                _expand(feeder, site_ids, "", selector)
            except ValueError as error:
                problems.append(f"{place}: {error}")
    inputs = sum(
        3 * len(site_ids) if "all" in selectors else 4 + len(feeder.flow_meters) + len(selectors)
        for selectors in (_selectors(feeder, i.inputs) for i in feeder.inverters.values())
    )
    if inputs > MAX_FEEDER_INPUTS:
        problems.append(
            f"the rules would take about {inputs:,} inputs in all and the limit is "
            f"{MAX_FEEDER_INPUTS:,}; select fewer inputs or flow meters"
        )
    return sorted(problems)


def _selectors(feeder: Feeder, own: tuple[str, ...] | None) -> tuple[str, ...]:
    return feeder.design.inputs if own is None else own


def select_inputs(
    feeder: Feeder,
    sites: Sequence[str],
    without_load_meter: Collection[str] = (),
    unreported: Collection[str] = (),
) -> list[list[str]]:
    """Input names for each of `sites`, less those that nothing will supply.

    An agent in `without_load_meter` cannot measure its own load. The load of a site in
    `unreported` is only estimated, so no rule can learn from it.
    """
    site_ids = {site.id for site in feeder.sites}
    inverters = feeder.inverters
    absent = {site_input(site, field) for site in unreported for field in _LOAD_FIELDS}
    selected = []
    for site in sites:
        selectors = _selectors(feeder, inverters[site].inputs)
        names = dict.fromkeys(n for s in selectors for n in _expand(feeder, site_ids, site, s))
        blind = site in without_load_meter or site in unreported
        selected.append([n for n in names if n not in absent and not (blind and n in _LOAD_FIELDS)])
    return selected


def local_only(names: Sequence[Sequence[str]]) -> list[list[str]]:
    return [[name for name in own if name in LOCAL_INPUTS] for own in names]


def input_values(
    feeder: Feeder, snapshots: Snapshots, sites: Sequence[str], names: Sequence[Sequence[str]]
) -> Floats:
    """Inputs (N, T, d) of the inverters at `sites`. Zeros pad those with fewer than d."""
    site_column = {site.id: column for column, site in enumerate(feeder.sites)}
    flow_column = {line: column for column, line in enumerate(feeder.flow_meters)}
    inverters = feeder.inverters
    values = np.zeros((len(sites), len(snapshots), max(map(len, names), default=0)))
    for row, site in enumerate(sites):
        for position, name in enumerate(names[row]):
            source, field = (site, name) if name in LOCAL_INPUTS else parse_remote_input(name)
            if field == "q_max_kvar":
                series = inverters[site].headroom_kvar(snapshots.pv_kw[:, site_column[site]])
            elif field == "flow_kw":
                series = snapshots.flow_kw[:, flow_column[source]]
            else:
                series = getattr(snapshots, field)[:, site_column[source]]
            values[row, :, position] = series
    return values


def standardise(values: Floats, kva: Floats) -> tuple[Floats, Floats, Floats]:
    """Standardised inputs (N, T, d), with their offsets and scales (N, d).

    An input that barely moved gets a scale of 1 % of the inverter's rating, so that the rule does
    not amplify its noise when it starts to move.
    """
    offset = values.mean(axis=1)
    scale = np.maximum(values.std(axis=1), 0.01 * kva[:, None])
    return (values - offset[:, None]) / scale[:, None], offset, scale
