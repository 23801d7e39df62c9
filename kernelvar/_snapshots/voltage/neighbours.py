"""Finding a base that is only a little wrong, by comparing a sensor with those nearest to it."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from kernelvar._feeder import Feeder, edges
from kernelvar._snapshots.notes import Note, Notes
from shared._types import Floats

_PEERS = 4
_TIMES_COMPARED = 500
_PEERS_AGREE = 0.015
_WRONG_BASE = 0.11  # 208 V is 0.143 from 240 V, as a log ratio
_NEAR_BASE, _NEAR_BASE_WITHIN = float(np.log(240 / 230)), 0.01


def compare_neighbours(
    feeder: Feeder, voltage_pu: Floats, sensors: Sequence[str], notes: Notes
) -> None:
    """Blank the columns of `voltage_pu` (T, S + V) that are far from neighbours who agree."""
    places = [(site.bus, frozenset(site.connection.phases)) for site in feeder.sites]
    places += [(bus, frozenset(feeder.source.phases)) for bus in feeder.voltage_meters]
    logs = np.log(voltage_pu[:: len(voltage_pu) // _TIMES_COMPARED + 1].T, order="C")
    read = np.flatnonzero(~np.isnan(logs).all(axis=1)).tolist()
    by_phases: dict[frozenset[int], dict[str, list[int]]] = {}
    for column in read:
        bus, phases = places[column]
        by_phases.setdefault(phases, {}).setdefault(bus, []).append(column)
    links: dict[str, list[str]] = {}
    for edge in edges(feeder):
        if edge.kind != "regulator":
            links.setdefault(edge.from_bus, []).append(edge.to_bus)
            links.setdefault(edge.to_bus, []).append(edge.from_bus)
    for column in read:
        bus, phases = places[column]
        peers = (peer for peer in _nearest(bus, links, by_phases[phases]) if peer != column)
        apart = logs[column] - logs[[peer for _, peer in zip(range(_PEERS), peers, strict=False)]]
        shared = np.count_nonzero(~np.isnan(apart), axis=1)
        gaps = np.nansum(apart, axis=1)[shared > 0] / shared[shared > 0]
        if len(gaps) < 2 or np.abs(gaps).max() < _NEAR_BASE - _NEAR_BASE_WITHIN:
            continue
        gap = float(np.median(gaps))
        agree = np.count_nonzero(np.abs(gaps - gap) < _PEERS_AGREE) >= max(len(gaps) - 1, 2)
        level = float(np.nanmean(logs[column]))
        if abs(gap) > _WRONG_BASE and abs(level) > abs(level - gap):
            name = f"{sensors[column]}, which reads {np.exp(level):.3g}"
            notes.add(Note.VOLTAGE_BASE, name)
            voltage_pu[:, column] = np.nan
        elif agree and abs(abs(gap) - _NEAR_BASE) < _NEAR_BASE_WITHIN:
            notes.add(Note.VOLTAGE_APART, sensors[column])


def _nearest(
    start: str, links: Mapping[str, list[str]], sensors: Mapping[str, list[int]]
) -> Iterator[int]:
    queue, seen = [start], {start}
    for bus in queue:
        yield from sensors.get(bus, ())
        queue += [other for other in links.get(bus, ()) if other not in seen]
        seen.update(links.get(bus, ()))
