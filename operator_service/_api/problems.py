"""Every error as RFC 9457 problem details."""

import json
import logging
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from http import HTTPStatus
from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from pydantic import BaseModel, Field
from starlette.exceptions import HTTPException

from kernelvar._readings import InvalidReadingsError, ReadingsTooLargeError
from operator_service._errors import (
    ConflictError,
    DatabaseAwayError,
    NotFoundError,
    SchemaError,
    StopNotStoredError,
)
from operator_service._logs import log
from shared._errors import InputError

MEDIA_TYPE = "application/problem+json"
RETRY_LATER = {"Retry-After": "5"}
_FAULTS_LISTED = 200
ANSWERED_ERRORS = (
    HTTPException,
    RequestValidationError,
    InputError,
    NotFoundError,
    ConflictError,
    DatabaseAwayError,
    SchemaError,
)


class Fault(BaseModel):
    message: str
    row: int | None = Field(default=None, description="A file's line, or an index from 0.")
    part: str | None = Field(default=None, description="The JSON list that `row` indexes.")
    field: str | None = None
    site: str | None = None


class Problem(BaseModel):
    type: str = "about:blank"
    title: str
    status: int
    detail: str
    problems: list[str] = Field(default=[], description="Every fault found, in words.")
    errors: list[Fault] = Field(default=[], description="The same, with row and field apart.")


def problem(
    status: int, detail: str, headers: Mapping[str, str] | None = None, **lists: Sequence[object]
) -> Response:
    title = HTTPStatus(status).phrase
    document = {"type": "about:blank", "title": title, "status": status, "detail": detail}
    document |= {name: list(items[:_FAULTS_LISTED]) for name, items in lists.items() if items}
    return Response(json.dumps(document), status, headers, MEDIA_TYPE)


def describe_faults(faults: Sequence[Mapping[str, Any]]) -> list[str]:
    """Pydantic's faults in words. What was sent is not echoed: it may hold a secret."""
    described = []
    for fault in faults[:_FAULTS_LISTED]:
        place = [f"row {step}" if isinstance(step, int) else step[:60] for step in fault["loc"]]
        message = fault["msg"].removeprefix("Value error, ")
        described.append(f"{', '.join(place)}: {message}" if place else message)
    return described


def _invalid(error: InputError) -> Response:
    status = 413 if isinstance(error, ReadingsTooLargeError) else 422
    detail = f"{error.summary}: {error.problems[0]}" if error.problems else error.summary
    if len(error.problems) > 1:
        detail += f" (and {len(error.problems) - 1} more)"
    faults = error.details[:_FAULTS_LISTED] if isinstance(error, InvalidReadingsError) else ()
    errors = [{k: v for k, v in asdict(fault).items() if v is not None} for fault in faults]
    return problem(status, detail, problems=error.problems, errors=errors)


async def answer_error(request: Request, error: Exception) -> Response:
    if isinstance(error, HTTPException):
        return problem(error.status_code, error.detail, error.headers)
    if isinstance(error, RequestValidationError):
        return _invalid(InputError("the request is not valid", describe_faults(error.errors())))
    if isinstance(error, InputError):
        return _invalid(error)
    if isinstance(error, NotFoundError | ConflictError):
        return problem(404 if isinstance(error, NotFoundError) else 409, str(error))
    if isinstance(error, StopNotStoredError):
        return problem(503, str(error), RETRY_LATER)
    # The cause names the database's host and user, which callers have no need to know.
    log(logging.WARNING, "database away", cause=str(error))
    detail = "the database cannot be used now: send the request again later"
    if request.method == "POST" and request.scope["path"].endswith("/stop"):
        detail = f"the stop is not confirmed, and agents keep their rules; {detail}"
    return problem(503, detail, RETRY_LATER)


def answer_errors(app: FastAPI) -> None:
    for kind in ANSWERED_ERRORS:
        app.add_exception_handler(kind, answer_error)
