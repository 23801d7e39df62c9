"""Who is asking for a page, and whether they may."""

import hmac
from dataclasses import dataclass
from typing import Annotated
from urllib.parse import urlsplit

from fastapi import Depends, Form, HTTPException, Request

from operator_service._dashboard import sessions
from operator_service._records import TokenRecord
from operator_service._service import Operator


@dataclass(frozen=True)
class Visitor:
    token: TokenRecord
    csrf_token: str | None  # None for a bearer token, which can look but has no forms

    @property
    def may_act(self) -> bool:
        return self.token.role == "admin" and self.csrf_token is not None


async def _operator(request: Request) -> Operator:
    operator: Operator = request.app.state.operator
    return operator


TheOperator = Annotated[Operator, Depends(_operator)]


def cookie_name(request: Request) -> str:
    """Browsers share cookies between ports, and two operators on a host must not trade them."""
    return f"kernelvar_session_{request.url.port or 0}"


def check_token(operator: Operator, secret: str) -> TokenRecord:
    token = operator.tokens.authenticate(secret.strip())
    if token is None:
        message = "that token is unknown or has been revoked"
        raise HTTPException(401, message, {"WWW-Authenticate": "Bearer"})
    if token.role not in ("admin", "viewer"):
        message = f"{token.role} tokens cannot open the dashboard: use a viewer or admin token"
        raise HTTPException(403, message)
    return token


def session_visitor(request: Request, operator: Operator) -> Visitor | None:
    secret = request.cookies.get(cookie_name(request))
    if secret and (token := sessions.resume(operator, secret)):
        return Visitor(token, sessions.csrf_token(secret))
    return None


def _viewer(request: Request, operator: TheOperator) -> Visitor:
    scheme, _, secret = request.headers.get("Authorization", "").partition(" ")
    visitor = session_visitor(request, operator)
    if visitor is None and scheme.lower() == "bearer":
        visitor = Visitor(check_token(operator, secret), None)
    if visitor is None:
        raise HTTPException(401, "")
    request.state.visitor = visitor
    return visitor


Viewer = Annotated[Visitor, Depends(_viewer)]


async def _admin(visitor: Viewer) -> Visitor:
    if not visitor.may_act:
        raise HTTPException(403, "only an admin who has signed in can do this")
    return visitor


Admin = Annotated[Visitor, Depends(_admin)]


async def from_own_page(request: Request) -> None:
    """Refuse a form that the browser says another site sent."""
    site, origin = request.headers.get("Sec-Fetch-Site"), request.headers.get("Origin")
    if site is not None:
        own = site in ("same-origin", "none")
    else:  # over plain HTTP, browsers send only the origin
        hosts = (request.headers.get("Host"), request.headers.get("X-Forwarded-Host"))
        own = origin is None or urlsplit(origin).netloc in hosts
    if not own:
        raise HTTPException(403, "that form was sent from another site, so nothing was done")


async def genuine_form(
    request: Request, visitor: Viewer, csrf_token: Annotated[str, Form()] = ""
) -> None:
    await from_own_page(request)
    expected = (visitor.csrf_token or "").encode()
    if not (expected and hmac.compare_digest(expected, csrf_token.encode(errors="replace"))):
        raise HTTPException(403, "that form is out of date, so nothing was done: load it again")
