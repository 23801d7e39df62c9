"""How feeders and their inverters are doing."""

from collections import Counter, defaultdict
from datetime import timedelta

import sqlalchemy as sa

from operator_service._records import (
    OLD_AGENT,
    UNFINISHED,
    DesignRecord,
    FeederStatus,
    InverterStatus,
)
from operator_service._settings import Settings
from operator_service._store.database import Database
from operator_service._store.designs import DesignStore
from operator_service._store.feeders import FeederState, FeederStore
from operator_service._store.rules import VOLTAGE_FORMAT
from operator_service._store.schema import IS_STOPPED, designs, feeders, latest_telemetry
from operator_service._store.telemetry import TelemetryStore, as_tick
from shared._clock import Clock
from shared._messages import Telemetry

_HEARD = ("rule", "local", "fallback", "shadow", "offline")


class StatusReader:
    def __init__(
        self,
        database: Database,
        clock: Clock,
        settings: Settings,
        feeder_store: FeederStore,
        design_store: DesignStore,
        telemetry_store: TelemetryStore,
    ) -> None:
        self._database = database
        self._clock = clock
        self._offline_after = timedelta(seconds=settings.offline_after_s)
        self._feeders = feeder_store
        self._designs = design_store
        self._telemetry = telemetry_store

    def feeder(self, feeder: FeederState) -> FeederStatus:
        return self._statuses(feeders.c.id == feeder.id)[0]

    def feeders(self, *, after: str | None = None, limit: int | None = None) -> list[FeederStatus]:
        """By name."""
        return self._statuses(sa.true() if after is None else feeders.c.name > after, limit)

    def inverters(self, feeder: FeederState) -> list[InverterStatus]:
        """In the feeder file's order."""
        latest = self._telemetry.latest(feeder.id)
        design = self._designs.get(feeder, feeder.design_id) if feeder.design_id else None
        withheld = self._withheld(feeder.id, feeder.revision, design)
        heard_since = self._clock.now() - self._offline_after
        statuses = []
        for site, inverter in self._feeders.model(feeder).inverters.items():
            if not inverter.agent:
                nothing = {"last_seen": None, "left_out": None, "telemetry": None}
                statuses.append(InverterStatus(site=site, state="no-agent", **nothing))
                continue
            row = latest.get(site)
            heard = "offline" if row is None or row.received_at < heard_since else row.mode
            tick = None if row is None else as_tick(row)
            statuses.append(
                InverterStatus(
                    site=site,
                    state="unseen" if row is None else heard,
                    last_seen=None if row is None else row.received_at,
                    left_out=None if design is None else design.left_out.get(site),
                    without_feedback=design and _why_no_feedback(design, withheld, site, tick),
                    telemetry=tick,
                )
            )
        return statuses

    def _withheld(self, feeder_id: int, revision: int, design: DesignRecord | None) -> bool:
        if design is None or design.certificate is None:
            return False
        return not self._feeders.same_grid(feeder_id, design.feeder_revision, revision)

    def _statuses(
        self, which: sa.ColumnElement[bool], limit: int | None = None
    ) -> list[FeederStatus]:
        last_finished = (
            sa.select(designs.c.id)
            .where(designs.c.feeder_id == feeders.c.id, designs.c.status.not_in(UNFINISHED))
            .order_by(designs.c.id.desc())
            .limit(1)
            .scalar_subquery()
        )
        chosen = sa.select(feeders, IS_STOPPED).where(which).order_by(feeders.c.name).limit(limit)
        silent = latest_telemetry.c.received_at < self._clock.now() - self._offline_after
        states = (
            sa.select(
                latest_telemetry.c.feeder_id,
                sa.case(
                    (silent, "offline"),
                    (latest_telemetry.c.shadow, "shadow"),
                    else_=latest_telemetry.c.mode,
                ).label("state"),
                (~silent & (latest_telemetry.c.feedback_share < 1)).label("at_lower_gain"),
                (~silent & (latest_telemetry.c.rule_format < VOLTAGE_FORMAT)).label("on_format_1"),
            )
            .where(latest_telemetry.c.feeder_id.in_(chosen.with_only_columns(feeders.c.id)))
            .subquery()
        )
        agents: dict[int, Counter[str]] = defaultdict(Counter)
        at_lower_gain, on_format_1 = Counter[int](), Counter[int]()
        with self._database.read() as connection:
            rows = connection.execute(chosen.add_columns(last_finished.label("last_id"))).all()
            counts = sa.select(states, sa.func.count()).group_by(*states.c)
            for feeder_id, state, is_lower, is_old, count in connection.execute(counts):
                agents[feeder_id][state] += count
                at_lower_gain[feeder_id] += count if is_lower else 0
                on_format_1[feeder_id] += count if is_old else 0
        ids = sorted({id_ for row in rows for id_ in (row.design_id, row.last_id) if id_})
        records = {}
        for start in range(0, len(ids), 5000):
            records.update(self._designs.by_ids(ids[start : start + 5000]))
        return [
            FeederStatus(
                feeder=row.name,
                revision=row.revision,
                sites=row.sites,
                inverters=row.inverters,
                stopped=row.stopped,
                held=row.held_by is not None,
                newest_reading=row.newest_reading,
                current_design=records.get(row.design_id),
                last_design=records.get(row.last_id),
                agents={state: agents[row.id][state] for state in _HEARD}
                | {"unseen": max(0, row.inverters - agents[row.id].total())},
                outcomes={name: getattr(row, name) for name in ("published", "refused", "failed")},
                feedback_withheld=self._withheld(row.id, row.revision, records.get(row.design_id)),
                agents_at_lower_gain=at_lower_gain[row.id],
                agents_on_format_1=on_format_1[row.id],
            )
            for row in rows
        ]


def _why_no_feedback(
    design: DesignRecord, withheld: bool, site: str, tick: Telemetry | None
) -> str | None:
    """None if it has feedback, or is left out."""
    if site in design.left_out:
        return None
    if tick is not None and tick.rule_format < VOLTAGE_FORMAT:
        return OLD_AGENT
    if why := design.without_voltage.get(site):
        return "its agent was upgraded after the design" if why == OLD_AGENT else why
    if design.calibration is None:
        return "the design was not fitted to any voltages"
    if design.calibration["verdict"] == "unexplained":
        return "the model does not explain the measured voltages"
    if any(fit["sensor"] == site for fit in design.calibration["suspect_sensors"]):
        return "its voltage sensor disagrees with the fitted model"
    if design.certificate is None or site in (design.report or {})["without_feedback"]:
        return "its site had too few voltages, or its inputs in the feeder file leave them out"
    return "the grid in the feeder file has changed since the design" if withheld else None
