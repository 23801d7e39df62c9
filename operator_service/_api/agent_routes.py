"""What agents call on every tick. These routes leave the event loop as seldom as they can."""

import logging
from datetime import datetime
from typing import NamedTuple

from fastapi import APIRouter, HTTPException, Request, Response
from pydantic import BaseModel
from starlette.concurrency import run_in_threadpool

from kernelvar._readings.problems import InvalidReadingsError, Problem
from operator_service._api import limits
from operator_service._api.access import Requires
from operator_service._api.batching import Batcher
from operator_service._api.bodies import documented, parse_model, read_body
from operator_service._api.rule_format import FORMAT_PARAMETER, rule_format
from operator_service._errors import DatabaseAwayError
from operator_service._logs import log
from operator_service._service import Operator
from operator_service._store.feeders import FeederState
from operator_service._store.readings import MAX_FUTURE
from operator_service._store.rules import on_offer, unknown_inverter
from operator_service._store.schema import EPOCH, MAX_ID
from operator_service._store.telemetry import Report
from shared._rule import Rule
from shared._wire import RULE_FORMAT_HEADER, Signal, Signals, TelemetryBatch

router = APIRouter(prefix="/v1/feeders/{feeder}/inverters/{site}", tags=["agents"])

_JSON = "application/json"
_GATHER_TELEMETRY_S = 0.024

# FastAPI's injection of parameters would take a third of a request's time, so these routes
# admit the caller themselves, and tell the OpenAPI document what it would have seen.
_admit = Requires("agent")
_IN_PATH = [
    {"name": name, "in": "path", "required": True, "schema": {"type": "string"}}
    for name in ("feeder", "site")
]
_DECLARED = {"security": [{_admit.scheme_name: []}], "parameters": _IN_PATH}
_DECLARED_WITH_FORMAT = _DECLARED | {"parameters": [*_IN_PATH, FORMAT_PARAMETER]}


class TelemetryReceipt(BaseModel):
    stored: int


class _Offer(NamedTuple):
    key: tuple[int, int | None]  # the feeder's revision and its rules' design
    inputs: dict[str, list[str] | None]  # by inverter; None without a rule


class AgentDesk:
    """What this process keeps at hand for agents."""

    def __init__(self, operator: Operator) -> None:
        self._operator = operator
        self._offers: dict[tuple[int, int], _Offer] = {}  # by feeder and rule format
        linger_s = 0 if operator.settings.clock else _GATHER_TELEMETRY_S
        self.telemetry = Batcher(operator.telemetry.add, linger_s)

    async def remote_inputs(
        self, feeder: FeederState, site: str, newest: int = 1
    ) -> list[str] | None:
        """Those of the inverter's rule in the last publication. None if it has no rule there."""
        offer, key = self._offers.get((feeder.id, newest)), (feeder.revision, feeder.rules_id)
        if offer is None or offer.key != key:
            inputs = await run_in_threadpool(self._operator.rules.remote_inputs, feeder, newest)
            offer = self._offers[feeder.id, newest] = _Offer(key, inputs)
        if site not in offer.inputs:
            raise unknown_inverter(feeder, site)
        return offer.inputs[site]

    async def signals(self, feeder: FeederState, now: datetime) -> dict[str, Signal]:
        cache = self._operator.signals
        if (known := cache.cached(feeder, now)) is not None:
            return known
        try:
            return await run_in_threadpool(cache.get, feeder, now)
        except DatabaseAwayError:
            if self._operator.stops.holds(feeder):
                return {}
            raise
        except Exception:
            # The stop flag and new rules travel in the same answer, and must get through.
            log(logging.ERROR, "cannot work out signals", exc_info=True, feeder=feeder.name)
            return {}


@router.get("/signals", response_model=Signals, openapi_extra=_DECLARED_WITH_FORMAT)
async def get_signals(request: Request) -> Response:
    """The rule's remote inputs now, its version, and the stop flag. Role: that agent."""
    caller, site = await _admit(request), request.path_params["site"]
    desk: AgentDesk = request.app.state.desk
    state, now = caller.feeder, caller.operator.clock.now()
    inputs = await desk.remote_inputs(state, site, rule_format(request))
    known = await desk.signals(state, now) if inputs else {}
    signals = Signals(
        time=now,
        stopped=caller.operator.stops.holds(state),
        rule_version=state.version if inputs is not None and on_offer(state, now) else None,
        signals={name: known[name] for name in inputs or () if name in known},
        expired=inputs is not None and not on_offer(state, now),
    )
    return Response(signals.model_dump_json(), media_type=_JSON)


@router.post(
    "/telemetry",
    response_model=TelemetryReceipt,
    openapi_extra=_DECLARED | documented(TelemetryBatch),
)
async def post_telemetry(request: Request) -> Response:
    """Store ticks. One that is sent again is ignored. Role: that agent."""
    caller, site = await _admit(request), request.path_params["site"]
    desk: AgentDesk = request.app.state.desk
    await desk.remote_inputs(caller.feeder, site)
    data = await read_body(request, limits.TELEMETRY_BYTES)
    if data.count(b'"time"') > limits.TELEMETRY_ROWS:
        raise HTTPException(413, f"a batch may hold {limits.TELEMETRY_ROWS:,} ticks")
    batch = parse_model(data, TelemetryBatch)
    _check_ticks(batch, caller.operator.clock.now())
    feeder = caller.feeder
    await desk.telemetry.submit(Report(feeder.id, feeder.revision, site, batch.telemetry))
    return Response(b'{"stored":%d}' % len(batch.telemetry), media_type=_JSON)


@router.get(
    "/rule",
    response_model=Rule,
    openapi_extra=_DECLARED_WITH_FORMAT,
    responses={304: {"description": "It has not changed."}},
)
async def get_rule(request: Request) -> Response:
    """The inverter's rule, with an ETag for `If-None-Match`. Role: that agent."""
    caller, site = await _admit(request), request.path_params["site"]
    desk: AgentDesk = request.app.state.desk
    state, now, newest = caller.feeder, caller.operator.clock.now(), rule_format(request)
    headers = {
        "ETag": f'"{state.version}-{state.revision}-{newest}"',
        "Cache-Control": "private, no-cache",
        "Vary": RULE_FORMAT_HEADER,
    }
    held = request.headers.get("if-none-match", "")
    has_rule = await desk.remote_inputs(state, site, newest) is not None and on_offer(state, now)
    if has_rule and (headers["ETag"] in held or held == "*"):
        return Response(status_code=304, headers=headers)
    rule = await run_in_threadpool(caller.operator.rules.offered, state, site, now, newest)
    return Response(rule.model_dump_json(), headers=headers, media_type=_JSON)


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
