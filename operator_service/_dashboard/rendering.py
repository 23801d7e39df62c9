"""Turning templates, and errors, into pages."""

import math
from collections.abc import Callable, Coroutine, Sequence
from dataclasses import dataclass
from functools import partial
from http import HTTPStatus
from typing import Any, Generic, TypeVar
from urllib.parse import urlencode

from fastapi import APIRouter, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import HTMLResponse
from fastapi.routing import APIRoute
from starlette.exceptions import HTTPException

from kernelvar._report import template_environment
from operator_service._dashboard import formats
from operator_service._errors import (
    ConflictError,
    DatabaseAwayError,
    NotFoundError,
    StopNotStoredError,
)
from shared._errors import InputError, KernelvarError

Row = TypeVar("Row")

_STATUSES = {NotFoundError: 404, ConflictError: 409, InputError: 422, DatabaseAwayError: 503}
_HEADERS = {
    # Plotly styles its elements inline. No script is inline, and nothing comes from elsewhere.
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self' 'unsafe-inline'; "
        "img-src 'self' data:; connect-src 'self'; form-action 'self'; base-uri 'none'; "
        "frame-ancestors 'none'"
    ),
    "Referrer-Policy": "same-origin",
}
_TEMPLATES = template_environment(__package__)
_TEMPLATES.filters |= {
    "ago": formats.ago,
    "duration": formats.duration,
    "local_time": formats.local_time,
    "sentence": formats.sentence,
}


def link(request: Request, page: str = "", /, **query: object) -> str:
    """The address of a page. Names go in the query, where any character is safe."""
    path = f"{request.scope.get('root_path', '')}/{f'dashboard/{page}' if page else ''}"
    given = {name: value for name, value in query.items() if value not in (None, "")}
    return f"{path}?{urlencode(given)}" if given else path


def _this_page(request: Request, /, **changes: object) -> str:
    query = {**request.query_params, "done": None, **changes}
    return link(request, request.url.path.partition("/dashboard/")[2], **query)


def render(request: Request, template: str, status: int = 200, /, **context: Any) -> Response:
    page = _TEMPLATES.get_template(template).render(
        link=partial(link, request),
        this_page=partial(_this_page, request),
        origin=str(request.base_url).rstrip("/"),
        visitor=getattr(request.state, "visitor", None),
        **{"simulated": False} | context,
    )
    return HTMLResponse(page.encode(errors="replace"), status)


def sign_in_page(request: Request, status: int, message: str, destination: str) -> Response:
    page = render(request, "sign_in.html", status, message=message, destination=destination)
    page.headers["WWW-Authenticate"] = "Bearer"
    return page


def _error_page(request: Request, error: Exception) -> Response:
    if isinstance(error, HTTPException):
        status, message = error.status_code, error.detail
    elif isinstance(error, RequestValidationError):
        faults = "; ".join(f"{fault['loc'][-1]}: {fault['msg']}" for fault in error.errors())
        status, message = 422, f"the address or form is not valid ({faults})"
    else:
        status = next((code for kind, code in _STATUSES.items() if isinstance(error, kind)), 500)
        # The cause names the database, and the visitor may not have signed in.
        is_private = status == 503 and not isinstance(error, StopNotStoredError)
        message = "the database cannot be used now: try again" if is_private else str(error)
    if status == 401:
        destination = _this_page(request) if request.method == "GET" else link(request)
        return sign_in_page(request, status, message, destination)
    return render(request, "error.html", status, title=HTTPStatus(status).phrase, message=message)


class _PageRoute(APIRoute):
    """Answers errors with a page, where the API would answer with problem details."""

    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        handle = super().get_route_handler()

        async def handle_page(request: Request) -> Response:
            try:
                response = await handle(request)
            except (HTTPException, RequestValidationError, KernelvarError) as error:
                response = _error_page(request, error)
            response.headers.update(_HEADERS)
            return response

        return handle_page


def page_router(**options: Any) -> APIRouter:
    return APIRouter(route_class=_PageRoute, **options)


@dataclass(frozen=True)
class Paged(Generic[Row]):
    """One page of a long list."""

    rows: Sequence[Row]
    number: int
    pages: int
    total: int


def paged(rows: Sequence[Row], number: int, size: int) -> Paged[Row]:
    pages = max(1, math.ceil(len(rows) / size))
    number = min(max(number, 1), pages)
    return Paged(rows[(number - 1) * size : number * size], number, pages, len(rows))
