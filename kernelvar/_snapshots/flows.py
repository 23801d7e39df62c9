"""The flow on each metered line: as measured, else summed from the sites downstream."""

import numpy as np

from kernelvar._feeder import Feeder
from kernelvar._grid import flow_shares
from kernelvar._readings import Readings, Rows
from kernelvar._snapshots import estimates
from kernelvar._snapshots.bad_data import drop_faulty, spike_limits
from kernelvar._snapshots.filling import fill, interval_means
from kernelvar._snapshots.notes import Note, Notes
from kernelvar._snapshots.plausibility import PlausibleRanges
from kernelvar._snapshots.signs import looks_flipped
from kernelvar._snapshots.site_series import SiteSeries
from kernelvar._snapshots.timeline import Timeline
from kernelvar._snapshots.tracks import Track, first_known, split_tracks
from shared._types import Floats

_MOST_OVER_ESTIMATE = 4.0
_TELLING_FLOW = 0.1  # of the largest: a smaller flow may differ from the sum in sign


def line_flows_kw(
    feeder: Feeder,
    readings: Readings,
    timeline: Timeline,
    series: SiteSeries,
    ranges: PlausibleRanges,
    notes: Notes,
) -> Floats:
    """(F, T) in kW: as metered, else shares (F, S) @ (load_kw - pv_kw) (S, T).

    What a line's meter shows beyond its sites goes to the unmetered ones in `series`.
    """
    lines = feeder.flow_meters
    if not lines:
        return np.zeros((0, len(timeline)))
    shares = flow_shares(feeder, lines)
    sums = shares @ series.load_kw - shares @ series.pv_kw
    tracks = split_tracks(Rows.from_table(readings.flows, "line"), lines)
    metered: dict[int, Floats] = {}
    sunniest_kw = estimates.PV_OVER_RATING * np.abs(shares) @ estimates.ratings_kva(feeder)
    known = ranges["flow_kw"]
    for index, (line, own, summed) in enumerate(zip(lines, tracks, sums, strict=True)):
        largest = float(np.abs(summed).max())
        floor = max(3 * largest, float(sunniest_kw[index]))
        (limit,) = spike_limits([own], "flow_kw", [floor], [known[line]])
        known[line] = drop_faulty(own, "flow_kw", known[line]._replace(most=limit), line, notes)
        if "flow_kw" not in own:
            continue
        flow = first_known((_placed(t, timeline, summed) for t in own["flow_kw"]), len(timeline))
        flipped = looks_flipped(flow, summed) & (np.abs(flow) > _TELLING_FLOW * largest)
        if _is_flipped(flow, summed):
            notes.add(Note.FLOW_FLIPPED, line)
            continue
        if flipped.any():
            flipped &= series.measured[shares[index] != 0].mean(axis=0) >= 0.5
        if flipped.any():
            notes.add(Note.FLOW_FLIPPED_AT_TIMES, line)
            flow[flipped] = np.nan
        if not np.isnan(flow).all():
            metered[index] = flow
    if metered and series.unmetered.any():
        _share_out(metered, shares, series)
        sums = shares @ series.load_kw - shares @ series.pv_kw
    for index, flow in metered.items():
        sums[index] = fill(flow, timeline.seconds, sums[index])
    return sums


def _placed(track: Track, timeline: Timeline, summed: Floats) -> Floats:
    """A slow meter's mean takes the shape of the sum."""
    flow = timeline.values(track)
    if track.interval_s > timeline.step_s:
        snapshot, reading = timeline.spread(track)
        flow[snapshot] += summed[snapshot] - interval_means(summed, snapshot, reading)
    return flow


def _is_flipped(flow: Floats, summed: Floats) -> bool:
    return bool(np.nansum(np.abs(flow + summed)) < 0.3 * np.nansum(np.abs(flow - summed)))


def _share_out(metered: dict[int, Floats], shares: Floats, series: SiteSeries) -> None:
    """Scale each unmetered site by the nearest line meter upstream of it."""
    open_sites = series.unmetered.copy()
    for index in sorted(metered, key=lambda index: np.abs(shares[index]).sum()):
        sites = open_sites & (shares[index] > 0.5)
        estimated = shares[index, sites] @ series.load_kw[sites]
        missed = metered[index] - shares[index] @ series.load_kw + shares[index] @ series.pv_kw
        usable = ~np.isnan(missed) & (estimated > 0)
        factor = 1 + np.where(usable, missed, 0.0) / np.where(usable, estimated, 1.0)
        series.scale_load(sites, factor.clip(0.0, _MOST_OVER_ESTIMATE))
        open_sites &= ~sites
