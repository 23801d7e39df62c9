"""From readings to snapshots."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np

from kernelvar._feeder import Feeder
from kernelvar._readings import Readings, ReadingsTooLargeError, Rows
from kernelvar._snapshots import estimates
from kernelvar._snapshots.bad_data import remove_bad_data
from kernelvar._snapshots.flows import line_flows_kw
from kernelvar._snapshots.notes import Note, Notes
from kernelvar._snapshots.plausibility import PlausibleRanges, physical_ranges
from kernelvar._snapshots.signs import vars_are_flipped
from kernelvar._snapshots.site_series import SiteSeries
from kernelvar._snapshots.snapshots import Coverage, Snapshots
from kernelvar._snapshots.timeline import Timeline
from kernelvar._snapshots.tracks import Tracks, behind_meter, reactive_behind_meter, split_tracks
from kernelvar._snapshots.voltage.sensors import Sensor, place_voltages, site_sensor
from shared._types import Flags

MAX_SITE_SNAPSHOTS = 120_000_000
_LASTING_FAULT = 0.1  # the share of snapshots from which a site's fault is mended, not avoided
_MEASURED_TO_TRAIN = 0.5  # of as many sites as a snapshot usually has measured


def align(
    feeder: Feeder, readings: Readings, start: datetime | None = None, end: datetime | None = None
) -> Snapshots:
    """Snapshots from `start` up to `end`. Only readings wholly within that span have any effect."""
    readings = readings.between(start, end)
    ids = [site.id for site in feeder.sites]
    notes, ranges = Notes(), physical_ranges(feeder)
    tracks, sensors = _site_tracks(feeder, readings)
    remove_bad_data(feeder, tracks, ranges, notes)
    _recover_load(feeder, tracks, notes)

    every = [t for own in tracks for field in own if field != "q_kvar" for t in own[field]]
    timeline = Timeline.covering(every, end)
    if not len(timeline):
        return Snapshots.empty(ids, len(feeder.flow_meters))
    if len(timeline) * len(ids) > MAX_SITE_SNAPSHOTS:
        raise ReadingsTooLargeError(
            f"{len(timeline):,} snapshots of {len(ids):,} sites are past the limit of "
            f"{MAX_SITE_SNAPSHOTS:,} values: choose a shorter span"
        )

    series = SiteSeries(feeder, timeline, tracks, notes)
    flow_kw = line_flows_kw(feeder, readings, timeline, series, ranges, notes)
    _bar_flipped(ranges, notes)
    voltages = place_voltages(feeder, readings, timeline, sensors, tracks, notes)
    suspect = np.zeros_like(series.measured)
    for own, name in zip(suspect, ids, strict=True):
        for track in notes.suspect.get(name, ()):
            own[timeline.spread(track)[0]] = True
    measured = series.measured & ~suspect
    trainable = _trainable(series.measured, suspect)
    newest_s = max(int(track.time[-1]) + track.interval_s for track in every)
    coverage = Coverage(
        measured_share=float(measured.mean()),
        newest_reading=datetime.fromtimestamp(newest_s, UTC),
        sites_without_load=notes.names(Note.NO_LOAD),
        notes=notes.sentences(),
        time_share=len(timeline) / float(timeline.steps[-1] - timeline.steps[0] + 1),
        snapshots=len(timeline),
        snapshots_kept_out=int((~trainable).sum()),
        step_s=timeline.step_s,
        sites_without_pv=notes.names(Note.PV_FROM_OTHERS, Note.PV_FROM_EXPORT, Note.NO_PV),
        sites_on_power_factor=notes.names(Note.POWER_FACTOR),
        flagged_sites=notes.flagged_sites(),
    )
    return Snapshots(
        timeline.seconds.view("datetime64[s]"),
        timeline.step_s,
        np.ascontiguousarray(series.load_kw.T),
        np.ascontiguousarray(series.load_kvar.T),
        np.ascontiguousarray(series.pv_kw.T),
        np.ascontiguousarray(flow_kw.T),
        np.ascontiguousarray(measured.T),
        trainable,
        coverage,
        voltages,
        plausible_ranges=ranges,
    )


def _site_tracks(feeder: Feeder, readings: Readings) -> tuple[list[Tracks], list[Sensor]]:
    """Each site's powers and voltage sensor. Of powers equally fine, a meter's goes first."""
    ids = [site.id for site in feeder.sites]
    tracks = split_tracks(Rows.from_table(readings.sites, "site"), ids)
    reported = split_tracks(Rows.from_table(readings.telemetry, "site"), ids)
    sensors = []
    for site, own, agent in zip(feeder.sites, tracks, reported, strict=True):
        sensors.append(site_sensor(feeder, site, own, agent))
        for field, more in agent.items():
            own[field] = sorted([*own.get(field, ()), *more], key=lambda track: track.interval_s)
    return tracks, sensors


def _recover_load(feeder: Feeder, tracks: Sequence[Tracks], notes: Notes) -> None:
    """Add the load behind each net meter, wherever the inverter's own output is known."""
    agents = feeder.agents
    for site, own, ratio in zip(feeder.sites, tracks, estimates.kvar_per_kw(feeder), strict=True):
        for net in own.get("net_kw", ()):
            load = behind_meter(net, own.get("pv_kw", ()))
            if len(load.time):
                own.setdefault("load_kw", []).append(load)
        for net in own.pop("net_kvar", ()):
            if vars_are_flipped(net, own, ratio):
                notes.add(Note.VARS_FLIPPED, site.id)
                continue
            if site.inverter and site.inverter.curve and "q_kvar" not in own:
                continue  # it holds the curve's vars, which a design would then count twice
            if site.inverter and site.inverter.power_factor and "q_kvar" not in own:
                own_kvar, pv = site.inverter.own_kvar, own.get("pv_kw", ())
                given = [replace(track, value=own_kvar(1.0, track.value)) for track in pv]
                if len((load := behind_meter(net, given)).time):
                    own.setdefault("load_kvar", []).append(load)
                continue
            if site.id in agents and "q_kvar" not in own and "load_kvar" not in own:
                notes.add(Note.NO_VAR_REPORT, site.id)
            load = reactive_behind_meter(net, own.get("q_kvar", ()))
            if len(load.time):
                own.setdefault("load_kvar", []).append(load)


def _bar_flipped(ranges: PlausibleRanges, notes: Notes) -> None:
    """Only a history shows that these meters are flipped, so no live value of theirs will do."""
    for field, note in (
        ("net_kw", Note.NET_FLIPPED),
        ("net_kvar", Note.VARS_FLIPPED),
        ("flow_kw", Note.FLOW_FLIPPED),
    ):
        for name in notes.names(note):
            ranges[field][name] = ranges[field][name]._replace(least=np.inf)


def _trainable(measured: Flags, suspect: Flags) -> Flags:
    """(T,): not mostly estimated, and free of passing faults unless that would leave too little."""
    count = measured.sum(axis=0)
    solid = count >= _MEASURED_TO_TRAIN * np.median(count)
    faulty = suspect[suspect.any(axis=1)]
    sound = solid & ~faulty[faulty.mean(axis=1) < _LASTING_FAULT].any(axis=0)
    return np.asarray(sound if sound.mean() >= 0.5 else solid)
