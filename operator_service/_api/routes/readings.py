"""Meters' readings, in and out."""

import json
import re
from functools import partial
from typing import Any

from fastapi import APIRouter, Request, Response
from pydantic import BaseModel, Field, ValidationError

from kernelvar._readings import ZIP_MAGIC, ReadOptions
from operator_service._api import limits
from operator_service._api.access import Caller, Meter, Viewer
from operator_service._api.bodies import documented, read_body
from operator_service._api.ingest import GZIP_MAGIC, Receipt, ingest
from operator_service._api.ingest_pool import IngestPool
from operator_service._api.problems import describe_faults
from operator_service._api.queries import Cursor, From, Limit, To, bad_cursor, next_page, parse_span
from operator_service._store import Kind, Position
from shared import _messages as _wire
from shared._errors import InputError
from shared._messages import FlowReading, VoltageReading

router = APIRouter(prefix="/v1/feeders/{feeder}", tags=["readings"])

_LARGE_BYTES = 2**20
_PACKED = (GZIP_MAGIC, *ZIP_MAGIC, b"BZh", b"\xfd7zXZ")
_OPTIONS = ReadOptions.model_json_schema()["properties"]
_PARTS = {"site": "readings", "flow": "flows", "voltage": "voltages"}
_VOLTS = "In place of voltage_pu. It is stored in per unit; see the option nominal_voltage."


class SiteReading(_wire.SiteReading):  # the name is part of the OpenAPI document
    __doc__ = _wire.SiteReading.__doc__

    voltage_v: float | None = Field(default=None, description=_VOLTS)


class SentVoltageReading(VoltageReading):
    voltage_pu: float | None = None  # type: ignore[assignment]
    voltage_v: float | None = Field(default=None, description=_VOLTS)


class ReadingBatch(BaseModel):
    readings: list[SiteReading] = []
    flows: list[FlowReading] = []
    voltages: list[SentVoltageReading] = []


class ReadingPage(BaseModel):
    readings: list[SiteReading]
    next: str | None


class FlowPage(BaseModel):
    flows: list[FlowReading]
    next: str | None


class VoltagePage(BaseModel):
    voltages: list[VoltageReading]
    next: str | None


@router.post(
    "/readings",
    openapi_extra=documented(ReadingBatch, "text/csv", "application/octet-stream")
    | {"parameters": [{"name": k, "in": "query", "schema": v} for k, v in _OPTIONS.items()]},
)
async def post_readings(request: Request, caller: Meter, feeder: str) -> Receipt:
    """Store a batch or a file, all or nothing. Sending again is harmless. Role: meter."""
    options = _read_options(request)
    if request.headers.get("content-type", "").startswith("multipart/"):
        raise InputError("send the file as the body (curl --data-binary @FILE), not as a form")
    data = await read_body(request, limits.FILE_BYTES)
    ingest_pool: IngestPool = request.app.state.ingest_pool
    is_large = len(data) > _LARGE_BYTES or data.startswith(_PACKED)
    work = partial(ingest, caller, data, options)
    return await ingest_pool.run(caller.feeder.id, work, is_large=is_large)


@router.get("/readings", response_model=ReadingPage)
def get_readings(
    request: Request,
    caller: Viewer,
    feeder: str,
    start: From = None,
    to: To = None,
    site: str | None = None,
    after: Cursor = None,
    limit: Limit = 1000,
) -> Response:
    """Sites' readings by time and site, with corrections applied. Role: viewer."""
    return _page(request, caller, "site", (start, to), site, after, limit)


@router.get("/flows", response_model=FlowPage)
def get_flows(
    request: Request,
    caller: Viewer,
    feeder: str,
    start: From = None,
    to: To = None,
    line: str | None = None,
    after: Cursor = None,
    limit: Limit = 1000,
) -> Response:
    """Line meters' readings by time and line. Role: viewer."""
    return _page(request, caller, "flow", (start, to), line, after, limit)


@router.get("/voltages", response_model=VoltagePage)
def get_voltages(
    request: Request,
    caller: Viewer,
    feeder: str,
    start: From = None,
    to: To = None,
    bus: str | None = None,
    after: Cursor = None,
    limit: Limit = 1000,
) -> Response:
    """Voltage meters' readings by time and bus. Role: viewer."""
    return _page(request, caller, "voltage", (start, to), bus, after, limit)


def _read_options(request: Request) -> ReadOptions:
    query = request.query_params
    given: dict[str, Any] = {
        name: query.getlist(name) if _OPTIONS.get(name, {}).get("type") == "array" else value
        for name, value in query.items()
    }
    # Many clients declare UTF-8 whatever they send, and the reader recognises it anyway.
    charset = re.search(r'charset="?([\w.:-]+)', request.headers.get("content-type", "").lower())
    if charset and not charset[1].startswith("utf"):
        given.setdefault("encoding", charset[1])
    try:
        return ReadOptions(**given)
    except ValidationError as error:
        summary = f"the options ({', '.join(_OPTIONS)}) are not valid"
        raise InputError(summary, describe_faults(error.errors())) from None


def _page(
    request: Request,
    caller: Caller,
    kind: Kind,
    span: tuple[str | None, str | None],
    meter: str | None,
    after: str | None,
    limit: int,
) -> Response:
    operator, position = caller.operator, None
    start, end = parse_span(*span, operator.feeders.model(caller.feeder).timezone)
    if after:
        if not (parts := re.fullmatch(r"(\d{1,11})_(\d{1,9})_(.+)", after, re.DOTALL)):
            raise bad_cursor()
        position = Position(int(parts[1]), parts[3], int(parts[2]))
    rows, last = operator.readings.page(
        caller.feeder, kind, start=start, end=end, meter=meter or None, after=position, limit=limit
    )
    more = last and next_page(request, after=f"{last.time_s}_{last.interval_s}_{last.meter}")
    page = {_PARTS[kind]: rows, "next": more}
    return Response(json.dumps(page, separators=(",", ":")), media_type="application/json")
