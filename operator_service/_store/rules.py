"""The rules on offer. A rule is stored once, and stamped with the publication when served."""

import zlib
from datetime import datetime
from typing import Any, NamedTuple

import sqlalchemy as sa

from kernelvar._design import constant_expansion
from operator_service._errors import NotFoundError
from operator_service._records import ON_TRIAL
from operator_service._store.database import Database
from operator_service._store.feeders import FeederState, FeederStore
from operator_service._store.schema import designs, rules
from shared._inverter import InverterLimits
from shared._rule import Expansion, Rule, without_voltage

VOLTAGE_FORMAT = 2  # of the rules that take a voltage
_TRIAL_SHARE = 0.1  # of the rating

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
        model = self._feeders.model(feeder)
        inverter = model.inverters.get(site)
        if inverter is None:
            raise unknown_inverter(feeder, site)
        if not inverter.agent:
            raise without_agent(feeder, site)
        if feeder.valid_until is None:
            raise NotFoundError(
                f"no rules have been published for feeder {feeder.name!r} yet: its designs say why"
            )
        if not on_offer(feeder, now):
            raise NotFoundError(f"the last rules expired at {feeder.valid_until.isoformat()}")
        with self._database.read() as connection:
            document = connection.scalar(_DOCUMENT, {"design_id": feeder.rules_id, "site": site})
        limits = InverterLimits(**inverter.model_dump(include=set(InverterLimits.model_fields)))
        stamp: dict[str, Any] = {
            "feeder": feeder.name,
            "version": feeder.version,
            "valid_from": feeder.valid_from,
            "valid_until": feeder.valid_until,
            # Today's, should the rule be an old one.
            "limits": limits,
            "voltage_band_pu": model.objective.voltage_band_pu,
        }
        if document is None:
            if site not in self._on_trial(feeder):
                raise NotFoundError(f"inverter {site!r} is left out of design {feeder.design_id}")
            return Rule(**dict(_trial(limits)), site=site, **stamp)
        newest = self.newest_format(feeder)
        if newest < VOLTAGE_FORMAT:  # a curve is feedback too
            stamp["curve"] = None
        rule = in_format(unpack_rule(document), min(rule_format, newest))
        if rule is None:
            raise NotFoundError(f"the rule of inverter {site!r} has no form without voltage")
        return rule.model_copy(update=stamp)

    def _on_trial(self, feeder: FeederState) -> list[str]:
        with self._database.read() as connection:
            query = sa.select(designs.c.left_out).where(designs.c.id == feeder.rules_id)
            left_out = connection.scalar(query) or {}
        return [site for site, why in left_out.items() if why == ON_TRIAL]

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
        found |= {site: [] for site in self._on_trial(feeder)}
        return {site: found.get(site) for site in self._feeders.model(feeder).agents}


def _trial(limits: InverterLimits) -> Expansion:
    """A small fixed output, by which an inverter that is left out can show that it follows."""
    size_kvar = _TRIAL_SHARE * limits.kva
    can_absorb = limits.max_absorb_kvar is None or limits.max_absorb_kvar >= size_kvar
    return constant_expansion(-size_kvar if can_absorb else size_kvar)


def unknown_inverter(feeder: FeederState, site: str) -> NotFoundError:
    return NotFoundError(f"feeder {feeder.name!r} has no inverter at site {site!r}")


def without_agent(feeder: FeederState, site: str) -> NotFoundError:
    return NotFoundError(f"the file of feeder {feeder.name!r} gives site {site!r} no agent")
