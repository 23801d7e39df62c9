"""Which inverters a design can count on, judged from their telemetry."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from datetime import datetime, timedelta
from itertools import pairwise
from typing import Any, NamedTuple

from operator_service._records import OLD_AGENT, ON_TRIAL
from operator_service._store import VOLTAGE_FORMAT
from shared._following import ENOUGH_TICKS, tick_followed
from shared._inverter import InverterLimits
from shared._messages import OWN_VOLT_VAR

_NOT_FOLLOWING = "not following its setpoints"

Tick = Any  # a row of telemetry


class Availability(NamedTuple):
    left_out: dict[str, str]
    shadow: list[str]
    without_load_meter: list[str]
    without_voltage: dict[str, str]


def assess_availability(
    inverters: Mapping[str, InverterLimits],
    latest: Mapping[str, Tick],
    recent: Sequence[Tick],
    already_out: Mapping[str, str],
    now: datetime,
    window: timedelta,
) -> Availability:
    """`recent` holds the ticks received within `window`."""
    ticks_of = defaultdict(list)
    for tick in sorted(recent, key=lambda tick: tick.time):
        ticks_of[tick.site].append(tick)
    # Silence says nothing about an inverter if the operator itself was away until just now.
    was_listening = any(tick.received_at <= now - window / 2 for tick in recent)
    availability = Availability({}, [], [], {})
    for site, limits in inverters.items():
        last = latest.get(site)
        if last is None:
            if was_listening:  # its agent finds a rule when it starts, but may never start
                availability.shadow.append(site)
                availability.without_voltage[site] = "its agent had not reported, while others had"
            continue
        # A backlog that arrives after an outage tells how things were, not how they are.
        ticks = [tick for tick in ticks_of[site] if tick.time >= last.time - window] or [last]
        live = [tick for tick in ticks if not tick.shadow]
        outcomes = _outcomes(live, limits)
        was_ignoring = already_out.get(site, "").startswith(_NOT_FOLLOWING)
        if was_ignoring and not last.shadow and not _has_followed(last, outcomes):
            availability.left_out[site] = ON_TRIAL
        elif last.received_at < now - window and (was_listening or site in already_out):
            availability.left_out[site] = (
                f"offline since {last.received_at.isoformat('T', 'seconds')}"
            )
        elif last.shadow:
            availability.shadow.append(site)
        elif not was_ignoring and (fault := _fault(live, outcomes)):
            availability.left_out[site] = fault
        measuring = [tick for tick in ticks if tick.pv_kw is not None]
        blind = sum(tick.load_kw is None or tick.load_kvar is None for tick in measuring)
        if 2 * blind > len(measuring):
            availability.without_load_meter.append(site)
        if site not in availability.left_out and (why := _why_no_feedback(last, ticks)):
            availability.without_voltage[site] = why
    return availability


def _why_no_feedback(last: Tick, ticks: Sequence[Tick]) -> str | None:
    if last.rule_format < VOLTAGE_FORMAT:
        return OLD_AGENT
    if last.shadow:  # its output would not answer, so there is no loop
        return "its agent was in shadow mode"
    # A tick that could not reach the inverter at all says nothing about its sensor.
    reached = [tick for tick in ticks if (tick.pv_kw, tick.q_kvar, tick.voltage_pu) != (None,) * 3]
    if 2 * sum(tick.voltage_pu is None for tick in reached) > len(reached):
        return "its agent reported no voltage"
    return None


def _fault(ticks: Sequence[Tick], outcomes: list[bool | None]) -> str | None:
    newest = ticks[-ENOUGH_TICKS:]
    if len(newest) == ENOUGH_TICKS and all(map(_could_not_set, newest)):
        return f"its agent cannot set it: {newest[-1].reason or 'no reason given'}"
    missed = outcomes.count(False)
    if missed >= ENOUGH_TICKS and 2 * missed > len(outcomes):
        return f"{_NOT_FOLLOWING}: it missed {missed} of the last {len(outcomes)}"
    return f"{_NOT_FOLLOWING}, as its agent has found" if ticks[-1].following is False else None


def _could_not_set(tick: Tick) -> bool:
    """An agent that gives way for want of a rule would otherwise never get one."""
    return tick.setpoint_kvar is None and not (tick.reason or "").endswith(OWN_VOLT_VAR)


def _has_followed(last: Tick, outcomes: list[bool | None]) -> bool:
    """Without a rule its setpoint is mostly zero, and to give that proves nothing."""
    if last.following is not None:
        return bool(last.following)
    newest = [each for each in outcomes if each is not None][-ENOUGH_TICKS:]
    return len(newest) == ENOUGH_TICKS and all(newest)


def _outcomes(ticks: Sequence[Tick], limits: InverterLimits) -> list[bool | None]:
    return [
        tick_followed(before.setpoint_kvar, tick, limits.kva)
        for before, tick in pairwise(ticks)
        if before.setpoint_kvar is not None and tick.q_kvar is not None
    ]
