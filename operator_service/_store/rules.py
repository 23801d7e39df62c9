"""The rules on offer. A rule is stored once, and stamped with the publication when served."""

import zlib
from datetime import datetime
from typing import NamedTuple

import sqlalchemy as sa

from operator_service._errors import NotFoundError
from operator_service._store.database import Database
from operator_service._store.feeders import FeederState, FeederStore
from operator_service._store.schema import designs, rules
from shared._inverter import InverterLimits
from shared._rule import Rule, without_voltage

VOLTAGE_FORMAT = 2  # of the rules that take a voltage

_DOCUMENT = sa.select(rules.c.document).where(
    rules.c.design_id == sa.bindparam("design_id"), rules.c.site == sa.bindparam("site")
)


class StoredRule(NamedTuple):
    remote_inputs: list[str]
    format_1_inputs: list[str] | None  # None if it has no form in format 1
    document: bytes


def pack_rule(rule: Rule) -> StoredRule:
    plain, document = without_voltage(rule), zlib.compress(rule.model_dump_json().encode())
    return StoredRule(rule.remote_inputs, plain.remote_inputs if plain else None, document)


def in_format(rule: Rule, rule_format: int) -> Rule | None:
    """What a caller can run whose newest format is `rule_format`."""
    return rule if rule_format >= VOLTAGE_FORMAT else without_voltage(rule)


def unpack_rule(document: bytes) -> Rule:
    return Rule.model_validate_json(zlib.decompress(document))


def on_offer(feeder: FeederState, now: datetime) -> bool:
    return feeder.valid_until is not None and now < feeder.valid_until


class RuleStore:
    def __init__(self, database: Database, feeders: FeederStore) -> None:
        self._database = database
        self._feeders = feeders

    def newest_format(self, feeder: FeederState) -> int:
        """Of the rules on offer. Those made for another grid have no certificate for this one."""
        with self._database.read() as connection:
            query = sa.select(designs.c.feeder_revision).where(designs.c.id == feeder.rules_id)
            made_for = connection.scalar(query) or feeder.revision
        same_grid = self._feeders.same_grid(feeder.id, made_for, feeder.revision)
        return VOLTAGE_FORMAT if same_grid else 1

    def offered(self, feeder: FeederState, site: str, now: datetime, rule_format: int) -> Rule:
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
        rule = in_format(unpack_rule(document), min(rule_format, self.newest_format(feeder)))
        if rule is None:
            raise NotFoundError(f"the rule of inverter {site!r} has no form without voltage")
        limits = inverter.model_dump(include=set(InverterLimits.model_fields))
        return rule.model_copy(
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

    def remote_inputs(self, feeder: FeederState, rule_format: int) -> dict[str, list[str] | None]:
        """Those of the rule that is `offered` to each inverter. None if there is no such rule."""
        with_voltage = min(rule_format, self.newest_format(feeder)) >= VOLTAGE_FORMAT
        column = rules.c.remote_inputs if with_voltage else rules.c.format_1_inputs
        query = sa.select(rules.c.site, column).filter_by(design_id=feeder.rules_id)
        with self._database.read() as connection:
            found = dict(connection.execute(query).all())
        return {site: found.get(site) for site in self._feeders.model(feeder).inverters}


def unknown_inverter(feeder: FeederState, site: str) -> NotFoundError:
    return NotFoundError(f"feeder {feeder.name!r} has no inverter at site {site!r}")
