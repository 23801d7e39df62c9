"""What an API process keeps at hand for agents."""

import asyncio
import logging
from collections import defaultdict
from datetime import datetime
from typing import NamedTuple

from starlette.concurrency import run_in_threadpool

from operator_service._api.batching import Batcher
from operator_service._api.held_requests import HeldRequests
from operator_service._errors import DatabaseAwayError
from operator_service._logs import log
from operator_service._service import Operator
from operator_service._store import VOLTAGE_FORMAT, FeederState, on_offer, unknown_inverter
from shared._messages import LIVE_MARK, QUIET_S, Signal, Signals
from shared._rule import parse_remote_input

_GATHER_TELEMETRY_S = 0.018
# Of the silence that counts as offline. A design looks for a report in the older half of it.
_QUIET_SHARE = 0.4


class InverterNeeds(NamedTuple):
    """What the feeder file and the last publication mean for one inverter."""

    has_agent: bool
    remote_inputs: list[str] | None  # None without a rule
    is_live: bool  # it needs the operator, or others need its readings, at every tick


class _FeederNeeds(NamedTuple):
    made_for: tuple[int, int | None]  # the feeder's revision and its rules' design
    by_format: dict[int, dict[str, InverterNeeds]]


class AgentService:
    def __init__(self, operator: Operator) -> None:
        self._operator = operator
        self._needs: dict[int, _FeederNeeds] = {}
        self._loading: dict[int, asyncio.Lock] = defaultdict(asyncio.Lock)
        self._quiet_s = min(QUIET_S, _QUIET_SHARE * operator.settings.offline_after_s)
        linger_s = 0 if operator.settings.clock else _GATHER_TELEMETRY_S
        self.telemetry = Batcher(operator.telemetry.add, linger_s)
        self.held_requests = HeldRequests(operator)

    async def needs(
        self, feeder: FeederState, site: str, newest: int = VOLTAGE_FORMAT
    ) -> InverterNeeds:
        if (known := self._known(feeder)) is None:
            async with self._loading[feeder.id]:  # one query, however many ask at once
                known = self._known(feeder) or await run_in_threadpool(self._load, feeder)
                self._needs[feeder.id] = known
        if (needs := known.by_format[newest].get(site)) is None:
            raise unknown_inverter(feeder, site)
        return needs

    async def signals(self, feeder: FeederState, site: str, newest: int) -> Signals:
        now, needs = self._operator.clock.now(), await self.needs(feeder, site, newest)
        inputs, is_valid = needs.remote_inputs, on_offer(feeder, now)
        known = await self._inputs(feeder, now) if inputs else {}
        return Signals(
            time=now,
            stopped=self._operator.stops.holds(feeder),
            rule_version=feeder.version if inputs is not None and is_valid else None,
            signals={name: known[name] for name in inputs or () if name in known},
            expired=inputs is not None and not is_valid,
            revision=feeder.revision,
            quiet_s=0 if needs.is_live else self._quiet_s,
        )

    def _known(self, feeder: FeederState) -> _FeederNeeds | None:
        known = self._needs.get(feeder.id)
        return known if known and known.made_for == (feeder.revision, feeder.rules_id) else None

    def _load(self, feeder: FeederState) -> _FeederNeeds:
        rules, model = self._operator.rules, self._operator.feeders.model(feeder)
        inputs = {newest: rules.remote_inputs(feeder, newest) for newest in (1, VOLTAGE_FORMAT)}
        fullest = inputs[VOLTAGE_FORMAT]
        taken = {parse_remote_input(name) for names in fullest.values() for name in names or ()}
        # Where a line's meter is missing or late, its flow is the sum of the sites' readings.
        needs_all = any(field == "flow_kw" for _, field in taken) or LIVE_MARK in model.description
        needed = {source for source, field in taken if field != "voltage_pu"}

        def of_site(site: str, has_agent: bool, own: list[str] | None) -> InverterNeeds:
            return InverterNeeds(
                has_agent, own, needs_all or site in needed or bool(own) or not has_agent
            )

        inverters = model.inverters.items()
        by_format = {
            newest: {site: of_site(site, one.agent, own.get(site)) for site, one in inverters}
            for newest, own in inputs.items()
        }
        return _FeederNeeds((feeder.revision, feeder.rules_id), by_format)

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
