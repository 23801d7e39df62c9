"""What is amiss with a feeder's agents, from each one's newest tick and its episodes."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from datetime import UTC, datetime
from typing import Any

import sqlalchemy as sa

from kernelvar._feeder import Feeder
from kernelvar._report import amount, counted, fixed
from operator_service._monitoring.alerts import Finding
from operator_service._records import FeederStatus
from operator_service._store import (
    LINGER_S,
    LINGERING,
    VOLTAGE_FORMAT,
    Database,
    Episode,
    as_episodes,
)
from operator_service._store.schema import latest_telemetry
from shared._following import ENOUGH_TICKS

Tick = sa.Row[Any]

_COLUMNS = latest_telemetry.c[
    *("feeder_id", "site", "time", "received_at", "spells", "reason"),
    *("rule_format", "setpoint_kvar", "q_kvar", "feedback_share"),
]


def ticks_of_note(
    database: Database, heard_since: datetime, feeder_ids: Collection[int], whole: Collection[int]
) -> dict[int, list[Tick]]:
    """By feeder, the newest tick of each agent that is silent or in an episode; all of `whole`."""
    latest = latest_telemetry.c
    of_note = latest.spells.is_not(None) | (latest.received_at < heard_since)
    query = sa.select(*_COLUMNS).where(
        latest.feeder_id.in_(feeder_ids), of_note | latest.feeder_id.in_(whole)
    )
    found = defaultdict(list)
    with database.read() as connection:
        for tick in connection.execute(query.order_by(latest.feeder_id, latest.site)):
            found[tick.feeder_id].append(tick)
    return found


def needs_every_tick(status: FeederStatus) -> bool:
    return bool(status.agents["unseen"] or (status.calibration and status.agents_on_format_1))


def episode_findings(
    ticks: Sequence[Tick], band: tuple[float, float], heard_since: datetime, now: datetime
) -> list[Finding]:
    """The worst voltages come first."""
    found = []
    for tick in ticks:
        is_heard = tick.received_at >= heard_since
        if not is_heard:
            found.append((0.0, Finding("offline", "site", tick.site, tick.received_at)))
        for name, episode in as_episodes(tick.spells).items():
            lasts = is_heard and episode.last_s >= min(tick.time, tick.received_at).timestamp()
            if name == "missing":
                lasts = is_shown = is_heard and episode.ticks >= ENOUGH_TICKS
            else:
                is_shown = name in LINGERING and now.timestamp() - episode.last_s < LINGER_S
            if lasts or is_shown:
                kind, detail = _describe(name, episode, tick, band, lasts)
                since, last = (datetime.fromtimestamp(time_s, UTC) for time_s in episode[:2])
                finding = Finding(kind, "site", tick.site, since, detail, None if lasts else last)
                found.append((episode.worst, finding))
    return [finding for _, finding in sorted(found, key=lambda pair: -pair[0])]


def _describe(
    name: str, episode: Episode, tick: Tick, band: tuple[float, float], lasts: bool
) -> tuple[str, str]:
    if name in ("low", "high"):
        worst_pu = band[0] - episode.worst if name == "low" else band[1] + episode.worst
        kind = "outside-band" if lasts or episode.ticks >= ENOUGH_TICKS else "brief-excursion"
        ticks = counted(episode.ticks, "tick")
        return kind, f"measured {fixed(worst_pu, 4)} pu at worst, outside on {ticks}"
    if name == "missing":
        gives = f"it gives {amount(tick.q_kvar)} kvar, and is set to {amount(tick.setpoint_kvar)}"
        return "not-following", gives
    if name == "lower-gain":
        return name, f"gain lowered to {fixed(100 * tick.feedback_share)} %"
    return name, (tick.reason or "") if name in ("local", "fallback") else ""


def fleet_findings(
    status: FeederStatus,
    model: Feeder,
    ticks: Sequence[Tick],
    not_following: Collection[str],
    now: datetime,
) -> Iterator[Finding]:
    """What has no episode to date it. `not_following` holds sites."""
    agents = status.agents
    if agents["unseen"]:
        seen = {tick.site for tick in ticks}
        yield from (Finding("unseen", "site", s, now) for s in model.agents if s not in seen)
    for tick in ticks:
        if status.calibration and tick.rule_format < VOLTAGE_FORMAT:
            yield Finding("old-agent", "site", tick.site, now)
    idle_on_rule = sum(t.site in not_following and "fallback" not in t.spells for t in ticks)
    if agents["offline"] and agents["offline"] + agents["unseen"] == status.inverters:
        since = max(tick.received_at for tick in ticks)
        yield Finding("out-of-reach", "feeder", status.feeder, since)
    elif (
        status.current_design
        and status.inverters
        and agents["rule"] + agents["local"] <= idle_on_rule
    ):
        why = "no inverter follows a rule"
        if agents["shadow"] == status.inverters:
            why = "every agent is in shadow mode"
        yield Finding("uncontrolled", "feeder", status.feeder, now, why)
