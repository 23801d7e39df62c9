"""Which readings each inverter's rule takes."""

from collections.abc import Collection, Mapping, Sequence

from kernelvar._feeder.schema import FeederFields
from shared._rule import (
    FEEDBACK_INPUTS,
    LOCAL_INPUTS,
    POWER_INPUTS,
    SITE_FIELDS,
    flow_input,
    needs_voltage,
    site_input,
    voltage_input,
)

# Inverters times inputs. Beyond this the training arrays no longer fit in a few gigabytes.
MAX_FEEDER_INPUTS = 200_000

_LOAD_FIELDS = ("load_kw", "load_kvar")
_CHOICES = (
    f"local, flows, voltages, all, {', '.join(LOCAL_INPUTS)}, flow:LINE, voltage:BUS, site:ID or "
    "site:ID:FIELD"
)


def _expand(
    feeder: FeederFields, site_ids: Collection[str], own_site: str, selector: str
) -> list[str]:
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


def input_problems(feeder: FeederFields) -> list[str]:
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


def _selectors(feeder: FeederFields, own: tuple[str, ...] | None) -> tuple[str, ...]:
    return feeder.design.inputs if own is None else own


def select_inputs(
    feeder: FeederFields,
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
