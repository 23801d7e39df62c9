"""A feeder's inverters, each with the curve that it is to run."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import sqrt

from kernelvar._feeder import Bus, Feeder, Inverter, Site, network_of
from shared._curve import Curve, range_problems
from shared._errors import InputError
from shared._wording import some

_SERVICE_KV = 0.3


@dataclass(frozen=True)
class Unit:
    site: Site
    bus: Bus
    inverter: Inverter
    curve: Curve | None

    @property
    def most_kvar(self) -> tuple[float, float]:
        """What it can absorb and inject, with no active power in the way."""
        limits = self.inverter.model_copy(update={"min_active_kw": 0.0})
        lowest, highest = limits.var_range_kvar(0.0)
        return abs(float(lowest)), float(highest)

    @property
    def nominal_kv(self) -> float:
        """Between phases, or to neutral if it is on one phase only."""
        connection, bus = self.site.connection, self.bus
        if len({*connection.phases, connection.neutral}.intersection(bus.phases)) < 2:
            return bus.kv
        is_split = len(bus.phases) == 2 and bus.kv < _SERVICE_KV and not bus.between_phases
        return bus.kv * (2 if is_split else sqrt(3))


def fleet(feeder: Feeder, curves: Mapping[str, Curve]) -> list[Unit]:
    """An inverter that `curves` leaves out keeps the curve that the feeder file gives it."""
    if strangers := curves.keys() - feeder.inverters.keys():
        raise InputError(
            f"feeder {feeder.name!r} has no inverter at {some(sorted(strangers))}; "
            "give the feeder that the curves were designed for"
        )
    buses = {bus.id: bus for bus in network_of(feeder).buses}
    return [
        Unit(site, buses[site.bus], site.inverter, curves.get(site.id, site.inverter.own_curve))
        for site in feeder.sites
        if site.inverter is not None
    ]


def range_notes(units: list[Unit]) -> list[str]:
    problems = {
        unit.site.id: found
        for unit in units
        if unit.curve and (found := range_problems(unit.curve, *unit.most_kvar))
    }
    if not problems:
        return []
    site, found = next(iter(problems.items()))
    return [
        f"an inverter may refuse the curves of {some(problems)}, which are outside the ranges of "
        f"IEEE 1547 Category B; at {site!r}, {found[0]}"
    ]
