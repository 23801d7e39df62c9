"""The HTTP API: who may call, what a request may hold, and the routes."""

from fastapi import FastAPI

from kernelvar._feeder import Feeder
from operator_service._api import problems
from operator_service._api.access import Authenticator, Viewer
from operator_service._api.agent_service import AgentService
from operator_service._api.direct_routes import DirectRoutes
from operator_service._api.ingest_pool import IngestPool
from operator_service._api.metrics import Metrics
from operator_service._api.request_middleware import RequestMiddleware
from operator_service._api.routes import admin, agents, designs, feeders, monitoring, readings
from operator_service._service import Operator
from shared._messages import TelemetryBatch

__all__ = ["BODY_MODELS", "PROBLEM_RESPONSE", "Viewer", "install"]

# Routes are tried in order, so the busiest come first.
_ROUTES = (agents, readings, designs, feeders, admin, monitoring)
# Those that routes read themselves, and FastAPI so does not see.
BODY_MODELS = (
    Feeder,
    readings.ReadingBatch,
    TelemetryBatch,
    admin.TokenRequest,
    designs.DesignRequest,
    designs.RollbackRequest,
    problems.Problem,
)
PROBLEM_RESPONSE = {
    "description": "Problem details (RFC 9457).",
    "content": {problems.MEDIA_TYPE: {"schema": {"$ref": "#/components/schemas/Problem"}}},
}


def install(app: FastAPI, operator: Operator) -> None:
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
    app.add_middleware(DirectRoutes, agents.router)
    app.add_middleware(RequestMiddleware, app.state.metrics)
