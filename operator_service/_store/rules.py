"""The rules on offer. A rule is stored once, and stamped with the publication when served."""

import zlib
from datetime import datetime
from typing import NamedTuple

import sqlalchemy as sa

from operator_service._errors import NotFoundError
from operator_service._store.database import Database
from operator_service._store.feeders import FeederState, FeederStore
from operator_service._store.schema import rules
from shared._inverter import InverterLimits
from shared._rule import Rule

_DOCUMENT = sa.select(rules.c.document).where(
    rules.c.design_id == sa.bindparam("design_id"), rules.c.site == sa.bindparam("site")
)


class StoredRule(NamedTuple):
    remote_inputs: list[str]
    document: bytes


def pack_rule(rule: Rule) -> StoredRule:
    return StoredRule(rule.remote_inputs, zlib.compress(rule.model_dump_json().encode()))


def unpack_rule(document: bytes) -> Rule:
    return Rule.model_validate_json(zlib.decompress(document))


def on_offer(feeder: FeederState, now: datetime) -> bool:
    return feeder.valid_until is not None and now < feeder.valid_until


class RuleStore:
    def __init__(self, database: Database, feeders: FeederStore) -> None:
        self._database = database
        self._feeders = feeders

    def offered(self, feeder: FeederState, site: str, now: datetime) -> Rule:
        """The inverter's rule in the publication that `feeder` shows, whatever came since."""
        inverter = self._feeders.model(feeder).inverters.get(site)
        if inverter is None:
            raise unknown_inverter(feeder, site)
        if feeder.valid_until is None:
            raise NotFoundError(
                f"no rules have been published for feeder {feeder.name!r} yet: its designs say why"
            )
        if not on_offer(feeder, now):
            raise NotFoundError(f"the last rules expired at {feeder.valid_until.isoformat()}")
        with self._database.read() as connection:
            document = connection.scalar(_DOCUMENT, {"design_id": feeder.rules_id, "site": site})
        if document is None:
            raise NotFoundError(f"inverter {site!r} is left out of design {feeder.design_id}")
        limits = inverter.model_dump(include=set(InverterLimits.model_fields))
        return unpack_rule(document).model_copy(
            update={
                "feeder": feeder.name,
                "version": feeder.version,
                "valid_from": feeder.valid_from,
                "valid_until": feeder.valid_until,
                "limits": InverterLimits(**limits),  # today's, should the rule be an old one
            }
        )

    def of_design(self, design_id: int) -> dict[str, Rule]:
        """A design's rules as they were made, by site."""
        query = sa.select(rules.c.site, rules.c.document).filter_by(design_id=design_id)
        with self._database.read() as connection:
            return {site: unpack_rule(document) for site, document in connection.execute(query)}

    def remote_inputs(self, design_id: int) -> dict[str, list[str]]:
        query = sa.select(rules.c.site, rules.c.remote_inputs).filter_by(design_id=design_id)
        with self._database.read() as connection:
            return {row.site: row.remote_inputs for row in connection.execute(query)}


def unknown_inverter(feeder: FeederState, site: str) -> NotFoundError:
    return NotFoundError(f"feeder {feeder.name!r} has no inverter at site {site!r}")
