"""From meters and their channels to sites."""

from collections import Counter
from collections.abc import Container, Mapping, Sequence
from dataclasses import replace

import numpy as np

from kernelvar._readings.aggregation.channel_sums import Term, mean_voltage, sum_power, time_keys
from kernelvar._readings.aggregation.corrections import (
    ReasonCodes,
    account_for,
    latest,
    mark_replaced,
)
from kernelvar._readings.file_account import CODES, Reason
from kernelvar._readings.meter_index import MeterIndex
from kernelvar._readings.raw_rows import RawRows
from kernelvar._readings.table import VOLTAGE_FIELDS, Rows
from shared._types import Indices
from shared._wording import listed


def aggregate(
    raws: Sequence[RawRows], index: MeterIndex, notes: list[str], *, holes_are_zero: bool = False
) -> Rows:
    """Merge rows under their sites' or lines' ids, leaving out names that stand for nothing."""
    meters: dict[tuple[str, str], int] = {}  # by spelling and channel
    unknown: dict[str, None] = {}
    known, parts = [], []
    for raw in raws:
        lookup = np.full(len(raw.rows.names), -1, dtype=np.int32)
        for code, name in _used_names(raw.rows):
            spelling = index.spelling(name)
            if spelling is None:
                unknown[name] = None
            else:
                lookup[code] = meters.setdefault((spelling, raw.channel), len(meters))
        known.append(raw.without((lookup < 0)[raw.rows.code], Reason.UNKNOWN_METER))
        parts.append(replace(known[-1].rows, code=lookup[known[-1].rows.code]))
    if unknown:
        lacks = "'s voltage_meters lack" if raws[0].key == "bus" else " does not have"
        names = listed(name or "rows without a name" for name in unknown)
        notes.append(f"Left out, as the feeder{lacks} them: {names}.")
    labels = tuple(map(str, range(len(meters))))
    rows = Rows.join(replace(part, names=labels) for part in parts)

    owners = [index.owner(spelling) for spelling, _ in meters]
    ids = index.ids or tuple(sorted(set(owners)))
    position = {name: code for code, name in enumerate(ids)}
    owner_codes = np.array([position[owner] for owner in owners], dtype=np.int32)
    reasons = {field: np.zeros(len(rows), dtype=np.uint8) for field in rows.values}
    by_load = {
        owner
        for (spelling, _), owner in zip(meters, owners, strict=True)
        if spelling != owner and spelling in index.loads.get(owner, ())
    }
    read = {spelling for spelling, _ in meters}
    if partly := sorted(site for site in by_load if index.loads[site] - read):
        notes.append(
            f"Only some of the loads of {listed(partly)} were read by name. "
            "What was read is added up and taken as the whole site's."
        )
    groups = dict.fromkeys(rows.values, _shared_sites(meters, owners, by_load, range(len(meters))))
    combined, places = rows, dict[str, Indices]()
    if any(groups.values()):
        powers = rows.powers()
        powered = set(np.flatnonzero(np.bincount(powers.code)).tolist())
        groups |= dict.fromkeys(powers.values, _shared_sites(meters, owners, by_load, powered))
        combined, places = _combined(rows, list(meters), groups, reasons, notes, holes_are_zero)
    notes += _channel_notes(raws, index)
    combined = replace(combined, names=ids, code=owner_codes[combined.code])
    result = combined.merged()
    if any(raw.account for raw in raws):
        mark_replaced(combined, result, places, reasons)
        account_for(known, reasons, notes)
    return result


def _combined(
    rows: Rows,
    meters: Sequence[tuple[str, str]],
    groups: Mapping[str, Mapping[str, list[int]]],
    reasons: ReasonCodes,
    notes: list[str],
    holes_are_zero: bool,
) -> tuple[Rows, dict[str, Indices]]:
    """`rows` with the values of each field's `groups` of meters as one, and where each went."""
    keys = time_keys(rows.time, rows.interval)
    order = np.lexsort((keys, rows.code))
    by_meter = np.split(order, np.searchsorted(rows.code[order], np.arange(1, len(meters))))
    totals, count = [], 0
    rest = {field: column.copy() for field, column in rows.values.items()}
    places = {field: np.full(len(rows), -1) for field in rows.values}
    counts: dict[str, Counter[str]] = {}
    for field, column in rows.values.items():
        for site, codes in groups[field].items():
            held = {c: by_meter[c][~np.isnan(column[by_meter[c]])] for c in codes}
            last = {c: latest(own, keys, column, reasons[field]) for c, own in held.items()}
            terms = [Term(*meters[c], keys[i], column[i]) for c, i in last.items() if len(i)]
            if not terms:
                continue
            if field in VOLTAGE_FIELDS:
                total = mean_voltage(terms)
            else:
                total = sum_power(terms, holes_are_zero=holes_are_zero)
            members, place = np.concatenate([*last.values()]), np.concatenate(total.places)
            hole = (place < 0) | np.isnan(total.values[place])
            reasons[field][members[hole]] = CODES[Reason.HOLE]
            places[field][members[~hole]] = count + place[~hole]
            rest[field][np.concatenate([*held.values()])] = np.nan
            code = np.full(len(total.time), codes[0], dtype=rows.code.dtype)
            totals.append(Rows(total.time, total.interval, rows.names, code, {field: total.values}))
            count += len(code)
            for note, times in total.notes.items():
                sites = counts.setdefault(note, Counter())
                sites[site] = max(sites[site], times)
    notes += [note.format(listed(+own), own.total()) for note, own in counts.items() if +own]
    alone = np.flatnonzero(np.any([~np.isnan(column) for column in rest.values()], axis=0))
    for field, column in rest.items():
        own = np.flatnonzero(~np.isnan(column[alone]))
        places[field][alone[own]] = count + own
    return Rows.join([*totals, replace(rows, values=rest).take(alone)]), places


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


def _channel_notes(raws: Sequence[RawRows], index: MeterIndex) -> list[str]:
    """What a reader of the result would not expect of a site's sum."""
    terms: dict[tuple[str, str, str], set[tuple[str, str]]] = {}  # by site, field and direction
    for raw in raws:
        direction = next((way for way in ("import", "export") if raw.channel.startswith(way)), "")
        for _, name in _used_names(raw.rows):
            spelling = index.spelling(name)
            if spelling is not None and (raw.channel or index.owner(spelling) != spelling):
                for field in (f for f in raw.rows.values if f not in VOLTAGE_FIELDS):
                    key = index.owner(spelling), field, direction
                    terms.setdefault(key, set()).add((spelling, raw.channel))

    def one_way(direction: str, other: str) -> list[str]:
        own = (site for site, *rest in terms if rest == ["net_kw", direction])
        return [site for site in own if (site, "net_kw", other) not in terms]

    sites_by_note = {
        "Several meters or phases were added up at {}.": [
            key[0] for key, own in terms.items() if len(own) > 1
        ],
        "Only one phase was read at {}: read a meter's phases together, in a folder or zip.": [
            key[0] for key, own in terms.items() if len(own) == 1 and "phase" in min(own)[1]
        ],
        "Only export was read at {}, so import was taken as zero.": one_way("export", "import"),
        "Only import was read at {}, so the inverter's export was taken as zero.": [
            site for site in one_way("import", "export") if site in index.inverters
        ],
    }
    return [
        note.format(listed(dict.fromkeys(sites))) for note, sites in sites_by_note.items() if sites
    ]


def _used_names(rows: Rows) -> list[tuple[int, str]]:
    return [(code, rows.names[code]) for code in np.flatnonzero(np.bincount(rows.code)).tolist()]
