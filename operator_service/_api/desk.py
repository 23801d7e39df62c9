"""What an API process keeps at hand for agents."""

import asyncio
import logging
from collections import defaultdict
from datetime import datetime
from typing import NamedTuple

from starlette.concurrency import run_in_threadpool

from operator_service._api.batching import Batcher
from operator_service._api.holds import Holds
from operator_service._errors import DatabaseAwayError
from operator_service._logs import log
from operator_service._service import Operator
from operator_service._store.feeders import FeederState
from operator_service._store.rules import VOLTAGE_FORMAT, on_offer, unknown_inverter
from shared._rule import parse_remote_input
from shared._wire import LIVE_MARK, QUIET_S, Signal, Signals

_GATHER_TELEMETRY_S = 0.024
# Of the silence that counts as offline. A design looks for a report in the older half of it.
_QUIET_SHARE = 0.4


class Terms(NamedTuple):
    """What the feeder file and the last publication mean for one inverter."""

    has_agent: bool
    remote_inputs: list[str] | None  # None without a rule
    is_live: bool  # it needs the operator, or others need its readings, at every tick


class AgentDesk:
    def __init__(self, operator: Operator) -> None:
        self._operator = operator
        # By feeder and rule format: the revision and design that they hold for, and each site's.
        self._terms: dict[tuple[int, int], tuple[object, dict[str, Terms]]] = {}
        self._loading: dict[int, asyncio.Lock] = defaultdict(asyncio.Lock)
        self._quiet_s = min(QUIET_S, _QUIET_SHARE * operator.settings.offline_after_s)
        linger_s = 0 if operator.settings.clock else _GATHER_TELEMETRY_S
        self.telemetry = Batcher(operator.telemetry.add, linger_s)
        self.holds = Holds(operator)

    async def terms(self, feeder: FeederState, site: str, newest: int = VOLTAGE_FORMAT) -> Terms:
        key, made_for = (feeder.id, newest), (feeder.revision, feeder.rules_id)
        async with self._loading[feeder.id]:  # one query, however many ask at once
            if key not in self._terms or self._terms[key][0] != made_for:
                self._terms[key] = made_for, await run_in_threadpool(self._load, feeder, newest)
            if (terms := self._terms[key][1].get(site)) is None:
                raise unknown_inverter(feeder, site)
        return terms

    async def signals(self, feeder: FeederState, site: str, newest: int) -> Signals:
        now, terms = self._operator.clock.now(), await self.terms(feeder, site, newest)
        inputs, is_valid = terms.remote_inputs, on_offer(feeder, now)
        known = await self._inputs(feeder, now) if inputs else {}
        return Signals(
            time=now,
            stopped=self._operator.stops.holds(feeder),
            rule_version=feeder.version if inputs is not None and is_valid else None,
            signals={name: known[name] for name in inputs or () if name in known},
            expired=inputs is not None and not is_valid,
            revision=feeder.revision,
            quiet_s=0 if terms.is_live else self._quiet_s,
        )

    def _load(self, feeder: FeederState, newest: int) -> dict[str, Terms]:
        rules, model = self._operator.rules, self._operator.feeders.model(feeder)
        own = fullest = rules.remote_inputs(feeder, newest)
        if newest != VOLTAGE_FORMAT:
            fullest = rules.remote_inputs(feeder, VOLTAGE_FORMAT)
        taken = {parse_remote_input(name) for names in fullest.values() for name in names or ()}
        # Where a line's meter is missing or late, its flow is the sum of the sites' readings.
        needs_all = any(field == "flow_kw" for _, field in taken) or LIVE_MARK in model.description
        needed = {source for source, field in taken if field != "voltage_pu"}
        return {
            site: Terms(
                inverter.agent,
                own.get(site),
                is_live=needs_all or site in needed or bool(own.get(site)) or not inverter.agent,
            )
            for site, inverter in model.inverters.items()
        }

    async def _inputs(self, feeder: FeederState, now: datetime) -> dict[str, Signal]:
        cache = self._operator.signals
        if (known := cache.cached(feeder, now)) is not None:
            return known
        try:
            return await run_in_threadpool(cache.get, feeder, now)
        except DatabaseAwayError:
            if self._operator.stops.holds(feeder):
                return {}
            raise
        except Exception:
            # The stop flag and new rules travel in the same answer, and must get through.
            log(logging.ERROR, "cannot work out signals", exc_info=True, feeder=feeder.name)
            return {}
