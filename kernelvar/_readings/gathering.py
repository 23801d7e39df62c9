"""From meters and their channels to sites."""

from collections.abc import Container, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import reduce

import numpy as np

from kernelvar._readings.checks import LONGEST_INTERVAL_S, Directory, Sent
from kernelvar._readings.problems import listed
from kernelvar._readings.table import VOLTAGE, VOLTS, Rows, Seconds

_VOLTAGES = (VOLTAGE, VOLTS)
_KEY_WIDTH = LONGEST_INTERVAL_S + 1


def gather(sents: Sequence[Sent], directory: Directory, notes: list[str]) -> Rows:
    """Merge rows under their sites' or lines' ids, leaving out names that stand for nothing."""
    meters: dict[tuple[str, str], int] = {}  # by spelling and channel
    strangers: dict[str, None] = {}
    parts = []
    for sent in sents:
        lookup = np.full(len(sent.rows.names), -1, dtype=np.int32)
        for code, name in _used_names(sent.rows):
            spelling = directory.spelling(name)
            if spelling is None:
                strangers[name] = None
            else:
                lookup[code] = meters.setdefault((spelling, sent.channel), len(meters))
        part = replace(sent.rows, code=lookup[sent.rows.code])
        parts.append(part if (lookup >= 0).all() else part.take(part.code >= 0))
    if strangers:
        lacks = "'s voltage_meters lack" if sents[0].key == "bus" else " does not have"
        names = listed(name or "rows without a name" for name in strangers)
        notes.append(f"Left out, as the feeder{lacks} them: {names}.")
    labels = tuple(map(str, range(len(meters))))
    rows = Rows.join(replace(part, names=labels) for part in parts)

    owners = [directory.owner(spelling) for spelling, _ in meters]
    ids = directory.ids or tuple(sorted(set(owners)))
    position = {name: index for index, name in enumerate(ids)}
    owner_codes = np.array([position[owner] for owner in owners], dtype=np.int32)
    by_load = {
        owner
        for (spelling, _), owner in zip(meters, owners, strict=True)
        if spelling != owner and spelling in directory.loads.get(owner, ())
    }
    read = {spelling for spelling, _ in meters}
    if partly := sorted(site for site in by_load if directory.loads[site] - read):
        notes.append(
            f"Only some of the loads of {listed(partly)} were read by name. "
            "What was read is added up and taken as the whole site's."
        )
    groups = _shared_sites(meters, owners, by_load, range(len(meters)))
    if groups:
        exports = {code for (_, channel), code in meters.items() if channel.startswith("export")}
        powers = rows.only(field for field in rows.values if field not in _VOLTAGES)
        means = [_average(rows.only([field]), groups, notes) for field in _VOLTAGES]
        added = _shared_sites(meters, owners, by_load, set(np.unique(powers.code).tolist()))
        rows = Rows.join([_add_up(powers, added, exports, notes), *means])
    notes += _channel_notes(sents, directory)
    return replace(rows, names=ids, code=owner_codes[rows.code]).merged()


def _shared_sites(
    meters: Mapping[tuple[str, str], int],
    owners: Sequence[str],
    by_load: Container[str],
    among: Container[int],
) -> dict[str, list[int]]:
    """The sites that several meters or channels report.

    A site's own id names its total, unless it is read `by_load`: then it is one of the parts.
    """
    groups: dict[str, list[int]] = {}
    for ((spelling, channel), code), owner in zip(meters.items(), owners, strict=True):
        if code in among and (channel or spelling != owner or owner in by_load):
            groups.setdefault(owner, []).append(code)
    return {owner: codes for owner, codes in groups.items() if len(codes) > 1}


def _channel_notes(sents: Sequence[Sent], directory: Directory) -> list[str]:
    """What a reader of the result would not expect of a site's sum."""
    terms: dict[tuple[str, str, str], set[tuple[str, str]]] = {}  # by site, field and direction
    for sent in sents:
        direction = next((way for way in ("import", "export") if sent.channel.startswith(way)), "")
        for _, name in _used_names(sent.rows):
            spelling = directory.spelling(name)
            if spelling is not None and (sent.channel or directory.owner(spelling) != spelling):
                for field in (f for f in sent.rows.values if f not in _VOLTAGES):
                    key = directory.owner(spelling), field, direction
                    terms.setdefault(key, set()).add((spelling, sent.channel))

    def one_way(direction: str, other: str) -> list[str]:
        own = (site for site, *rest in terms if rest == ["net_kw", direction])
        return [site for site in own if (site, "net_kw", other) not in terms]

    findings = {
        "Several meters or phases were added up at {}.": [
            key[0] for key, own in terms.items() if len(own) > 1
        ],
        "Only one phase was read at {}: read a meter's phases together, in a folder or zip.": [
            key[0] for key, own in terms.items() if len(own) == 1 and "phase" in min(own)[1]
        ],
        "Only export was read at {}, so import was taken as zero.": one_way("export", "import"),
        "Only import was read at {}, so the inverter's export was taken as zero.": [
            site for site in one_way("import", "export") if site in directory.inverters
        ],
    }
    return [note.format(listed(dict.fromkeys(sites))) for note, sites in findings.items() if sites]


def _used_names(rows: Rows) -> list[tuple[int, str]]:
    return [(code, rows.names[code]) for code in np.flatnonzero(np.bincount(rows.code)).tolist()]


def _members(rows: Rows, groups: Mapping[str, list[int]]) -> Iterator[tuple[str, list[Rows]]]:
    """The rows of each group's meters, for the groups that have any."""
    order = np.argsort(rows.code, kind="stable")
    edges = np.searchsorted(rows.code[order], np.arange(len(rows.names) + 1))
    for site, codes in groups.items():
        members = (order[edges[code] : edges[code + 1]] for code in codes)
        if meters := [rows.take(member).merged() for member in members if len(member)]:
            yield site, meters


def _keys(meter: Rows) -> Seconds:
    return meter.time * _KEY_WIDTH + meter.interval


def _ungrouped(rows: Rows, groups: Mapping[str, list[int]]) -> Rows:
    return rows.take(~np.isin(rows.code, [code for codes in groups.values() for code in codes]))


def _average(rows: Rows, groups: Mapping[str, list[int]], notes: list[str]) -> Rows:
    """Replace each group's voltages by their mean. Without one phase, the mean would jump."""
    means, holed, apart = [], [], []
    for site, meters in _members(rows, groups):
        fullest, shared = max(meters, key=len), reduce(np.intersect1d, map(_keys, meters))
        if 2 * len(shared) < len(fullest):
            means.append(fullest)
            apart.append(site)
            continue
        holed += [site] * (len(shared) < len(fullest))
        parts = [meter.take(np.searchsorted(_keys(meter), shared)) for meter in meters]
        mean = {field: np.mean([p.values[field] for p in parts], axis=0) for field in rows.values}
        means.append(replace(parts[0], values=mean))
    if holed:
        notes.append(f"Voltages that lack a phase or a meter were left out at {listed(holed)}.")
    if apart:
        notes.append(
            f"The voltages of {listed(apart)} were seldom read together, "
            "so the phase or meter with the most readings was taken alone."
        )
    return Rows.join([*means, _ungrouped(rows, groups)])


def _add_up(
    rows: Rows, groups: Mapping[str, list[int]], exports: set[int], notes: list[str]
) -> Rows:
    """Replace each group of meters by its sum, under the first one's code."""
    sums, holed, partial = [], [], []
    for site, meters in _members(rows, groups):
        total, has_holes, spans_differ = _sum(meters, groups[site][0], exports)
        sums.append(total)
        holed += [site] * has_holes
        partial += [site] * spans_differ
    if holed:
        notes.append(
            f"Times at which a meter or channel has no value were left out at {listed(holed)}."
        )
    if partial:
        notes.append(
            f"The meters or channels of {listed(partial)} cover different spans: "
            "each counts from its first reading to its last."
        )
    return Rows.join([*sums, _ungrouped(rows, groups)])


def _sum(meters: Sequence[Rows], code: int, exports: set[int]) -> tuple[Rows, bool, bool]:
    """A meter counts from its first reading to its last; a hole in it is a hole in the sum.

    Also tells whether there were holes, and whether some meter counted for only part of the time.
    """
    keys = np.unique(np.concatenate([_keys(meter) for meter in meters]))
    time, interval = np.divmod(keys, _KEY_WIDTH)
    values = {}
    has_holes = spans_differ = False
    for field in meters[0].values:
        total, counted = np.zeros(len(keys)), np.zeros(len(keys), dtype=np.intp)
        holders = [held for m in meters if len(held := m.take(~np.isnan(m.values[field])))]
        # Export may start later than import, when a roof is fitted; the reverse is a hole.
        founded = np.full(len(keys), all(held.code[0] in exports for held in holders))
        for held in holders:
            column = np.full(len(keys), np.nan)
            column[np.searchsorted(keys, _keys(held))] = held.values[field]
            end = held.time[-1] + max(held.interval[-1], 1)
            active = (time >= held.time[0]) & (time < end)
            total[active] += column[active]
            counted += active
            if held.code[0] not in exports:
                founded |= active
        total[(counted > 0) & ~founded] = np.nan
        values[field] = np.where(counted > 0, total, np.nan)
        has_holes |= len(holders) > 1 and bool(np.isnan(total).any())
        spans_differ |= bool(((counted > 0) & (counted < len(holders))).any())
    rows = Rows(time, interval, meters[0].names, np.full(len(keys), code), values)
    return rows, has_holes, spans_differ
