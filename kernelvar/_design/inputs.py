"""Which readings each inverter's rule takes, and their values."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from kernelvar._feeder.feeder import Feeder
from kernelvar._snapshots.snapshots import Snapshots
from shared._rule import (
    FEEDBACK_INPUTS,
    LOCAL_INPUTS,
    POWER_INPUTS,
    SITE_FIELDS,
    flow_input,
    needs_voltage,
    parse_remote_input,
    site_input,
    voltage_input,
)
from shared._types import Floats

# Inverters times inputs. Beyond this the training arrays no longer fit in a few gigabytes.
MAX_FEEDER_INPUTS = 200_000

_LOAD_FIELDS = ("load_kw", "load_kvar")
_CHOICES = (
    f"local, flows, voltages, all, {', '.join(LOCAL_INPUTS)}, flow:LINE, voltage:BUS, site:ID or "
    "site:ID:FIELD"
)
_LEAST_VOLTAGE_SCALE_PU = 0.002


def _expand(feeder: Feeder, site_ids: Collection[str], own_site: str, selector: str) -> list[str]:
    """The input names that one selector stands for. Raises ValueError with the remedy."""
    flows = [flow_input(line) for line in feeder.flow_meters]
    voltages = [voltage_input(bus) for bus in feeder.voltage_meters]
    if selector == "local":
        return [*POWER_INPUTS, *FEEDBACK_INPUTS]
    if selector == "flows":
        return flows
    if selector == "voltages":
        return voltages
    if selector == "all":
        others = (site.id for site in feeder.sites if site.id != own_site)
        sites = (site_input(site, field) for site in others for field in SITE_FIELDS)
        return [*POWER_INPUTS, *FEEDBACK_INPUTS, *flows, *voltages, *sites]
    if selector in FEEDBACK_INPUTS:  # one is of little use without the other
        return list(FEEDBACK_INPUTS)
    if selector in POWER_INPUTS or selector in flows or selector in voltages:
        return [selector]
    kind, _, target = selector.partition(":")
    if kind == "flow":
        raise ValueError(
            f"input {selector!r} names a line that is not in flow_meters; add it there"
        )
    if kind == "voltage":
        raise ValueError(
            f"input {selector!r} names a bus that is not in voltage_meters; add it there"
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
    meters = len(feeder.flow_meters) + len(feeder.voltage_meters)
    inputs = sum(
        3 * len(site_ids) if "all" in selectors else 4 + meters + len(set(selectors) - {"voltages"})
        for selectors in (_selectors(feeder, i.inputs) for i in feeder.agents.values())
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
    voltages: Mapping[str, Collection[str]] | None = None,
) -> list[list[str]]:
    """Input names for each of `sites`, less those that nothing will supply.

    An agent in `without_load_meter` cannot measure its own load. The load of a site in
    `unreported` is only estimated, so no rule can learn from it. Of the inputs that need a
    voltage, a site gets only those that `voltages` allows it.
    """
    site_ids = {site.id for site in feeder.sites}
    inverters = feeder.inverters
    absent = {site_input(site, field) for site in unreported for field in _LOAD_FIELDS}
    selected = []
    for site in sites:
        selectors = _selectors(feeder, inverters[site].inputs)
        names = dict.fromkeys(n for s in selectors for n in _expand(feeder, site_ids, site, s))
        blind = site in without_load_meter or site in unreported
        allowed = (voltages or {}).get(site, ())
        selected.append(
            [
                name
                for name in names
                if (name in allowed if needs_voltage(name) else name not in absent)
                and not (blind and name in _LOAD_FIELDS)
            ]
        )
    return selected


def local_only(names: Sequence[Sequence[str]]) -> list[list[str]]:
    return [[name for name in own if name in LOCAL_INPUTS] for own in names]


def without_feedback(names: Sequence[Sequence[str]]) -> list[list[str]]:
    return [[name for name in own if name not in FEEDBACK_INPUTS] for own in names]


def input_values(
    feeder: Feeder,
    snapshots: Snapshots,
    sites: Sequence[str],
    names: Sequence[Sequence[str]],
    meter_pu: Floats | None = None,
) -> Floats:
    """Inputs (N, T, d) of the inverters at `sites`. Zeros pad those with fewer than d.

    `meter_pu` (V, T) is what the voltage meters show. The inputs that feed back are the loop's to
    give, and stay zero here.
    """
    site_column = {site.id: column for column, site in enumerate(feeder.sites)}
    flow_column = {line: column for column, line in enumerate(feeder.flow_meters)}
    inverters = feeder.inverters
    values = np.zeros((len(sites), len(snapshots), max(map(len, names), default=0)))
    for row, site in enumerate(sites):
        for position, name in enumerate(names[row]):
            source, field = (site, name) if name in LOCAL_INPUTS else parse_remote_input(name)
            if name in FEEDBACK_INPUTS:
                continue
            if field == "voltage_pu" and meter_pu is not None:
                series = meter_pu[feeder.voltage_meters.index(source)]
            elif field == "q_max_kvar":
                series = inverters[site].headroom_kvar(snapshots.pv_kw[:, site_column[site]])
            elif field == "flow_kw":
                series = snapshots.flow_kw[:, flow_column[source]]
            else:
                series = getattr(snapshots, field)[:, site_column[source]]
            values[row, :, position] = series
    return values


def standardise(
    values: Floats, kva: Floats, names: Sequence[Sequence[str]]
) -> tuple[Floats, Floats, Floats]:
    """Standardised inputs (N, T, d), with their offsets and scales (N, d).

    An input that barely moved gets a least scale, 1 % of the inverter's rating for a power, so that
    the rule does not amplify its noise when it starts to move.
    """
    offset = values.mean(axis=1)
    least = np.repeat(0.01 * kva[:, None], values.shape[2], axis=1)
    for row, own in zip(least, names, strict=True):
        row[: len(own)][[needs_voltage(name) for name in own]] = _LEAST_VOLTAGE_SCALE_PU
    scale = np.maximum(values.std(axis=1), least)
    return (values - offset[:, None]) / scale[:, None], offset, scale
