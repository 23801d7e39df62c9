"""The application and its OpenAPI document."""

from functools import cache, partial
from importlib.metadata import version
from typing import Any

from fastapi import FastAPI
from fastapi.openapi.utils import get_openapi
from fastapi_offline import FastAPIOffline
from pydantic.json_schema import models_json_schema

from kernelvar._feeder import Feeder
from operator_service import _dashboard
from operator_service._api import problems
from operator_service._api.access import Authenticator
from operator_service._api.agent_service import AgentService
from operator_service._api.direct_routes import DirectRoutes
from operator_service._api.ingest_pool import IngestPool
from operator_service._api.metrics import Metrics
from operator_service._api.request_middleware import RequestMiddleware
from operator_service._api.routes import admin, agents, designs, feeders, monitoring, readings
from operator_service._service import Operator
from shared._messages import TelemetryBatch

# Routes are tried in order, so the busiest come first.
_ROUTES = (agents, readings, designs, feeders, admin, monitoring)
_BODIES = (
    Feeder,
    readings.ReadingBatch,
    TelemetryBatch,
    admin.TokenRequest,
    designs.DesignRequest,
    designs.RollbackRequest,
    problems.Problem,
)
_PROBLEM = {
    "description": "Problem details (RFC 9457).",
    "content": {problems.MEDIA_TYPE: {"schema": {"$ref": "#/components/schemas/Problem"}}},
}


def create_app(operator: Operator) -> FastAPI:
    app: FastAPI = FastAPIOffline(  # /docs loads nothing from the internet
        title="Kernelvar operator",
        version=version("kernelvar"),
        redoc_url=None,
        responses={"4XX": _PROBLEM, 503: _PROBLEM},
        generate_unique_id_function=lambda route: route.name,
    )
    app.state.operator = operator
    app.state.authenticator = Authenticator(operator)
    app.state.agent_service = AgentService(operator)
    app.state.ingest_pool = IngestPool()
    app.state.metrics = Metrics(operator)
    for module in _ROUTES:
        app.include_router(module.router)
    app.head("/healthz", include_in_schema=False)(monitoring.get_health)
    app.head("/readyz", include_in_schema=False)(monitoring.get_readiness)
    problems.answer_errors(app)
    _dashboard.install(app, operator)
    app.add_middleware(DirectRoutes, agents.router)
    app.add_middleware(RequestMiddleware, app.state.metrics)
    app.openapi = cache(partial(_document, app))  # type: ignore[method-assign]
    return app


def _document(app: FastAPI) -> dict[str, Any]:
    """FastAPI's own, with the schemas of the bodies that routes read themselves."""
    document = get_openapi(
        title=app.title, version=app.version, routes=app.routes, separate_input_output_schemas=False
    )
    _, bodies = models_json_schema(
        [(model, "validation") for model in _BODIES], ref_template="#/components/schemas/{model}"
    )
    document["components"]["schemas"] |= bodies["$defs"]
    return document
