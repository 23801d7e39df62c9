"""As much of each feeder's state as its agents must hear of at once."""

from typing import NamedTuple

import sqlalchemy as sa

from operator_service._store.database import Database
from operator_service._store.feeders import FeederState
from operator_service._store.schema import IS_STOPPED, feeders

_OFFERS = sa.select(feeders.c.id, feeders.c.revision, feeders.c.version, IS_STOPPED)


class Offer(NamedTuple):
    revision: int
    version: int | None
    stopped: bool


def offer_of(feeder: FeederState) -> Offer:
    return Offer(feeder.revision, feeder.version, feeder.stopped)


def read_offers(database: Database) -> dict[int, Offer]:
    """By feeder id."""
    with database.read() as connection:
        return {row[0]: Offer(*row[1:]) for row in connection.execute(_OFFERS).all()}
