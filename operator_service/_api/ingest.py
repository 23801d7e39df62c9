"""From a body of readings to the store, through the library's one reader."""

import re

from fastapi import HTTPException
from pydantic import BaseModel, Field

from kernelvar._readings.options import ReadOptions
from kernelvar._readings.problems import Limits
from kernelvar._readings.reader import parse_readings
from operator_service._api import limits
from operator_service._api.access import Caller
from operator_service._api.bodies import as_utf8, check_depth, gunzip
from operator_service._store.readings import MAX_FUTURE

GZIP_MAGIC = b"\x1f\x8b"
_OPENS_AS_JSON = re.compile(rb"\s*(\{|\[\s*[\[{\]])")


class Receipt(BaseModel):
    stored: int = Field(description="Readings of sites, lines and buses, all now on disk.")
    notes: list[str] = Field(description="What the reader assumed or left out.")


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
    readings = parse_readings(data, operator.feeders.model(feeder), options, limits=most)
    own = caller.token.site
    if own is not None and (readings.sites["site"] == own).sum() != len(readings):
        raise HTTPException(403, f"the token may send the readings of site {own!r} only")
    operator.readings.add(feeder, readings)
    return Receipt(stored=len(readings), notes=list(readings.notes))


def _check_json(data: bytes) -> None:
    # Parsing takes many times the memory of the text, so count the objects first.
    if data.count(b"{") > limits.JSON_ROWS + 1:
        raise HTTPException(413, f"a batch may hold {limits.JSON_ROWS:,} readings: split it")
    check_depth(data)
