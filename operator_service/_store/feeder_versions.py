"""As much of each feeder's state as its agents must hear of at once."""

from typing import NamedTuple

import sqlalchemy as sa

from operator_service._store.database import Database
from operator_service._store.feeders import FeederState
from operator_service._store.schema import IS_STOPPED, feeders

_VERSIONS = sa.select(feeders.c.id, feeders.c.revision, feeders.c.version, IS_STOPPED)


class FeederVersion(NamedTuple):
    revision: int
    version: int | None
    stopped: bool


def version_of(feeder: FeederState) -> FeederVersion:
    return FeederVersion(feeder.revision, feeder.version, feeder.stopped)


def read_versions(database: Database) -> dict[int, FeederVersion]:
    """By feeder id."""
    with database.read() as connection:
        return {row[0]: FeederVersion(*row[1:]) for row in connection.execute(_VERSIONS).all()}
