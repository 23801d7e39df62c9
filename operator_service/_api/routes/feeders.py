"""Feeder files, their state, and the stop switch."""

from fastapi import APIRouter, Request, Response
from pydantic import BaseModel
from starlette.concurrency import run_in_threadpool

from kernelvar._feeder import Feeder, decode_document
from operator_service._api import limits
from operator_service._api.access import Admin, Viewer
from operator_service._api.bodies import documented, read_body
from operator_service._api.queries import Cursor, ShortLimit, next_page
from operator_service._records import FeederStatus, InverterStatus

router = APIRouter(prefix="/v1/feeders", tags=["feeders"])


class FeederPage(BaseModel):
    feeders: list[FeederStatus]
    next: str | None


class Inverters(BaseModel):
    inverters: list[InverterStatus]


@router.get("")
def list_feeders(
    request: Request, caller: Viewer, after: Cursor = None, limit: ShortLimit = 100
) -> FeederPage:
    """The state of every feeder, by name. Role: viewer."""
    found = caller.operator.status.feeders(after=after, limit=limit + 1)
    more = next_page(request, after=found[limit - 1].feeder) if len(found) > limit else None
    return FeederPage(feeders=found[:limit], next=more)


@router.put(
    "/{feeder}",
    openapi_extra=documented(Feeder, "application/yaml"),
    responses={201: {"model": FeederStatus, "description": "The feeder is new."}},
)
async def put_feeder(
    request: Request, response: Response, caller: Admin, feeder: str
) -> FeederStatus:
    """Store a feeder file. A change starts a new design. Role: admin."""
    data, operator = await read_body(request, limits.FILE_BYTES), caller.operator

    def store() -> FeederStatus:
        document = decode_document(data, "the feeder file")
        if operator.put_feeder(feeder, document, actor=caller.token.actor) == "created":
            response.status_code = 201
        return operator.status.feeder(operator.feeders.get(feeder))

    return await run_in_threadpool(store)


@router.get("/{feeder}", response_model=Feeder)
def get_feeder(caller: Viewer, feeder: str) -> Response:
    """The feeder file, as JSON. Role: viewer."""
    document = caller.operator.feeders.document(caller.feeder.id, caller.feeder.revision)
    return Response(document, media_type="application/json")


@router.delete("/{feeder}", status_code=204)
def delete_feeder(caller: Admin, feeder: str) -> None:
    """Delete a stopped feeder with its readings and designs, and revoke its tokens. Role: admin."""
    caller.operator.delete_feeder(feeder, actor=caller.token.actor)


@router.get("/{feeder}/status")
def get_status(caller: Viewer, feeder: str) -> FeederStatus:
    """Its designs, newest reading and agents by mode. Role: viewer."""
    return caller.operator.status.feeder(caller.feeder)


@router.get("/{feeder}/inverters")
def list_inverters(caller: Viewer, feeder: str) -> Inverters:
    """Each inverter's mode and newest telemetry. Role: viewer."""
    return Inverters(inverters=caller.operator.status.inverters(caller.feeder))


@router.post("/{feeder}/stop")
def stop_feeder(caller: Admin, feeder: str) -> FeederStatus:
    """Send every agent to fallback at its next tick. Role: admin."""
    return caller.operator.stop(feeder, actor=caller.token.actor)


@router.post("/{feeder}/resume")
def resume_feeder(caller: Admin, feeder: str) -> FeederStatus:
    """End a stop. Role: admin."""
    return caller.operator.resume(feeder, actor=caller.token.actor)
