"""What the readings show: bad meters, and voltage outside the band where no agent measures it.

This takes too long for a scrape, so an inspection does it and stores the findings.
"""

from collections.abc import Collection, Iterator
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

import numpy as np

from kernelvar._feeder import Feeder, one_line
from kernelvar._report import fixed
from kernelvar._snapshots import Snapshots
from operator_service._errors import DatabaseAwayError
from operator_service._monitoring.alerts import Finding
from operator_service._monitoring.effect import (
    ONE_AT_A_TIME,
    estimate_effect,
    load_snapshots,
    reported_until,
    whole_minutes,
)
from operator_service._monitoring.measurements import site_minutes
from operator_service._records import PlaceKind
from operator_service._service import Operator
from operator_service._store import LINGER_S, FeederState
from shared._errors import KernelvarError
from shared._messages import SENSOR_ERROR_PU
from shared._types import Floats, Indices

_LASTING_S = 180  # a shorter estimate outside the band raises no alert, and a measured one is brief


class _Excursion(NamedTuple):
    since: datetime
    until: datetime | None
    worst_pu: float
    lasted: bool
    is_slight: bool

    def finding(self, kind: str, place: PlaceKind, name: str, how: str) -> Finding:
        kind = "at-limit" if self.is_slight else kind
        detail = f"{how} {fixed(self.worst_pu, 4)} pu at worst"
        return Finding(kind, place, name, self.since, detail, self.until)


def reading_findings(operator: Operator, feeder: FeederState, now: datetime) -> list[Finding]:
    found = []
    for kind, name, fault, since, advice in operator.signals.meter_faults(feeder, now):
        place = "site" if kind == "inverter" else kind
        if fault == "silent":
            found.append(Finding("meter-silent", place, name, since))
        else:
            found.append(Finding("meter-faulty", place, name, since, advice))
    try:
        with ONE_AT_A_TIME:
            found += _voltage_findings(operator, feeder, now)
    except DatabaseAwayError:
        raise
    except KernelvarError as error:
        found.append(Finding("unchecked", "feeder", feeder.name, now, f"no estimate: {error}"))
    return found


def _voltage_findings(operator: Operator, feeder: FeederState, now: datetime) -> Iterator[Finding]:
    model, start = operator.feeders.model(feeder), now - timedelta(seconds=LINGER_S)
    seconds, end = whole_minutes(start, reported_until(operator, feeder, now), 1)
    reports = site_minutes(operator.database, feeder.id, start, end, 1)
    snapshots = load_snapshots(operator, feeder, reports, start, now)
    effect = estimate_effect(model, snapshots, reports, seconds, 1)
    if effect is None:
        return
    band = model.objective.voltage_band_pu
    by_agents = set(reports["site"][reports["voltage_pu"].notna()])
    sensed = {site.bus for site in model.sites if site.id in by_agents}
    for place, name, bus, voltage_pu in _meters(model, effect.snapshots, by_agents):
        sensed.add(bus)
        if outside := _outside(voltage_pu[:, None], effect.seconds, band):
            is_serious = outside.lasted or outside.until is None
            kind = "outside-band" if is_serious else "brief-excursion"
            yield outside.finding(kind, place, name, "its meter read")
    buses, excess = np.array(one_line(model).node_buses), _excess(effect.nodes_pu, band).max(axis=0)
    worst_first = np.argsort(-excess)[: np.count_nonzero(excess > 0)]
    for bus in dict.fromkeys(buses[worst_first].tolist()):
        outside = _outside(effect.nodes_pu[:, buses == bus], effect.seconds, band)
        if outside and outside.lasted and bus not in sensed:
            yield outside.finding("estimated-outside-band", "bus", bus, "estimated at")


def _meters(
    model: Feeder, snapshots: Snapshots, by_agents: Collection[str]
) -> Iterator[tuple[PlaceKind, str, str, Floats]]:
    """Each voltage sensor that has read anything and is no agent's: its place, bus and readings."""
    if (read := snapshots.voltages) is None:
        return
    for site, voltage_pu in zip(model.sites, read.site_pu.T, strict=True):
        if site.id not in by_agents and np.isfinite(voltage_pu).any():
            yield "site", site.id, site.bus, voltage_pu
    for bus, voltage_pu in zip(model.voltage_meters, read.meter_pu.T, strict=True):
        if np.isfinite(voltage_pu).any():
            yield "bus", bus, bus, voltage_pu


def _excess(voltage_pu: Floats, band: tuple[float, float]) -> Floats:
    return np.maximum(band[0] - voltage_pu, voltage_pu - band[1])


def _outside(voltage_pu: Floats, seconds: Indices, band: tuple[float, float]) -> _Excursion | None:
    """Of one place's phases (T, P)."""
    excess = _excess(voltage_pu, band)
    times = seconds[(excess > 0).any(axis=1)]
    if not len(times):
        return None
    first, last = (datetime.fromtimestamp(int(time_s), UTC) for time_s in times[[0, -1]])
    is_over = times[-1] < seconds[np.isfinite(excess).any(axis=1)][-1]
    worst_pu = float(voltage_pu.flat[np.nanargmax(excess)])
    lasted, is_slight = 60 * len(times) >= _LASTING_S, bool(np.nanmax(excess) <= SENSOR_ERROR_PU)
    return _Excursion(first, last if is_over else None, worst_pu, lasted, is_slight)
