"""Bearer tokens, kept as hashes."""

import hashlib
import secrets
from collections.abc import Collection
from typing import Any

import sqlalchemy as sa

from operator_service._errors import NotFoundError
from operator_service._records import IssuedToken, Role, TokenRecord
from operator_service._store.audit import record_action
from operator_service._store.database import Database
from operator_service._store.feeders import MAX_NAME_LENGTH, FeederStore
from operator_service._store.lookups import Lookup
from operator_service._store.schema import tokens
from shared._clock import Clock
from shared._errors import InputError

_START_LOCK = 0x6B76746B
_STARTUP = "startup"
_ACTIVE = tokens.c.revoked_at.is_(None)
_FIELDS = tuple(TokenRecord.model_fields)
_COLUMNS = [tokens.c[name] for name in _FIELDS]
_BY_DIGESTS = Lookup(sa.select(tokens.c.digest, *_COLUMNS).where(_ACTIVE), tokens.c.digest)


def digest_of(secret: str) -> str:
    # Issued tokens hold 256 random bits, so a slow hash would add nothing.
    return hashlib.sha256(secret.encode(errors="replace")).hexdigest()


def _new_secret() -> str:
    return f"kv_{secrets.token_urlsafe(32)}"


class TokenStore:
    def __init__(self, database: Database, clock: Clock, feeders: FeederStore) -> None:
        self._database = database
        self._clock = clock
        self._feeders = feeders

    def authenticate(self, secret: str) -> TokenRecord | None:
        """The token, unless it is unknown or revoked."""
        with self._database.read() as connection:
            return find_tokens(connection, [secret]).get(secret)

    def get(self, token_id: int) -> TokenRecord:
        with self._database.read() as connection:
            row = connection.execute(sa.select(*_COLUMNS).where(tokens.c.id == token_id)).first()
        if row is None:
            raise NotFoundError(f"there is no token {token_id}")
        return TokenRecord(**row._mapping)

    def all(
        self, feeder: str | None = None, *, after: int = 0, limit: int | None = None
    ) -> list[TokenRecord]:
        query = sa.select(*_COLUMNS).where(tokens.c.id > after).order_by(tokens.c.id).limit(limit)
        if feeder is not None:
            query = query.where(tokens.c.feeder == feeder)
        with self._database.read() as connection:
            return [TokenRecord(**row) for row in connection.execute(query).mappings()]

    def issue(
        self,
        role: Role,
        feeder: str | None = None,
        site: str | None = None,
        name: str = "",
        *,
        actor: str,
    ) -> IssuedToken:
        if len(name) > MAX_NAME_LENGTH or not name.isprintable():
            raise InputError(f"name: must be at most {MAX_NAME_LENGTH} printable characters")
        self._check_scope(role, feeder, site)
        secret = _new_secret()
        with self._database.write() as connection:
            token = self._add(
                connection, secret, actor, role=role, feeder=feeder, site=site, name=name
            )
        return IssuedToken(**dict(token), token=secret)

    def revoke(self, token_id: int, *, actor: str) -> TokenRecord:
        with self._database.write() as connection:
            self._revoke(connection, tokens.c.id == token_id, actor)
        return self.get(token_id)

    def revoke_for_feeder(self, connection: sa.Connection, name: str, actor: str) -> None:
        self._revoke(connection, tokens.c.feeder == name, actor)

    def ensure_admin(self, configured: str | None) -> str | None:
        """Put the settings' token in force, or make a token and return it if no admin has one."""
        with self._database.write() as connection:
            if self._database.is_postgres:
                connection.execute(sa.select(sa.func.pg_advisory_xact_lock(_START_LOCK)))
            if configured is None:
                if connection.scalar(sa.exists().where(tokens.c.role == "admin", _ACTIVE).select()):
                    return None
                secret = _new_secret()
                self._add(connection, secret, _STARTUP, role="admin", name="first admin")
                return secret
            # A known token keeps its state, so a restart does not undo a revocation.
            is_known = sa.exists().where(tokens.c.digest == digest_of(configured)).select()
            if not connection.scalar(is_known):
                self._revoke(connection, tokens.c.from_settings, _STARTUP)
                name = "KERNELVAR_ADMIN_TOKEN"
                self._add(
                    connection, configured, _STARTUP, role="admin", name=name, from_settings=True
                )
        return None

    def _check_scope(self, role: Role, feeder: str | None, site: str | None) -> None:
        if role in ("admin", "viewer"):
            if feeder is not None or site is not None:
                raise InputError(f"{role} tokens cover every feeder: give no feeder and no site")
            return
        if feeder is None or (role == "agent" and site is None):
            needs = "a feeder and a site" if role == "agent" else "a feeder"
            raise InputError(f"{role} tokens need {needs}")
        model = self._feeders.model(self._feeders.get(feeder))
        if site is not None and all(known.id != site for known in model.sites):
            raise NotFoundError(f"feeder {feeder!r} has no site {site!r}")
        if role == "agent" and site not in model.inverters:
            raise NotFoundError(f"site {site!r} of feeder {feeder!r} has no inverter")
        if role == "agent" and site not in model.agents:
            raise InputError(
                f"the inverter at site {site!r} has `agent: false` in the file of feeder "
                f"{feeder!r}: remove that to give it an agent"
            )

    def _add(self, connection: sa.Connection, secret: str, actor: str, **row: Any) -> TokenRecord:
        now = self._clock.now()
        insert = tokens.insert().values(digest=digest_of(secret), created_at=now, **row)
        token = TokenRecord(**connection.execute(insert.returning(*_COLUMNS)).mappings().one())
        detail = {"id": token.id, "role": token.role, "site": token.site, "name": token.name}
        record_action(connection, now, actor, "issue-token", token.feeder, **detail)
        return token

    def _revoke(self, connection: sa.Connection, which: sa.ColumnElement[bool], actor: str) -> None:
        now = self._clock.now()
        update = tokens.update().where(which, _ACTIVE).values(revoked_at=now)
        for token in connection.execute(update.returning(tokens.c.id, tokens.c.feeder)).all():
            record_action(connection, now, actor, "revoke-token", token.feeder, id=token.id)


def find_tokens(connection: sa.Connection, presented: Collection[str]) -> dict[str, TokenRecord]:
    """Those of the secrets that are tokens in force."""
    by_digest = {digest_of(secret): secret for secret in presented}
    rows = _BY_DIGESTS.rows(connection, [(digest,) for digest in by_digest])
    return {
        by_digest[digest]: TokenRecord(**dict(zip(_FIELDS, values, strict=True)))
        for digest, *values in rows
    }
