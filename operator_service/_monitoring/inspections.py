"""The stored outcome of each feeder's last inspection, which every process reads."""

from collections.abc import Collection
from datetime import datetime
from typing import NamedTuple

import sqlalchemy as sa
from pydantic import TypeAdapter

from operator_service._monitoring.alerts import Finding
from operator_service._store import Database
from operator_service._store.schema import inspections


class Inspection(NamedTuple):
    at: datetime
    revision: int
    batch: int
    of_readings: list[Finding]
    of_state: list[Finding]  # kept for their times alone: the state itself is always read afresh


_FINDINGS = TypeAdapter(tuple[list[Finding], list[Finding]])


def load_inspections(database: Database, feeder_ids: Collection[int]) -> dict[int, Inspection]:
    query = inspections.select().where(inspections.c.feeder_id.in_(feeder_ids))
    with database.read() as connection:
        return {
            feeder_id: Inspection(at, revision, batch, *_FINDINGS.validate_python(alerts))
            for feeder_id, at, revision, batch, alerts in connection.execute(query)
        }


def inspection_times(database: Database) -> dict[int, datetime]:
    with database.read() as connection:
        found = connection.execute(sa.select(inspections.c.feeder_id, inspections.c.at))
        return {row.feeder_id: row.at for row in found}


def save_inspection(database: Database, feeder_id: int, inspection: Inspection) -> None:
    at, revision, batch, of_readings, of_state = inspection
    alerts = _FINDINGS.dump_python((of_readings, of_state), mode="json")
    values = {"at": at, "revision": revision, "batch": batch, "alerts": alerts}
    insert = database.upsert(inspections).values(feeder_id=feeder_id, **values)
    with database.write() as connection:
        connection.execute(insert.on_conflict_do_update(index_elements=["feeder_id"], set_=values))
