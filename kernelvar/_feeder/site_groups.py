"""Several sites behind one meter as one site, and back."""

from collections.abc import Iterable, Sequence

from kernelvar._feeder.network import Bus, Connection
from kernelvar._feeder.site import Load, Site, total_load
from shared._wording import some


def phases_of(site: Site, bus: Bus) -> frozenset[int]:
    """Those that it touches: a 240 V connection has the second leg for its neutral."""
    nodes = (n for part in site.parts for n in (*part.connection.phases, part.connection.neutral))
    return frozenset(nodes).intersection(bus.phases)


def separated(site: Site) -> list[Site]:
    """A site for each of its loads. The first has its id, its inverter and its meters."""
    if not site.loads:
        return [site]
    loads = {load.id: load for load in site.separate_loads()}
    own = loads.pop(site.id, site.model_copy(update={"loads": (), "nominal_load_kw": 0.0}))
    kept = {"inverter": site.inverter, "meter_ids": site.meter_ids}
    return [own.model_copy(update=kept), *loads.values()]


def combined(sites: Sequence[Site], bus: Bus, inverter_at: Connection | None = None) -> Site:
    """One site, with the id of the one that has an inverter, or else of the first.

    Its inverter is connected `inverter_at`, or else to all of its phases. Raises ValueError.
    """
    members = [member for site in sites for member in separated(site)]
    hosts = [member for member in members if member.inverter]
    if len({site.bus for site in sites}) > 1:
        raise ValueError("they are at different buses, and a site is at one")
    if len(hosts) > 1:
        raise ValueError(
            f"{some(host.id for host in hosts)} each have an inverter, and a site has one: "
            "give the whole kva on one row, and 0 on the others"
        )
    host = (hosts or members)[0]
    loads = [
        Load(
            id=member.id,
            connection=member.connection,
            nominal_load_kw=member.nominal_load_kw or 0.0,
            power_factor=member.power_factor,
        )
        for member in members
        if member.nominal_load_kw != 0 or member not in hosts
    ]
    totals: dict[str, float | None] = {**total_load(loads)}
    if any(member.nominal_load_kw is None for member in members):
        totals["nominal_load_kw"] = None
    return host.model_copy(
        update={
            "connection": inverter_at or _across(members, bus),
            "meter_ids": tuple(dict.fromkeys(m for member in members for m in member.meter_ids)),
            "loads": tuple(loads),
            **totals,
        }
    )


def regrouped(sites: Iterable[Site], groups: Iterable[tuple[Sequence[Site], Site]]) -> list[Site]:
    """`sites` with each group's members replaced by its one site, in the place of the first."""
    whole = {member.id: site for members, site in groups for member in members}
    return list({(own := whole.get(site.id, site)).id: own for site in sites}.values())


def _across(members: Sequence[Site], bus: Bus) -> Connection:
    if len({member.connection for member in members}) == 1:
        return members[0].connection
    phases = tuple(sorted({n for member in members for n in phases_of(member, bus)}))
    for member in members:
        if member.connection.kind == "wye" and member.connection.neutral not in bus.phases:
            return Connection(phases=phases, neutral=member.connection.neutral)
    return Connection(kind="delta", phases=phases)
