"""Watching the operator and its agents: health, alerts, metrics and stored telemetry."""

from fastapi import APIRouter, Request, Response
from fastapi.responses import PlainTextResponse
from pydantic import BaseModel

from operator_service._api.access import Viewer
from operator_service._api.metrics import CONTENT_TYPE, Metrics
from operator_service._api.queries import (
    Cursor,
    From,
    Limit,
    To,
    bad_cursor,
    next_page,
    parse_span,
)
from operator_service._monitoring import feeder_health, feeders_worst_first
from operator_service._records import Alert, SiteTelemetry
from operator_service._service import Operator
from shared._times import parse_time

router = APIRouter(tags=["monitoring"])


class Health(BaseModel):
    status: str = "ok"


class Alerts(BaseModel):
    alerts: list[Alert]


class TelemetryPage(BaseModel):
    telemetry: list[SiteTelemetry]
    next: str | None


@router.get("/healthz")
async def get_health() -> Health:
    """The process answers."""
    return Health()


@router.get("/readyz")
def get_readiness(request: Request) -> Health:
    """The database answers too."""
    operator: Operator = request.app.state.operator
    with operator.database.read() as connection:
        connection.exec_driver_sql("SELECT 1 FROM feeders LIMIT 1").all()
    return Health()


@router.get("/metrics", response_class=PlainTextResponse)
def get_metrics(request: Request, caller: Viewer) -> Response:
    """For Prometheus. Role: viewer."""
    metrics: Metrics = request.app.state.metrics
    return Response(metrics.render(), media_type=CONTENT_TYPE)


@router.get("/v1/alerts")
def list_alerts(caller: Viewer) -> Alerts:
    """Those of every feeder, the worst feeder's first. Role: viewer."""
    feeders = feeders_worst_first(caller.operator)
    return Alerts(alerts=[alert for feeder in feeders for alert in feeder.alerts])


@router.get("/v1/feeders/{feeder}/alerts")
def list_feeder_alerts(caller: Viewer, feeder: str) -> Alerts:
    """Worst first. None means that it is controlled and within the band. Role: viewer."""
    return Alerts(alerts=feeder_health(caller.operator, caller.feeder).alerts)


@router.get("/v1/feeders/{feeder}/telemetry")
def get_telemetry(
    request: Request,
    caller: Viewer,
    feeder: str,
    start: From = None,
    to: To = None,
    site: str | None = None,
    after: Cursor = None,
    limit: Limit = 1000,
) -> TelemetryPage:
    """Agents' ticks by time and site. Role: viewer."""
    operator, position = caller.operator, None
    span = parse_span(start, to, operator.feeders.model(caller.feeder).timezone)
    if after:
        text, _, last_site = after.partition("_")
        if not (last_site and text and (time := parse_time(text, "UTC", "after"))):
            raise bad_cursor()
        position = (time, last_site)
    found = operator.telemetry.between(
        caller.feeder, *span, site=site or None, after=position, limit=limit + 1
    )
    more = None
    if len(found) > limit:
        last = found[limit - 1]
        more = next_page(request, after=f"{last.time.isoformat()}_{last.site}")
    return TelemetryPage(telemetry=found[:limit], next=more)
