"""From a body of readings to the store, through the library's one reader."""

import re

import numpy as np
from fastapi import HTTPException
from pydantic import BaseModel, Field

from kernelvar._readings import Limits, ReadOptions, parse_readings
from kernelvar._snapshots import LiveScreening, MeterFault, clock_fault
from operator_service._api import limits
from operator_service._api.access import Caller
from operator_service._api.bodies import as_utf8, check_depth, gunzip
from operator_service._store import MAX_AHEAD_S, MAX_FUTURE, METER_KIND, Rows
from shared._wording import listed

GZIP_MAGIC = b"\x1f\x8b"
_METERS_NOTED = 20
_OPENS_AS_JSON = re.compile(rb"\s*(\{|\[\s*[\[{\]])")


class Receipt(BaseModel):
    stored: int = Field(description="Readings of sites, lines and buses, all now on disk.")
    notes: list[str] = Field(description="What was assumed or left out, and faulty meters.")


def ingest(caller: Caller, data: bytes, options: ReadOptions) -> Receipt:
    operator, feeder = caller.operator, caller.feeder
    # Go by the content, since curl labels every body as a form unless told otherwise.
    if data.startswith(GZIP_MAGIC):
        data = gunzip(data, limits.FILE_BYTES)
    if _OPENS_AS_JSON.match(as_utf8(data[:1024])):
        _check_json(as_utf8(data))
    most = Limits(
        file_bytes=limits.FILE_BYTES,
        decompressed_bytes=limits.FILE_BYTES,
        json_bytes=limits.JSON_BYTES,
        rows=limits.FILE_ROWS,
        latest_s=int((operator.clock.now() + MAX_FUTURE).timestamp()),
    )
    own, model = caller.token.site, operator.feeders.model(feeder)
    readings = parse_readings(data, model, options, limits=most, default_site=own)
    if own is not None and (readings.sites["site"] == own).sum() != len(readings):
        raise HTTPException(403, f"the token may send the readings of site {own!r} only")
    # Fetched first, so that a batch that has been stored cannot fail any more.
    screen = operator.signals.profiles(feeder).screen
    tables = operator.readings.add(feeder, readings)
    return Receipt(
        stored=len(readings), notes=[*readings.notes, *_meter_notes(caller, screen, tables)]
    )


def _meter_notes(caller: Caller, screen: LiveScreening, tables: list[Rows]) -> list[str]:
    """A note for each meter whose readings here are stored, but will reach no rule."""
    now_s = caller.operator.clock.now().timestamp()
    faults: dict[str, MeterFault] = {}
    earlier = caller.operator.signals.slow_faults(caller.feeder)
    for rows in tables:
        kind = METER_KIND[rows.kind]
        found = {f.name: f for f in earlier if f.kind == kind and f.name in rows.names}
        for at in np.flatnonzero(rows.time_s > now_s + MAX_AHEAD_S).tolist():
            name = rows.names[rows.meter[at]]
            found[name] = clock_fault(kind, name, now_s, rows.time_s[at] - now_s)
        found |= screen.check(kind, rows.named(), lasting=False).faults
        faults |= {f"{kind.capitalize()} {name}": fault for name, fault in found.items()}
    notes = [
        f"{meter}, from {fault.since:%Y-%m-%dT%H:%MZ}: {fault.advice} "
        "Such readings are stored, but kept out of the agents' signals."
        for meter, fault in list(faults.items())[:_METERS_NOTED]
    ]
    if others := [fault.name for fault in faults.values()][_METERS_NOTED:]:
        notes.append(f"There are faults at {listed(others)} too.")
    return notes


def _check_json(data: bytes) -> None:
    # Parsing takes many times the memory of the text, so count the objects first.
    if data.count(b"{") > limits.JSON_ROWS + 1:
        raise HTTPException(413, f"a batch may hold {limits.JSON_ROWS:,} readings: split it")
    check_depth(data)
