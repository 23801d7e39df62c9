"""Direct dispatch to the agents' routes, which take most of the requests."""

from fastapi import APIRouter, Request
from fastapi.routing import APIRoute
from starlette.types import ASGIApp, Receive, Scope, Send

from operator_service._api.problems import ANSWERED_ERRORS, answer_error


class DirectRoutes:
    """Calls routes that take only the request, without FastAPI's layers in between."""

    def __init__(self, app: ASGIApp, router: APIRouter) -> None:
        self._app = app
        self._routes = [route for route in router.routes if isinstance(route, APIRoute)]

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        for route in self._routes:
            if scope.get("method") in (route.methods or ()) and (
                match := route.path_regex.fullmatch(scope["path"])
            ):
                scope.update(route=route, path_params=match.groupdict())
                request = Request(scope, receive)
                try:
                    response = await route.endpoint(request)
                except ANSWERED_ERRORS as error:
                    response = await answer_error(request, error)
                await response(scope, receive, send)
                return
        await self._app(scope, receive, send)
