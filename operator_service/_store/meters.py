"""What the last published design learned of each meter, and which meters have fallen silent."""

import json
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import sqlalchemy as sa

from kernelvar._feeder import Feeder
from kernelvar._readings import Readings, Rows
from kernelvar._snapshots import (
    LiveScreening,
    MeterFault,
    MeterKind,
    PlausibleRange,
    PlausibleRanges,
    meter_fault,
    physical_ranges,
)
from operator_service._store.feeders import FeederState
from operator_service._store.schema import meter_habits

_SILENT_S, _SILENT_READINGS = 600, 3
_UNKNOWN_SPACING_S = 600
_COLLECTED_S = 2 * 86_400  # means over several minutes are often collected once a day

# By meter: the time of its newest reading, and for how long it may then be silent.
Heard = dict[str, tuple[int, float]]


class MeterProfiles(NamedTuple):
    screen: LiveScreening
    heard: Mapping[str, Heard]  # by "site", "line" and "bus"


def pack_ranges(ranges: PlausibleRanges, readings: Readings) -> str:
    """Python's JSON, which can hold an infinity."""
    tables = readings.tables().items()
    heard = {key: _heard(Rows.from_table(table, key), spaced=True) for key, table in tables}
    return json.dumps({"habits": ranges, "heard": heard})


def save_ranges(connection: sa.Connection, feeder_id: int, revision: int, packed: str) -> None:
    connection.execute(meter_habits.delete().filter_by(feeder_id=feeder_id))
    row = {"feeder_id": feeder_id, "revision": revision, "document": packed}
    connection.execute(meter_habits.insert(), row)


def load_profiles(connection: sa.Connection, feeder: FeederState, model: Feeder) -> MeterProfiles:
    """Until a design for this feeder file is published, the file alone sets the bounds."""
    query = sa.select(meter_habits.c.document)
    packed = connection.scalar(query.filter_by(feeder_id=feeder.id, revision=feeder.revision))
    if packed is None:
        return MeterProfiles(LiveScreening(physical_ranges(model)), {})
    document = json.loads(packed)
    ranges = {
        field: {name: PlausibleRange(*parts) for name, parts in own.items()}
        for field, own in document["habits"].items()
    }
    return MeterProfiles(LiveScreening(ranges), document["heard"])


def silent(kind: MeterKind, before: Heard, rows: Rows, now_s: float) -> Iterator[MeterFault]:
    """The meters, of those that the design saw or that are in `rows`, that are overdue."""
    lately = _heard(rows, spaced=False)
    for name, (newest_s, pause_s) in (lately | before).items():
        newest_s = max(newest_s, lately.get(name, (0, 0))[0])
        if now_s - newest_s > pause_s:
            advice = "It sends no new readings: check its link and its clock."
            yield meter_fault(kind, name, "silent", newest_s, advice)


def _heard(rows: Rows, *, spaced: bool) -> Heard:
    """Rows that are `spaced` as they were sent show how often each meter reports."""
    count = np.bincount(rows.code, minlength=len(rows.names))
    newest, longest = np.zeros_like(count), np.zeros_like(count)
    oldest = np.full_like(count, rows.time.max(initial=0))
    np.maximum.at(newest, rows.code, rows.time)
    np.minimum.at(oldest, rows.code, rows.time)
    np.maximum.at(longest, rows.code, rows.interval)
    spacing = (newest - oldest) / np.maximum(count - 1, 1)
    spacing = np.where(spaced & (count > 1), spacing, _UNKNOWN_SPACING_S)
    pause = np.where(longest > 90, _COLLECTED_S, np.maximum(_SILENT_READINGS * spacing, _SILENT_S))
    return {rows.names[at]: (int(newest[at]), float(pause[at])) for at in np.flatnonzero(count)}
