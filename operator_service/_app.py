"""The application and its OpenAPI document."""

from functools import cache, partial
from importlib.metadata import version
from typing import Any

from fastapi import FastAPI
from fastapi.openapi.utils import get_openapi
from fastapi_offline import FastAPIOffline
from pydantic.json_schema import models_json_schema

from operator_service import _api, _dashboard
from operator_service._service import Operator


def create_app(operator: Operator) -> FastAPI:
    app: FastAPI = FastAPIOffline(  # /docs loads nothing from the internet
        title="Kernelvar operator",
        version=version("kernelvar"),
        redoc_url=None,
        responses={"4XX": _api.PROBLEM_RESPONSE, 503: _api.PROBLEM_RESPONSE},
        generate_unique_id_function=lambda route: route.name,
    )
    _api.install(app, operator)
    _dashboard.install(app)
    app.openapi = cache(partial(_document, app))  # type: ignore[method-assign]
    return app


def _document(app: FastAPI) -> dict[str, Any]:
    """FastAPI's own, with the schemas of the bodies that routes read themselves."""
    document = get_openapi(
        title=app.title, version=app.version, routes=app.routes, separate_input_output_schemas=False
    )
    _, bodies = models_json_schema(
        [(model, "validation") for model in _api.BODY_MODELS],
        ref_template="#/components/schemas/{model}",
    )
    document["components"]["schemas"] |= bodies["$defs"]
    return document
