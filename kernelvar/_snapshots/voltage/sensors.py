"""Which sensor speaks for each site and voltage meter, and its readings on the timeline."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from kernelvar._feeder import Feeder, Site
from kernelvar._readings import VOLTAGE, VOLTS, Readings, Rows
from kernelvar._snapshots.estimates import PV_OVER_RATING
from kernelvar._snapshots.notes import Note, Notes
from kernelvar._snapshots.snapshots import Voltages
from kernelvar._snapshots.timeline import Timeline
from kernelvar._snapshots.tracks import MINUTE_S, Track, Tracks, split_tracks
from kernelvar._snapshots.voltage.faults import sound_readings
from kernelvar._snapshots.voltage.neighbours import compare_neighbours
from shared._types import Floats

Spans = NDArray[np.int32]


@dataclass(frozen=True, eq=False)
class Sensor:
    """One sensor's tracks, finest first, and those of the vars given where it stands."""

    name: str
    steady_pu: float | None  # what it would rightly read for ever on an ideal supply
    voltage: Sequence[Track]
    vars_beside: Sequence[Track] = ()  # measured together with the voltage, if at the same time
    vars_by_tick: Sequence[Track] = ()  # an agent's, where the voltage is a meter's

    def sound(self, notes: Notes) -> list[Track]:
        tracks = (sound_readings(t, self.name, self.steady_pu, notes) for t in self.voltage)
        return [track for track in tracks if len(track.time)]


def site_sensor(feeder: Feeder, site: Site, meter: Tracks, agent: Tracks) -> Sensor:
    """Take the voltages out of a site's tracks.

    The agent's sensor is the one that the rule will see, and no other's bias is spliced into it.
    """
    metered, reported = meter.pop(VOLTAGE, []), agent.pop(VOLTAGE, [])
    meter.pop(VOLTS, None)
    agent.pop(VOLTS, None)
    own, ticks = meter.get("q_kvar", []), agent.get("q_kvar", [])
    steady_pu = _steady_pu(feeder, site.bus)
    if reported:
        return Sensor(f"the inverter of {site.id}", steady_pu, reported, [*ticks, *own])
    return Sensor(f"site {site.id}", steady_pu, metered, [*own], [*ticks])


def meter_sensors(feeder: Feeder, rows: Rows) -> list[Sensor]:
    buses = feeder.voltage_meters
    return [
        Sensor(f"bus {bus}", _steady_pu(feeder, bus), own.get(VOLTAGE, ()))
        for bus, own in zip(buses, split_tracks(rows, buses), strict=True)
    ]


def _steady_pu(feeder: Feeder, bus: str) -> float | None:
    return feeder.source.voltage_pu if bus == feeder.source.bus else None


def place_voltages(
    feeder: Feeder,
    readings: Readings,
    timeline: Timeline,
    at_sites: Sequence[Sensor],
    tracks: Sequence[Tracks],
    notes: Notes,
) -> Voltages | None:
    """`tracks` are the sites' powers. None if no sound voltage falls on the timeline."""
    sensors = [*at_sites, *meter_sensors(feeder, Rows.from_table(readings.voltages, "bus"))]
    sound = [sensor.sound(notes) for sensor in sensors]
    if not any(sound):
        return None
    count, shape = len(at_sites), (len(timeline), len(sensors))
    voltage_pu, span_s = np.full(shape, np.nan), np.zeros(shape, dtype=np.int32)
    q_kvar = np.zeros((len(timeline), count))
    flipped = notes.names(Note.VARS_FLIPPED)
    for column, (sensor, own) in enumerate(zip(sensors, sound, strict=True)):
        site = feeder.sites[column] if column < count else None
        if site and site.inverter and (sensor.vars_beside or sensor.vars_by_tick):
            most = -1.0 if site.id in flipped else PV_OVER_RATING * site.inverter.kva
            own, q_kvar[:, column] = _with_vars(timeline, own, _within(sensor, most))
        if own:
            voltage_pu[:, column], span_s[:, column] = _first(timeline, own)
    compare_neighbours(feeder, voltage_pu, [sensor.name for sensor in sensors], notes)
    if np.isnan(voltage_pu).all():
        return None
    load_span_s = np.zeros(q_kvar.shape, dtype=np.int32)
    for column, powers in enumerate(tracks):
        loads = [*powers.get("load_kw", ()), *powers.get("net_kw", ())]
        if any(track.interval_s > timeline.step_s for track in loads):
            load_span_s[:, column] = _first(timeline, loads)[1]
    return Voltages(
        site_pu=voltage_pu[:, :count],
        meter_pu=voltage_pu[:, count:],
        q_kvar=q_kvar,
        site_span_s=span_s[:, :count],
        meter_span_s=span_s[:, count:],
        load_span_s=load_span_s,
    )


def _within(sensor: Sensor, most_kvar: float) -> Sensor:
    def kept(tracks: Sequence[Track]) -> list[Track]:
        possible = (track.take(np.abs(track.value) <= most_kvar) for track in tracks)
        return [track for track in possible if len(track.time)]

    return replace(
        sensor, vars_beside=kept(sensor.vars_beside), vars_by_tick=kept(sensor.vars_by_tick)
    )


def _first(timeline: Timeline, tracks: Sequence[Track]) -> tuple[Floats, Spans]:
    """(T,): the value and the span of the first track that has one."""
    value, span_s = np.full(len(timeline), np.nan), np.zeros(len(timeline), dtype=np.int32)
    for track in tracks:
        placed = timeline.values(_on_steps(track, timeline.step_s))
        taken = np.isnan(value) & ~np.isnan(placed)
        np.copyto(value, placed, where=taken)
        if track.interval_s > timeline.step_s:
            span_s[taken] = track.interval_s
    return value, span_s


def _on_steps(track: Track, step_s: int) -> Track:
    """The steps were chosen for powers, so a mean may straddle two: part it by the minute."""
    if step_s == MINUTE_S or not track.interval_s:
        return track
    minutes = track.minute[:, None] + np.arange(track.interval_s // MINUTE_S)
    return Track(minutes.ravel() * MINUTE_S, track.value.repeat(minutes.shape[1]), 0)


def _with_vars(
    timeline: Timeline, tracks: Sequence[Track], sensor: Sensor
) -> tuple[list[Track], Floats]:
    """The voltage's tracks, those readings first whose vars are known; and the vars (T,)."""
    known, given, unknown = [], [], []
    for track in tracks:
        q_kvar = _vars_during(track, sensor)
        absent = np.isnan(q_kvar)
        known.append(track.take(~absent) if absent.any() else track)
        given.append(replace(known[-1], value=q_kvar[~absent]))
        unknown += [track.take(absent)] if absent.any() else []
    q_kvar = _first(timeline, given)[0]
    if np.isnan(q_kvar).any():
        # Where this site's voltage was not read, its vars still move the others'.
        unread = np.isnan(q_kvar) & np.isnan(_first(timeline, unknown)[0])
        every = (*sensor.vars_beside, *sensor.vars_by_tick)
        quick = [track for track in every if track.interval_s <= timeline.step_s]
        q_kvar[unread] = _first(timeline, quick)[0][unread]
    return [*known, *unknown], q_kvar


def _vars_during(voltage: Track, sensor: Sensor) -> Floats:
    """The inverter's output at each of `voltage`'s instants or intervals; NaN if unknown."""
    q_kvar = np.full(len(voltage.time), np.nan)
    for track in (*sensor.vars_beside, *sensor.vars_by_tick):
        if track.interval_s == voltage.interval_s:
            # An agent measures just before it writes, so its next report tells what was in force,
            # unless a tick may have come between.
            wait_s = 1.0
            if track in sensor.vars_by_tick and len(track.time) > 1:
                wait_s = min(float(np.median(np.diff(track.time))), MINUTE_S)
            is_beside = np.array_equal(track.time, voltage.time)
            found = track.value if is_beside else track.next_within(voltage, wait_s)
        elif track.reach_s < voltage.interval_s:
            found = track.during(voltage)
        else:
            continue
        q_kvar = np.where(np.isnan(q_kvar), found, q_kvar)
    return q_kvar
