"""Tokens and the audit log."""

from fastapi import APIRouter, Request
from pydantic import BaseModel, ConfigDict, Field
from starlette.concurrency import run_in_threadpool

from operator_service._api.access import Admin
from operator_service._api.bodies import documented, read_model
from operator_service._api.queries import Id, IdCursor, Limit, ShortLimit, next_page
from operator_service._records import AuditEntry, IssuedToken, Role, TokenRecord

router = APIRouter(prefix="/v1", tags=["admin"])


class TokenRequest(BaseModel):
    model_config = ConfigDict(extra="forbid")

    role: Role
    feeder: str | None = Field(default=None, description="For a meter or an agent.")
    site: str | None = Field(default=None, description="For an agent, or to narrow a meter.")
    name: str = Field(default="", description="Who or what it is for.")


class TokenPage(BaseModel):
    tokens: list[TokenRecord]
    next: str | None


class AuditPage(BaseModel):
    audit: list[AuditEntry]
    next: str | None


@router.post("/tokens", status_code=201, openapi_extra=documented(TokenRequest))
async def issue_token(request: Request, caller: Admin) -> IssuedToken:
    """Make a token. Its secret is in this answer only. Role: admin."""
    scope = dict(await read_model(request, TokenRequest))
    return await run_in_threadpool(caller.operator.tokens.issue, **scope, actor=caller.token.actor)


@router.get("/tokens")
def list_tokens(
    request: Request,
    caller: Admin,
    feeder: str | None = None,
    after: IdCursor = None,
    limit: Limit = 1000,
) -> TokenPage:
    """Tokens without their secrets, revoked ones included. Role: admin."""
    found = caller.operator.tokens.all(feeder, after=after or 0, limit=limit + 1)
    more = next_page(request, after=found[limit - 1].id) if len(found) > limit else None
    return TokenPage(tokens=found[:limit], next=more)


@router.delete("/tokens/{id}")
def revoke_token(caller: Admin, id: Id) -> TokenRecord:
    """Revoke a token, from its next request on. Role: admin."""
    return caller.operator.tokens.revoke(id, actor=caller.token.actor)


@router.get("/audit")
def list_audit(
    request: Request,
    caller: Admin,
    feeder: str | None = None,
    before: IdCursor = None,
    limit: ShortLimit = 100,
) -> AuditPage:
    """Admins' actions, newest first. Role: admin."""
    found = caller.operator.audit.entries(feeder, before=before, limit=limit + 1)
    more = next_page(request, before=found[limit - 1].id) if len(found) > limit else None
    return AuditPage(audit=found[:limit], next=more)
