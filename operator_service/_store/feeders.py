"""Feeders: every revision of their files, and the state that agents are served from."""

import json
import re
from collections.abc import Collection
from datetime import datetime
from functools import lru_cache
from typing import Any, NamedTuple

import sqlalchemy as sa

from kernelvar._feeder import Feeder, parse_feeder
from operator_service._errors import FeederDeletedError, NotFoundError
from operator_service._store.audit import record_action
from operator_service._store.database import Database
from operator_service._store.lookups import Lookup
from operator_service._store.schema import (
    IS_STOPPED,
    feeder_files,
    feeders,
    latest_telemetry,
    stops,
)
from shared._clock import Clock
from shared._curve import Curve
from shared._errors import InputError

MAX_NAME_LENGTH = 100
CACHED_FILES = 4096
# What leaves the inverters' sway over each other's voltages as it is. A new field counts as grid.
_NOT_GRID = {
    *("format_version", "name", "description", "timezone", "coordinates", "objective", "design"),
    *("sites", "flow_meters", "voltage_meters"),
}


class FeederState(NamedTuple):
    """A feeder's row at one moment."""

    id: int
    name: str
    revision: int
    stopped: bool
    held_by: int | None
    design_id: int | None
    rules_id: int | None
    version: int | None
    valid_from: datetime | None
    valid_until: datetime | None
    batch: int


_STATES = sa.select(*(feeders.c.get(name, IS_STOPPED) for name in FeederState._fields))
_BY_NAMES = Lookup(_STATES, feeders.c.name)


def find_feeders(connection: sa.Connection, names: Collection[str]) -> dict[str, FeederState]:
    rows = _BY_NAMES.rows(connection, [(name,) for name in set(names) if name.isprintable()])
    return {state.name: state for state in map(FeederState._make, rows)}


def lock_feeder(connection: sa.Connection, feeder_id: int) -> FeederState:
    """The state, which nobody else can change until the transaction ends."""
    return _state(connection, _STATES.where(feeders.c.id == feeder_id).with_for_update())


def _state(connection: sa.Connection, query: sa.Select[Any]) -> FeederState:
    row = connection.execute(query).first()
    if row is None:
        raise FeederDeletedError
    return FeederState._make(row)


def update_feeder(connection: sa.Connection, feeder_id: int, **values: Any) -> None:
    connection.execute(feeders.update().where(feeders.c.id == feeder_id).values(**values))


def unknown_feeder(name: str) -> NotFoundError:
    return NotFoundError(f"there is no feeder {name!r}")


class FeederStore:
    def __init__(self, database: Database, clock: Clock) -> None:
        self._database = database
        self._clock = clock
        self.model_at = lru_cache(CACHED_FILES)(self._read_feeder)  # a revision never changes
        self.same_grid = lru_cache(CACHED_FILES)(self._compare_grids)

    def all(self) -> list[FeederState]:
        with self._database.read() as connection:
            return [FeederState(*row) for row in connection.execute(_STATES.order_by("name"))]

    def get(self, name: str) -> FeederState:
        with self._database.read() as connection:
            state = find_feeders(connection, [name]).get(name)
        if state is None:
            raise unknown_feeder(name)
        return state

    def by_id(self, feeder_id: int) -> FeederState:
        with self._database.read() as connection:
            return _state(connection, _STATES.where(feeders.c.id == feeder_id))

    def model(self, feeder: FeederState) -> Feeder:
        return self.model_at(feeder.id, feeder.revision)

    def document(self, feeder_id: int, revision: int) -> str:
        """The fields that the feeder file gave, in JSON."""
        with self._database.read() as connection:
            return _document(connection, feeder_id, revision)

    def save(
        self, connection: sa.Connection, name: str, model: Feeder, actor: str
    ) -> tuple[FeederState, bool]:
        """Store a feeder file as the next revision. False if it says what the last one does."""
        printable = name.isprintable() and not re.search(r"/|^\s|\s$|^\.*$", name)
        if not printable or len(name) > MAX_NAME_LENGTH:
            raise InputError(
                f"a feeder's name must be 1 to {MAX_NAME_LENGTH} printable characters, "
                "with no slash, and no space at either end"
            )
        document = model.model_dump(mode="json", exclude_unset=True)
        counts = {"sites": len(model.sites), "inverters": len(model.agents)}
        insert = self._database.upsert(feeders).values(name=name, revision=0, **counts)
        connection.execute(insert.on_conflict_do_nothing())
        state = lock_feeder(connection, find_feeders(connection, [name])[name].id)
        if state.revision:
            stored = json.loads(_document(connection, state.id, state.revision))
            if stored == document:
                return state, False
        now, revision = self._clock.now(), state.revision + 1
        file = {"revision": revision, "created_at": now, "document": json.dumps(document)}
        connection.execute(feeder_files.insert().values(feeder_id=state.id, **file))
        update_feeder(connection, state.id, revision=revision, held_by=None, **counts)
        reporting = sa.select(latest_telemetry.c.site).filter_by(feeder_id=state.id)
        for site in sorted(set(connection.scalars(reporting)) - set(model.agents)):
            connection.execute(latest_telemetry.delete().filter_by(feeder_id=state.id, site=site))
        detail = {"ends_rollback": state.held_by} if state.held_by else {}
        record_action(connection, now, actor, "put-feeder", name, revision=revision, **detail)
        return state._replace(revision=revision, held_by=None), True

    def stop(self, feeder: FeederState, actor: str) -> None:
        with self._database.write() as connection:
            insert = self._database.upsert(stops).values(feeder_id=feeder.id)
            connection.execute(insert.on_conflict_do_nothing())
            record_action(connection, self._clock.now(), actor, "stop", feeder.name)

    def resume(self, feeder: FeederState, actor: str) -> None:
        with self._database.write() as connection:
            lock_feeder(connection, feeder.id)  # only a stopped feeder may be deleted
            connection.execute(stops.delete().filter_by(feeder_id=feeder.id))
            record_action(connection, self._clock.now(), actor, "resume", feeder.name)

    def _read_feeder(self, feeder_id: int, revision: int) -> Feeder:
        return parse_feeder(json.loads(self.document(feeder_id, revision)), "the stored feeder")

    def _compare_grids(self, feeder_id: int, revision: int, other: int) -> bool:
        """Whether a stability certificate for one revision holds for the other."""
        if revision == other:
            return True
        one, two = self.model_at(feeder_id, revision), self.model_at(feeder_id, other)
        places = {site.id: (site.bus, site.connection) for site in one.sites if site.inverter}
        moved = any(
            places[site.id] != (site.bus, site.connection)
            for site in two.sites
            if site.id in places
        )
        if moved or _own_curves(one) != _own_curves(two):
            return False
        return one.model_dump(exclude=_NOT_GRID) == two.model_dump(exclude=_NOT_GRID)


def _own_curves(model: Feeder) -> dict[str, Curve]:
    """Inverters that follow one by themselves are part of the loop."""
    return {site: curve for site, one in model.inverters.items() if (curve := one.own_curve)}


def _document(connection: sa.Connection, feeder_id: int, revision: int) -> str:
    query = sa.select(feeder_files.c.document).filter_by(feeder_id=feeder_id, revision=revision)
    document = connection.scalar(query)
    if document is None:
        raise FeederDeletedError
    return str(document)
