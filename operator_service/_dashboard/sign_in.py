"""Signing in, by token or by a link that works once, and signing out."""

import re
from typing import Annotated

from fastapi import APIRouter, Depends, Form, HTTPException, Query, Request, Response
from fastapi.responses import RedirectResponse
from pydantic import AwareDatetime, BaseModel, Field

from operator_service._api import Viewer
from operator_service._dashboard import sessions
from operator_service._dashboard.access import (
    TheOperator,
    check_token,
    cookie_name,
    from_own_page,
    genuine_form,
    session_visitor,
)
from operator_service._dashboard.rendering import link, page_router, sign_in_page
from operator_service._records import TokenRecord
from operator_service._service import Operator

api_router = APIRouter(tags=["dashboard"])
router = page_router(prefix="/dashboard")

_OWN_PATH = re.compile(r"/(?!/)[\w/.%?&=+~-]*", re.ASCII)


class SignInLink(BaseModel):
    url: str
    path: str = Field(description="For a browser that reaches the operator by another address.")
    expires_at: AwareDatetime


@api_router.post("/v1/sign-in-links", status_code=201)
def create_sign_in_link(
    request: Request,
    caller: Viewer,
    feeder: Annotated[str | None, Query(description="Open this feeder's page.")] = None,
) -> SignInLink:
    """A link that signs a browser in with the caller's token, once and within an hour."""
    code, expires_at = sessions.begin(caller.operator, "link", caller.token)
    path = link(request, "enter", code=code, feeder=feeder)
    url = f"{request.url.scheme}://{request.url.netloc}{path}"
    return SignInLink(url=url, path=path, expires_at=expires_at)


@router.get("/enter")
def enter(request: Request, operator: TheOperator, code: str = "", feeder: str = "") -> Response:
    destination = link(request, "feeder", feeder=feeder) if feeder else link(request)
    if token := sessions.end(operator, "link", code):
        return _signed_in(request, operator, token, destination)
    if session_visitor(request, operator):
        return RedirectResponse(destination, 303)
    message = "that link has been used or has expired: ask for another, or give a token"
    return sign_in_page(request, 401, message, destination)


@router.post("/sign-in", dependencies=[Depends(from_own_page)])
def sign_in(
    request: Request,
    operator: TheOperator,
    token: Annotated[str, Form()] = "",
    destination: Annotated[str, Form()] = "",
) -> Response:
    destination = destination if _OWN_PATH.fullmatch(destination) else link(request)
    try:
        record = check_token(operator, token)
    except HTTPException as refusal:
        return sign_in_page(request, refusal.status_code, refusal.detail, destination)
    return _signed_in(request, operator, record, destination)


@router.post("/sign-out", dependencies=[Depends(genuine_form)])
def sign_out(request: Request, operator: TheOperator) -> Response:
    sessions.end(operator, "session", request.cookies[cookie_name(request)])
    response = RedirectResponse(link(request), 303)
    response.delete_cookie(cookie_name(request), path=link(request))
    return response


def _signed_in(
    request: Request, operator: Operator, token: TokenRecord, destination: str
) -> Response:
    secret, _ = sessions.begin(operator, "session", token)
    response = RedirectResponse(destination, 303)
    response.set_cookie(
        cookie_name(request),
        secret,
        path=link(request),
        secure=request.url.scheme == "https",
        httponly=True,
        samesite="lax",
    )
    return response
