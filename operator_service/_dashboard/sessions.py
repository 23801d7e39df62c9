"""Browser sessions and one-time links. They are in the database, so every process knows them.

Each stands for a token and ends when that is revoked. Only hashes are kept.
"""

import hmac
import secrets
from datetime import datetime, timedelta
from typing import Literal

import sqlalchemy as sa

from operator_service._records import TokenRecord
from operator_service._service import Operator
from operator_service._store import digest_of
from operator_service._store.schema import sign_ins
from shared._clock import SystemClock

Kind = Literal["link", "session"]

LIFETIMES: dict[Kind, timedelta] = {"link": timedelta(hours=1), "session": timedelta(hours=12)}
_RENEW_AFTER = timedelta(minutes=10)
_CLOCK = SystemClock()  # people keep real time, however fast a lab's clock runs


def begin(operator: Operator, kind: Kind, token: TokenRecord) -> tuple[str, datetime]:
    """A new secret, and when it expires."""
    secret, now = secrets.token_urlsafe(32), _CLOCK.now()
    expires_at = now + LIFETIMES[kind]
    row = {
        "digest": digest_of(secret),
        "kind": kind,
        "token_id": token.id,
        "expires_at": expires_at,
    }
    with operator.database.write() as connection:
        connection.execute(sign_ins.delete().where(sign_ins.c.expires_at <= now))
        connection.execute(sign_ins.insert().values(row))
    return secret, expires_at


def resume(operator: Operator, secret: str) -> TokenRecord | None:
    """The session's token. Use renews a session, so a screen on a wall stays signed in."""
    live = _live("session", secret)
    with operator.database.read() as connection:
        row = connection.execute(sign_ins.select().where(live)).first()
    if row is None:
        return None
    expires_at = _CLOCK.now() + LIFETIMES["session"]
    if expires_at - row.expires_at > _RENEW_AFTER:
        with operator.database.write() as connection:
            connection.execute(sign_ins.update().where(live).values(expires_at=expires_at))
    return _in_force(operator, row.token_id)


def end(operator: Operator, kind: Kind, secret: str) -> TokenRecord | None:
    """Use up a secret. Of several callers, only one gets its token."""
    delete = sign_ins.delete().where(_live(kind, secret)).returning(sign_ins.c.token_id)
    with operator.database.write() as connection:
        token_id = connection.scalar(delete)
    return None if token_id is None else _in_force(operator, token_id)


def csrf_token(secret: str) -> str:
    """What a form must carry. Only a page that was served to this session can know it."""
    return hmac.new(secret.encode(errors="replace"), b"csrf", "sha256").hexdigest()


def _live(kind: Kind, secret: str) -> sa.ColumnElement[bool]:
    return sa.and_(
        sign_ins.c.digest == digest_of(secret),
        sign_ins.c.kind == kind,
        sign_ins.c.expires_at > _CLOCK.now(),
    )


def _in_force(operator: Operator, token_id: int) -> TokenRecord | None:
    token = operator.tokens.get(token_id)
    return token if token.revoked_at is None else None
