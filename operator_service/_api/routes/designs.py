"""Designs: asking for one, their history, and going back to an earlier one."""

import asyncio
import time
from typing import Annotated
from urllib.parse import quote

from fastapi import APIRouter, Query, Request, Response
from pydantic import BaseModel, ConfigDict, Field
from starlette.concurrency import run_in_threadpool

from operator_service._api.access import Admin, Viewer
from operator_service._api.bodies import documented, read_model
from operator_service._api.queries import Id, IdCursor, ShortLimit, next_page
from operator_service._api.rule_format import FORMAT_PARAMETER, rule_format
from operator_service._records import DesignRecord
from operator_service._store import in_format
from operator_service._store.schema import MAX_ID
from shared._rule import Rule

router = APIRouter(prefix="/v1/feeders/{feeder}", tags=["designs"])

_POLL_S = 0.1
_AT = "Use the readings before this ISO 8601 time, or `latest` for up to the newest. Default: now."


class DesignRequest(BaseModel):
    model_config = ConfigDict(extra="forbid")

    at: str | None = Field(default=None, description=_AT)


class RollbackRequest(BaseModel):
    model_config = ConfigDict(extra="forbid")

    design: int = Field(ge=1, le=MAX_ID, strict=True, description="The id of a published design.")


class DesignPage(BaseModel):
    designs: list[DesignRecord]
    next: str | None


class DesignRules(BaseModel):
    rules: dict[str, Rule]


@router.post(
    "/designs",
    status_code=201,
    openapi_extra=documented(DesignRequest, required=False),
    response_description="It has finished: `status` says how.",
    responses={202: {"model": DesignRecord, "description": "It goes on: follow `Location`."}},
)
async def design_now(
    request: Request,
    response: Response,
    caller: Admin,
    feeder: str,
    at: Annotated[str | None, Query(description=_AT)] = None,
    wait_s: Annotated[float, Query(ge=0, le=600, description="How long to wait for it.")] = 60,
) -> DesignRecord:
    """Design the feeder's rules now, and publish them if they pass the checks. Role: admin."""
    at = (await read_model(request, DesignRequest)).at or at
    operator = caller.operator
    record = await run_in_threadpool(operator.design_now, feeder, at, actor=caller.token.actor)
    give_up_at = time.monotonic() + wait_s
    while not (
        record.finished or time.monotonic() >= give_up_at or await request.is_disconnected()
    ):
        await asyncio.sleep(_POLL_S)
        record = await run_in_threadpool(operator.designs.get, caller.feeder, record.id)
    response.status_code = 201 if record.finished else 202
    response.headers["Location"] = f"/v1/feeders/{quote(feeder, safe='')}/designs/{record.id}"
    return record


@router.get("/designs")
def list_designs(
    request: Request, caller: Viewer, feeder: str, before: IdCursor = None, limit: ShortLimit = 100
) -> DesignPage:
    """Past designs and their outcome, newest first. Role: viewer."""
    found = caller.operator.designs.history(caller.feeder, before=before, limit=limit + 1)
    more = next_page(request, before=found[limit - 1].id) if len(found) > limit else None
    return DesignPage(designs=found[:limit], next=more)


@router.get("/designs/{design}")
def get_design(caller: Viewer, feeder: str, design: Id) -> DesignRecord:
    """One design and its outcome. Role: viewer."""
    return caller.operator.designs.get(caller.feeder, design)


@router.get("/designs/{design}/rules", openapi_extra={"parameters": [FORMAT_PARAMETER]})
def get_design_rules(request: Request, caller: Viewer, feeder: str, design: Id) -> DesignRules:
    """The rules that a design published, by site. Role: viewer."""
    record = caller.operator.designs.get(caller.feeder, design)
    stamp = record.model_dump(include={"feeder", "version", "valid_from", "valid_until"})
    made = caller.operator.rules.of_design(record.restores or record.id)
    newest = rule_format(request)
    return DesignRules(
        rules={
            site: served.model_copy(update=stamp)
            for site, rule in made.items()
            if (served := in_format(rule, newest))
        }
    )


@router.post("/rollback", openapi_extra=documented(RollbackRequest))
async def roll_back(request: Request, caller: Admin, feeder: str) -> DesignRecord:
    """Publish an earlier design's rules again, until a design is asked for. Role: admin."""
    design = (await read_model(request, RollbackRequest)).design
    actor = caller.token.actor
    return await run_in_threadpool(caller.operator.roll_back, feeder, design, actor=actor)
