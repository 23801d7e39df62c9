"""Rules' remote inputs at one moment, from the latest readings."""

from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np

from kernelvar._feeder import Feeder
from kernelvar._grid import flow_shares
from kernelvar._readings import Rows
from kernelvar._snapshots import estimates
from kernelvar._snapshots.live_screening import MeterFault, meter_fault
from kernelvar._snapshots.notes import Notes
from kernelvar._snapshots.plausibility import NEGATIVE_KW
from kernelvar._snapshots.signs import looks_flipped
from kernelvar._snapshots.tracks import MINUTE_S, reactive_behind_meter, split_tracks, value_during
from kernelvar._snapshots.voltage.sensors import meter_sensors
from shared._messages import Signal
from shared._rule import SITE_FIELDS, flow_input, site_input, voltage_input
from shared._types import Floats

VOLTAGE_HISTORY_S = 2 * 3600  # of a voltage meter's readings show whether its newest is sound
_STALE_SHARE = 0.05  # of a summed flow, by size, may be older than the time that it carries
_ESTIMATED_SHARE = 0.75  # of a summed flow may come from sites that have no reading
_LINE_METER_LAG_S = 2 * MINUTE_S
_COMPARABLE_S = 15 * MINUTE_S  # an older sum says nothing of a line meter's sign
_UNSOUND_VOLTAGE = "The voltage stands still, leaps or is off its base: check the sensor."
_NEGATIVE_LOAD = "It exports more than its PV gives: check that net_kw is positive for import."
_OPPOSITE_FLOW = (
    "It reads the opposite of the sites downstream: check that flow_kw is positive away from the "
    "source."
)


class LiveRows(NamedTuple):
    """The tables of `Readings` as arrays: frames would take most of the time."""

    sites: Rows
    telemetry: Rows
    flows: Rows
    voltages: Rows


class _Latest:
    """One quantity's newest value for each site or line, and its time (-inf: none)."""

    def __init__(self, count: int) -> None:
        self.value = np.full(count, np.nan)
        self.time = np.full(count, -np.inf)

    def offer(self, rows: Rows, field: str, position: dict[str, int], now_s: float) -> None:
        """Take the values from a later minute than those held, so that the first offer wins."""
        if field not in rows.values or not len(rows):
            return
        column = rows.positions(position)
        held = np.flatnonzero(~np.isnan(rows.values[field]) & (column >= 0))
        # A minute's mean stands for the minute that it starts, as it does in a snapshot.
        longer = np.where(rows.interval[held] > MINUTE_S, rows.interval[held], 0)
        time = np.minimum(rows.time[held] + longer, now_s)
        order = np.lexsort((-longer, time, column[held]))
        newest = order[np.diff(column[held][order], append=-1) != 0]
        for_whom = column[held[newest]]
        newer = time[newest] - time[newest] % MINUTE_S > self.time[for_whom]
        self.value[for_whom[newer]] = rows.values[field][held[newest[newer]]]
        self.time[for_whom[newer]] = time[newest[newer]]

    def signal(self, index: int) -> Signal:
        moment = datetime.fromtimestamp(self.time[index], UTC)
        return Signal(value=float(self.value[index]), time=moment)


def latest_signals(
    feeder: Feeder, live: LiveRows, now: datetime, faults: list[MeterFault]
) -> dict[str, Signal]:
    """Every metered flow, voltage and site value that is known at `now`, by its input name.

    The powers must have passed `LiveScreening`. What only other readings show wrong is left out
    here, and added to `faults`.
    """
    now_s = now.timestamp()
    meters, agents, lines, buses = (rows.take(rows.time <= now_s) for rows in live)
    sites, net = _site_values(feeder, meters, agents, now_s, faults)
    flows = _flows(feeder, lines, net, sites["load_kw"], now_s, faults)
    signals = {
        flow_input(line): flows.signal(index)
        for index, line in enumerate(feeder.flow_meters)
        if np.isfinite(flows.time[index])
    }
    for field, latest in sites.items():
        for index in np.flatnonzero(np.isfinite(latest.time)).tolist():
            signals[site_input(feeder.sites[index].id, field)] = latest.signal(index)
    return signals | _voltages(feeder, buses, now_s, faults)


def _voltages(
    feeder: Feeder, rows: Rows, now_s: float, faults: list[MeterFault]
) -> dict[str, Signal]:
    """Each meter's newest sound reading, with its own time, so that it ages while faults last."""
    rows = rows.take(rows.time > now_s - VOLTAGE_HISTORY_S)
    signals = {}
    for bus, sensor in zip(feeder.voltage_meters, meter_sensors(feeder, rows), strict=True):
        if tracks := sensor.sound(Notes()):
            newest = max(tracks, key=lambda t: (t.time[-1] + t.interval_s) // MINUTE_S)
            time = datetime.fromtimestamp(min(int(newest.time[-1]) + newest.interval_s, now_s), UTC)
            signals[voltage_input(bus)] = Signal(value=float(newest.value[-1]), time=time)
        sound_s = max((track.time[-1] for track in tracks), default=-np.inf)
        if later := [t.time[t.time > sound_s][0] for t in sensor.voltage if t.time[-1] > sound_s]:
            faults.append(meter_fault("bus", bus, "voltage", min(later), _UNSOUND_VOLTAGE))
    return signals


def _site_values(
    feeder: Feeder, meters: Rows, agents: Rows, now_s: float, faults: list[MeterFault]
) -> tuple[dict[str, _Latest], _Latest]:
    """Load and PV, and net import. A value without a time is an estimate."""
    position = {site.id: index for index, site in enumerate(feeder.sites)}
    latest = {field: _Latest(len(position)) for field in (*SITE_FIELDS, "net_kw")}
    for rows in (meters, _recovered(feeder, meters, agents), agents):
        for field, each in latest.items():
            each.offer(rows, field, position, now_s)
    load, kvar, pv, metered_net = (latest[f] for f in ("load_kw", "load_kvar", "pv_kw", "net_kw"))

    kva = estimates.ratings_kva(feeder)
    unknown = np.isnan(pv.value)
    sun = estimates.share_of_size(pv.value[:, None], ~unknown[:, None], kva)[0]
    pv.value[unknown] = np.where(kva > 0, sun * kva, 0.0)[unknown]
    roofs_time = pv.time[~unknown & (kva > 0)].max(initial=-np.inf)
    pv.time[unknown] = np.where(kva > 0, -np.inf, load.time)[unknown]

    nominal = estimates.nominal_loads_kw(feeder)
    # One moment cannot tell a flipped meter from unmetered generation: trust neither.
    doubtful = load.value < np.fmin(-NEGATIVE_KW, -0.05 * np.fmax(nominal, kva))
    for index in np.flatnonzero(doubtful):
        site = feeder.sites[index].id
        faults.append(meter_fault("site", site, "sign", load.time[index], _NEGATIVE_LOAD))
    load.time[doubtful] = kvar.time[doubtful] = -np.inf
    absent = np.isnan(load.value)
    level = estimates.load_level(load.value[:, None], ~(absent | doubtful)[:, None], nominal)[0]
    load.value[absent] = (level * nominal)[absent]
    assumed = np.isnan(kvar.value)
    kvar.value[assumed] = (load.value * estimates.kvar_per_kw(feeder))[assumed]
    kvar.time[assumed] = load.time[assumed]

    net = _Latest(len(position))
    net.value = load.value - pv.value
    pv_time = np.where(unknown, np.where(kva > 0, roofs_time, np.inf), pv.time)
    net.time = np.minimum(np.where(absent & ~np.isnan(nominal), np.inf, load.time), pv_time)
    direct = (metered_net.time > net.time) | (absent & np.isfinite(metered_net.time))
    direct &= ~doubtful
    net.value[direct], net.time[direct] = metered_net.value[direct], metered_net.time[direct]
    return {field: latest[field] for field in SITE_FIELDS}, net


def _recovered(feeder: Feeder, meters: Rows, agents: Rows) -> Rows:
    """The load behind each net meter, at its newest reading that allows it."""
    is_net = ~np.isnan(meters.column("net_kw")) | ~np.isnan(meters.column("net_kvar"))
    if not is_net.any():
        return Rows.empty()
    wanted = {meters.names[code] for code in np.unique(meters.code[is_net])}
    sites = [site for site in feeder.sites if site.id in wanted]
    ids = tuple(site.id for site in sites)
    found = []
    for code, (own, reported) in enumerate(
        zip(split_tracks(meters, ids), split_tracks(agents, ids), strict=True)
    ):
        pv, q = ([*own.get(f, []), *reported.get(f, [])] for f in ("pv_kw", "q_kvar"))
        for net in own.get("net_kw", []):
            load = net.value + (value_during(pv, net) if pv or sites[code].inverter else 0.0)
            for at in np.flatnonzero(~np.isnan(load))[-1:]:
                found.append((net.time[at], net.interval_s, code, load[at], np.nan))
        for net in own.get("net_kvar", []):
            kvar = reactive_behind_meter(net, q)
            if len(kvar.time):
                found.append((kvar.time[-1], kvar.interval_s, code, np.nan, kvar.value[-1]))
    table = np.array(found, dtype=np.float64).reshape(-1, 5).T
    time, interval, codes = table[:3].astype(np.int64)
    return Rows(time, interval, ids, codes, {"load_kw": table[3], "load_kvar": table[4]})


def _flows(
    feeder: Feeder, lines: Rows, net: _Latest, load: _Latest, now_s: float, faults: list[MeterFault]
) -> _Latest:
    """A line's own meter, unless it has fallen behind the sum of the sites downstream."""
    flows = _Latest(len(feeder.flow_meters))
    if not feeder.flow_meters:
        return flows
    flows.offer(lines, "flow_kw", {line: i for i, line in enumerate(feeder.flow_meters)}, now_s)
    shares = flow_shares(feeder, feeder.flow_meters)
    sums = shares @ np.nan_to_num(net.value)
    size = np.fmax(np.abs(load.value), estimates.nominal_loads_kw(feeder))
    typical = np.nanmean(size) if not np.isnan(size).all() else 1.0
    size = np.nan_to_num(size, nan=typical) + estimates.ratings_kva(feeder) + 1e-9
    newest = net.time[np.isfinite(net.time)].max(initial=-np.inf)
    for index, total in enumerate(sums):
        time = min(_summed_time(np.abs(shares[index]) * size, net.time, load.time), newest)
        metered_s = flows.time[index]
        behind = time >= metered_s + _LINE_METER_LAG_S
        comparable = not behind and time > metered_s - _COMPARABLE_S
        flipped = comparable and looks_flipped(flows.value[index], total)
        if flipped:
            line = feeder.flow_meters[index]
            faults.append(meter_fault("line", line, "sign", metered_s, _OPPOSITE_FLOW))
        if flipped or behind:
            flows.value[index], flows.time[index] = total, time
    return flows


def _summed_time(weight: Floats, time: Floats, load_time: Floats) -> float:
    """The time of the oldest part of a sum that matters. Estimates have no age."""
    estimated = ~np.isfinite(load_time) & np.isposinf(time)
    if weight[estimated].sum() > _ESTIMATED_SHARE * weight.sum():
        return -np.inf
    order = np.argsort(time)
    matters = np.cumsum(weight[order]) > _STALE_SHARE * weight.sum()
    return float(time[order][matters].min(initial=np.inf))
