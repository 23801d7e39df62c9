"""From a body of readings to the store, through the library's one reader."""

import json
import re
from datetime import datetime

from fastapi import HTTPException
from pydantic import BaseModel, Field

from kernelvar._grid.feeder import Feeder
from kernelvar._readings.options import ReadOptions
from kernelvar._readings.problems import InvalidReadingsError, Limits, Problem
from kernelvar._readings.reader import parse_readings
from kernelvar._readings.records import readings_from_json
from kernelvar._readings.table import Readings
from operator_service._api import limits
from operator_service._api.access import Caller
from operator_service._api.bodies import as_utf8, check_depth, gunzip, too_large
from operator_service._store.readings import MAX_FUTURE
from shared._errors import InputError

_OPENS_AS_JSON = re.compile(rb"\s*(\{|\[\s*[\[{\]])")


class Receipt(BaseModel):
    stored: int = Field(description="Readings of sites and lines, all of them now on disk.")
    notes: list[str] = Field(description="What the reader assumed or left out.")


def ingest(caller: Caller, data: bytes, options: ReadOptions) -> Receipt:
    operator, feeder = caller.operator, caller.feeder
    readings = _read(data, operator.feeders.model(feeder), options)
    _check_not_future(readings, operator.clock.now() + MAX_FUTURE)
    own = caller.token.site
    if own is not None and (len(readings.flows) or (readings.sites["site"] != own).any()):
        raise HTTPException(403, f"the token may send the readings of site {own!r} only")
    operator.readings.add(feeder, readings)
    return Receipt(stored=len(readings), notes=list(readings.notes))


def _read(data: bytes, feeder: Feeder, options: ReadOptions) -> Readings:
    """Go by the content: curl labels every body as a form unless told otherwise."""
    if data.startswith(b"\x1f\x8b"):
        data = gunzip(data, limits.FILE_BYTES)
    if _OPENS_AS_JSON.match(as_utf8(data[:1024])):
        if len(data) > limits.JSON_BYTES:
            raise too_large(limits.JSON_BYTES, "the JSON")
        data = as_utf8(data)
        check_depth(data)
        try:
            return readings_from_json(json.loads(data), feeder)
        except ValueError as error:
            raise InputError(f"not valid JSON: {error}") from None
    most = Limits(limits.FILE_BYTES, limits.FILE_BYTES, limits.FILE_ROWS)
    return parse_readings(data, feeder, options, limits=most)


def _check_not_future(readings: Readings, latest: datetime) -> None:
    for table in (readings.sites, readings.flows):
        if len(table) and (newest := table["time"].iloc[-1]) > latest:
            fault = Problem(f"{newest.isoformat()} is in the future", field="time")
            raise InvalidReadingsError("cannot read the body", [fault])
