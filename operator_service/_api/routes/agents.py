"""What agents call. These routes leave the event loop as seldom as they can."""

from contextlib import suppress
from datetime import datetime

from fastapi import APIRouter, HTTPException, Request, Response
from pydantic import BaseModel
from starlette.concurrency import run_in_threadpool

from kernelvar._readings import InvalidReadingsError, Problem
from operator_service._api import held_requests, limits
from operator_service._api.access import Caller, Requires
from operator_service._api.agent_service import AgentService
from operator_service._api.bodies import documented, packed_json, parse_model, read_body
from operator_service._api.rule_format import FORMAT_PARAMETER, rule_format
from operator_service._store import MAX_FUTURE, Report, on_offer, without_agent
from operator_service._store.schema import MAX_ID
from shared._errors import InputError
from shared._lockstep import EPOCH
from shared._messages import RULE_FORMAT_HEADER, Signals, TelemetryBatch
from shared._rule import Rule

router = APIRouter(prefix="/v1/feeders/{feeder}/inverters/{site}", tags=["agents"])

_JSON = "application/json"
_SECONDS = {"hold_s": (0, 300, 0), "heartbeat_s": (0.5, 300, 24)}  # least, most and default

# FastAPI's injection of parameters would take a third of a request's time, so these routes
# admit the caller themselves, and tell the OpenAPI document what it would have seen.
_admit = Requires("agent")
_IN_PATH = [
    {"name": name, "in": "path", "required": True, "schema": {"type": "string"}}
    for name in ("feeder", "site")
]
_DECLARED = {"security": [{_admit.scheme_name: []}], "parameters": _IN_PATH}
_DECLARED_WITH_FORMAT = _DECLARED | {"parameters": [*_IN_PATH, FORMAT_PARAMETER]}
_IN_QUERY = [
    {
        "name": name,
        "in": "query",
        "schema": {"type": "number", "minimum": least, "maximum": most, "default": default},
    }
    for name, (least, most, default) in _SECONDS.items()
]


class TelemetryReceipt(BaseModel):
    stored: int


@router.post(
    "/link",
    response_class=Response,
    openapi_extra=_DECLARED
    | {"parameters": [*_IN_PATH, FORMAT_PARAMETER, *_IN_QUERY]}
    | documented(TelemetryBatch),
    responses={200: {"content": {held_requests.MEDIA_TYPE: {}}}},
)
async def post_link(request: Request) -> Response:
    """Store ticks, send the signals as an event, and stay open for news. Role: that agent.

    Blank lines are heartbeats. An event `stop` or `news` ends the answer early.
    """
    caller, site = await _admit(request), request.path_params["site"]
    agent_service: AgentService = request.app.state.agent_service
    newest = rule_format(request)
    hold_s, heartbeat_s = (_seconds(request, name) for name in _SECONDS)
    await _store_ticks(request, caller, site)
    signals = await agent_service.signals(caller.feeder, site, newest)
    first = signals.model_dump_json(exclude_defaults=True)
    who = caller.token.id, caller.feeder.id, site
    return held_requests.HeldResponse(
        agent_service.held_requests, caller.feeder, who, first, hold_s, heartbeat_s
    )


@router.get("/signals", response_model=Signals, openapi_extra=_DECLARED_WITH_FORMAT)
async def get_signals(request: Request) -> Response:
    """The rule's remote inputs now, its version, and the stop flag. Role: that agent."""
    caller, site = await _admit(request), request.path_params["site"]
    agent_service: AgentService = request.app.state.agent_service
    signals = await agent_service.signals(caller.feeder, site, rule_format(request))
    return packed_json(request, signals)


@router.post(
    "/telemetry",
    response_model=TelemetryReceipt,
    openapi_extra=_DECLARED | documented(TelemetryBatch),
)
async def post_telemetry(request: Request) -> Response:
    """Store ticks. One that is sent again is ignored. Role: that agent."""
    caller, site = await _admit(request), request.path_params["site"]
    stored = await _store_ticks(request, caller, site)
    return Response(b'{"stored":%d}' % stored, media_type=_JSON)


@router.get(
    "/rule",
    response_model=Rule,
    openapi_extra=_DECLARED_WITH_FORMAT,
    responses={304: {"description": "It has not changed."}},
)
async def get_rule(request: Request) -> Response:
    """The inverter's rule, with an ETag for `If-None-Match`. Role: that agent."""
    caller, site = await _admit(request), request.path_params["site"]
    agent_service: AgentService = request.app.state.agent_service
    state, now, newest = caller.feeder, caller.operator.clock.now(), rule_format(request)
    headers = {
        "ETag": f'"{state.version}-{state.revision}-{newest}"',
        "Cache-Control": "private, no-cache",
        "Vary": f"{RULE_FORMAT_HEADER}, Accept-Encoding",
    }
    held, needs = (
        request.headers.get("if-none-match", ""),
        await agent_service.needs(state, site, newest),
    )
    has_rule = needs.remote_inputs is not None and on_offer(state, now)
    if has_rule and (headers["ETag"] in held or held == "*"):
        return Response(status_code=304, headers=headers)

    def answer() -> Response:
        return packed_json(
            request, caller.operator.rules.offered(state, site, now, newest), headers
        )

    return await run_in_threadpool(answer)


def _seconds(request: Request, name: str) -> float:
    least, most, default = _SECONDS[name]
    with suppress(ValueError):
        if least <= (seconds := float(request.query_params.get(name, default))) <= most:
            return seconds
    raise InputError(f"{name}: must be a number of seconds from {least} to {most}")


async def _store_ticks(request: Request, caller: Caller, site: str) -> int:
    agent_service: AgentService = request.app.state.agent_service
    feeder = caller.feeder
    if not (await agent_service.needs(feeder, site)).has_agent:
        raise without_agent(feeder, site)
    data = await read_body(request, limits.TELEMETRY_BYTES)
    if data.count(b'"time"') > limits.TELEMETRY_ROWS:
        raise HTTPException(413, f"a batch may hold {limits.TELEMETRY_ROWS:,} ticks")
    batch = parse_model(data, TelemetryBatch)
    _check_ticks(batch, caller.operator.clock.now())
    if batch.telemetry:
        await agent_service.telemetry.submit(
            Report(feeder.id, feeder.revision, site, batch.telemetry)
        )
    return len(batch.telemetry)


def _check_ticks(batch: TelemetryBatch, now: datetime) -> None:
    """Ticks are stored together with other agents', so none may be one that the store refuses."""
    faults = []
    for row, tick in enumerate(batch.telemetry):
        found = {}
        if not EPOCH <= tick.time <= now + MAX_FUTURE:
            when = "before 1970" if tick.time < EPOCH else "more than an hour in the future"
            found["time"] = f"{tick.time.isoformat()} is {when}: check the agent's clock"
        if not 0 <= (tick.rule_version or 0) <= MAX_ID:
            found["rule_version"] = "is not a rule's version"
        if "\0" in (tick.reason or ""):
            found["reason"] = "holds a NUL character"
        faults += [Problem(text, row, field, part="telemetry") for field, text in found.items()]
    if faults:
        raise InvalidReadingsError("the telemetry is not valid", faults)
