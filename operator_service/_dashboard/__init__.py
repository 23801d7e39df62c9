"""The operator's web pages: all feeders, one feeder, one inverter, and signing in."""

from fastapi import FastAPI

from operator_service._dashboard import actions, exports, pages, sign_in, static_files

__all__ = ["install"]


def install(app: FastAPI) -> None:
    """Serve `/`, everything under `/dashboard`, and the API's route for sign-in links."""
    app.include_router(sign_in.api_router)
    for module in (pages, exports, actions, sign_in, static_files):
        app.include_router(module.router, include_in_schema=False)
