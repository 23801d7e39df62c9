"""What happens around every request: headers, a log line, a metric, and the last catch."""

import asyncio
import logging
import time

from starlette.types import ASGIApp, Message, Receive, Scope, Send

from operator_service._api import limits
from operator_service._api.bodies import too_large
from operator_service._api.metrics import Metrics
from operator_service._api.problems import RETRY_LATER, problem
from operator_service._logs import log

_HEADERS = ((b"x-content-type-options", b"nosniff"), (b"cache-control", b"no-store"))


class RequestMiddleware:
    def __init__(self, app: ASGIApp, metrics: Metrics) -> None:
        self._app = app
        self._metrics = metrics

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await self._app(scope, receive, send)
            return
        started, status, answered = time.perf_counter(), 0, 0.0

        async def answer(message: Message) -> None:
            nonlocal status, answered
            if message["type"] == "http.response.start":
                answered = time.perf_counter()  # a held request goes on for minutes
                status, headers = message["status"], list(message.get("headers", ()))
                named = {name for name, _ in headers}
                message["headers"] = headers + [pair for pair in _HEADERS if pair[0] not in named]
            await send(message)

        app = self._app
        if "\0" in scope["path"] or b"%00" in scope["query_string"]:  # PostgreSQL has no such text
            app = problem(422, "the URL holds a NUL character")
        try:
            is_api = scope["path"].startswith("/v1/")
            await app(scope, receive if is_api else _small_bodies_only(receive), answer)
        except asyncio.CancelledError:  # the server is ending, and has waited long enough
            if status:
                raise
            detail = "the operator is shutting down: send the request again later"
            await problem(503, detail, RETRY_LATER)(scope, receive, answer)
        except Exception:
            log(logging.ERROR, "request crashed", exc_info=True)
            if status:
                raise
            await problem(500, "the operator failed: see its log")(scope, receive, answer)
        self._record(scope, status, (answered or time.perf_counter()) - started)

    def _record(self, scope: Scope, status: int, duration_s: float) -> None:
        """Only the route's pattern is kept, since a caller may put a secret into a URL."""
        pattern = getattr(scope.get("route"), "path_format", None)
        route = f"{scope['method']} {pattern}" if pattern and status != 405 else "other"
        self._metrics.observe(route, status, duration_s)
        log(
            logging.INFO if status >= 400 and status != 404 else logging.DEBUG,
            "request",
            route=route,
            status=status,
            duration_ms=round(1000 * duration_s, 1),
            token_id=scope.get("state", {}).get("token_id"),
            client=(scope.get("client") or [None])[0],
        )


def _small_bodies_only(receive: Receive) -> Receive:
    size = 0

    async def counted() -> Message:
        nonlocal size
        message = await receive()
        if (size := size + len(message.get("body", b""))) > limits.SMALL_BYTES:
            raise too_large(limits.SMALL_BYTES)
        return message

    return counted
