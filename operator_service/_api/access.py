"""Who is calling, and whether their token reaches this route, feeder and site."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated

from fastapi import Depends, HTTPException, Request
from fastapi.security import HTTPBearer

from operator_service._api.batching import Batcher
from operator_service._api.limits import RateLimiter
from operator_service._records import Role, TokenRecord
from operator_service._service import Operator
from operator_service._store import FeederState, find_feeders, find_tokens, unknown_feeder

_GATHER_S = 0.012
_CHALLENGE = {"WWW-Authenticate": "Bearer"}

_Found = tuple[dict[str, TokenRecord], dict[str, FeederState]]


@dataclass(frozen=True)
class Caller:
    """A request that has been let in."""

    operator: Operator
    token: TokenRecord
    _feeder_name: str
    _feeder: FeederState | None

    @property
    def feeder(self) -> FeederState:
        """The route's feeder, as it was just after the request arrived."""
        if self._feeder is None:
            raise unknown_feeder(self._feeder_name)
        return self._feeder


class Authenticator:
    """Looks every token up afresh, so a revocation or a stop holds at once in every process."""

    def __init__(self, operator: Operator) -> None:
        self._operator = operator
        self._lookups = Batcher(self._look_up, 0 if operator.settings.clock else _GATHER_S)
        self._rate = RateLimiter(operator.settings.rate_limit_per_s)

    async def admit(self, request: Request, roles: Sequence[Role]) -> Caller:
        scheme, _, secret = request.headers.get("authorization", "").partition(" ")
        if scheme.lower() != "bearer" or not (secret := secret.strip()):
            raise HTTPException(401, "send a token as `Authorization: Bearer TOKEN`", _CHALLENGE)
        name, site = request.path_params.get("feeder", ""), request.path_params.get("site")
        tokens, feeders = await self._lookups.submit((secret, name))
        token = tokens.get(secret)
        if token is None:
            raise HTTPException(401, "the token is unknown or has been revoked", _CHALLENGE)
        request.state.token_id = token.id
        if wait_s := self._rate.wait_s(token.id):
            limit = self._operator.settings.rate_limit_per_s
            detail = f"a token may make {limit:g} requests a second"
            raise HTTPException(429, detail, {"Retry-After": str(math.ceil(wait_s))})
        if token.role not in roles:
            needed = " or ".join(roles)
            raise HTTPException(403, f"this needs the role {needed}, not {token.role}")
        if token.feeder not in (None, name):
            raise HTTPException(403, f"the token is for feeder {token.feeder!r} only")
        if site is not None and token.site not in (None, site):
            raise HTTPException(403, f"the token is for site {token.site!r} only")
        return Caller(self._operator, token, name, feeders.get(name))

    def _look_up(self, asked: Sequence[tuple[str, str]]) -> _Found:
        with self._operator.database.read() as connection:
            tokens = find_tokens(connection, {secret for secret, _ in asked})
            return tokens, find_feeders(connection, {name for _, name in asked})


class Requires(HTTPBearer):
    """Admits admins and these roles."""

    def __init__(self, *roles: Role) -> None:
        super().__init__(scheme_name="token")
        self._roles: tuple[Role, ...] = (*roles, "admin")

    async def __call__(self, request: Request) -> Caller:  # type: ignore[override]
        authenticator: Authenticator = request.app.state.authenticator
        return await authenticator.admit(request, self._roles)


Admin = Annotated[Caller, Depends(Requires())]
Viewer = Annotated[Caller, Depends(Requires("viewer"))]
Meter = Annotated[Caller, Depends(Requires("meter", "agent"))]
