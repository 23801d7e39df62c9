"""Every site's load and PV at every snapshot, measured or estimated."""

from collections.abc import Sequence

import numpy as np

from kernelvar._feeder import Feeder
from kernelvar._snapshots import estimates
from kernelvar._snapshots.filling import fill, fill_in_proportion, interval_means
from kernelvar._snapshots.notes import Note, Notes
from kernelvar._snapshots.timeline import Timeline
from kernelvar._snapshots.tracks import Track, Tracks, first_known
from shared._types import Flags, Floats


class SiteSeries:
    """`load_kw`, `load_kvar`, `pv_kw` and `measured`, each (S, T), and `unmetered` (S,)."""

    def __init__(
        self, feeder: Feeder, timeline: Timeline, tracks: Sequence[Tracks], notes: Notes
    ) -> None:
        self._feeder = feeder
        self._timeline = timeline
        self._seconds = timeline.seconds
        self._tracks = tracks
        self._notes = notes
        self._kva = estimates.ratings_kva(feeder)
        self.unmetered = np.array([not own.keys() & {"load_kw", "net_kw"} for own in tracks])
        self.pv_kw, pv_measured = self._pv()
        self.load_kw, load_measured = self._load()
        self.load_kvar = self._reactive_load()
        self.measured = pv_measured & load_measured

    def _place(self, field: str) -> tuple[Floats, Flags]:
        """(S, T): what was read, NaN elsewhere, and which snapshots the readings speak for."""
        values = np.empty((len(self._tracks), len(self._timeline)))
        reached = np.empty(values.shape, dtype=bool)
        for site, own in enumerate(self._tracks):
            values[site], reached[site] = self._placed(own.get(field, ()))
        return values, reached

    def _placed(self, tracks: Sequence[Track]) -> tuple[Floats, Flags]:
        count, reached = len(self._timeline), map(self._timeline.reached, tracks)
        values = first_known(map(self._timeline.values, tracks), count)
        return values, np.logical_or.reduce([np.zeros(count, dtype=bool), *reached])

    def _pv(self) -> tuple[Floats, Flags]:
        pv, measured = self._place("pv_kw")
        unread = np.array(["pv_kw" not in own for own in self._tracks])
        no_roof = (self._kva == 0) & ~(pv != 0).any(axis=1, where=~np.isnan(pv))
        pv[no_roof & unread] = 0.0
        measured[no_roof] = True
        self._shape_slow_roofs(pv)
        gappy = np.flatnonzero(np.isnan(pv).any(axis=1))
        if not len(gappy):
            return pv, measured
        sun = estimates.share_of_size(pv, ~np.isnan(pv), self._kva)
        sunless = bool(np.isnan(sun).all())
        sun = np.zeros_like(sun) if sunless else fill(sun, self._seconds)
        for site in gappy.tolist():
            name, kva, own = self._feeder.sites[site].id, self._kva[site], self._tracks[site]
            absent = np.isnan(pv[site])
            if unread[site] and sunless and "net_kw" in own:
                self._notes.add(Note.PV_FROM_EXPORT, name)
                net, measured[site] = self._placed(own["net_kw"])
                filled = -fill(net, self._seconds)
            elif sunless and not unread[site]:
                filled = fill(pv[site], self._seconds)
            else:
                filled = fill_in_proportion(pv[site], self._seconds, sun, kva)
                filled = filled.clip(max=_ceiling_kw(pv[site], kva, sun))
                if unread[site]:
                    self._notes.add(Note.NO_PV if sunless else Note.PV_FROM_OTHERS, name)
            if "net_kw" in own:
                # The net meter pins what the grid sees, and export is the least that PV can be.
                net, reached = self._placed(own["net_kw"])
                filled = np.fmax(filled, -net)
                measured[site] |= reached
            pv[site, absent] = filled.clip(0.0, kva or np.inf)[absent]
        return pv, measured

    def _shape_slow_roofs(self, pv: Floats) -> None:
        """Give a slow meter's means the clouds that faster meters saw, keeping each mean."""
        slow = {
            site: own["pv_kw"][0]
            for site, own in enumerate(self._tracks)
            if "pv_kw" in own and own["pv_kw"][0].interval_s > self._timeline.step_s
        }
        if not slow:
            return
        fast_kva = self._kva.copy()
        fast_kva[list(slow)] = 0.0
        sun = estimates.share_of_size(pv, ~np.isnan(pv), fast_kva).clip(min=0.0)
        for site, track in slow.items():
            snapshot, reading = self._timeline.spread(track)
            mean = interval_means(sun, snapshot, reading)
            level = track.value[reading]
            swing = np.where(mean > 0.02, level * (sun[snapshot] / np.fmax(mean, 0.02) - 1), 0.0)
            highest = np.zeros(len(track.time))
            np.maximum.at(highest, reading, swing)
            room = _ceiling_kw(track.value, self._kva[site], sun) - track.value
            damping = np.fmin(room / np.fmax(highest, 1e-12), 1.0)
            pv[site, snapshot] = level + damping[reading] * swing

    def _load(self) -> tuple[Floats, Flags]:
        load, measured = self._place("load_kw")
        for site, own in enumerate(self._tracks):
            for net in own.get("net_kw", ()):
                snapshot, reading = self._timeline.spread(net)
                behind = net.value[reading] + interval_means(self.pv_kw[site], snapshot, reading)
                absent = np.isnan(load[site, snapshot])
                load[site, snapshot[absent]] = behind[absent]
                measured[site] |= self._timeline.reached(net)
            if not self.unmetered[site]:
                load[site] = fill(load[site], self._seconds)
        if self.unmetered.any():
            nominal = estimates.nominal_loads_kw(self._feeder)
            level = estimates.load_level(load, ~np.isnan(load), nominal)
            for site in np.flatnonzero(self.unmetered).tolist():
                load[site] = np.nan_to_num(nominal[site]) * level
                if nominal[site] == 0:
                    measured[site] = True
                else:
                    self._notes.add(Note.NO_LOAD, self._feeder.sites[site].id)
        return load, measured

    def _reactive_load(self) -> Floats:
        kvar, _ = self._place("load_kvar")
        ratios = estimates.kvar_per_kw(self._feeder)
        for index, site in enumerate(self._feeder.sites):
            if "load_kvar" not in self._tracks[index] and not self.unmetered[index]:
                self._notes.add(Note.POWER_FACTOR, site.id)
            load = self.load_kw[index].clip(min=0.0)
            kvar[index] = fill_in_proportion(kvar[index], self._seconds, load, ratios[index])
        return kvar

    def scale_load(self, sites: Flags, factor: Floats) -> None:
        """Multiply the estimated load of `sites` by `factor` (T,)."""
        self.load_kw[sites] *= factor
        self.load_kvar[sites] *= factor


def _ceiling_kw(measured_kw: Floats, kva: float, sun: Floats) -> float:
    """The most that this roof, or the others for their size, gave.

    An estimate above that would leave the inverter fewer vars than it ever really had, and such
    costly scenarios would steer a design.
    """
    return float(np.fmax(np.fmax.reduce(measured_kw), kva * np.fmax.reduce(sun))) if kva else np.inf
