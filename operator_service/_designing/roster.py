"""Which inverters a design can count on, judged from their telemetry."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from datetime import datetime, timedelta
from itertools import pairwise
from typing import Any, NamedTuple

from operator_service._records import OLD_AGENT
from operator_service._store.rules import VOLTAGE_FORMAT
from shared._inverter import InverterLimits

# An inverter is left out on at least this many bad ticks, if they are most of its recent ones.
_MIN_BAD_TICKS = 5
_TOLERANCE_OF_RATING = 0.05
_TOLERANCE_OF_SETPOINT = 0.2

Tick = Any  # a row of telemetry


class Roster(NamedTuple):
    left_out: dict[str, str]
    shadow: list[str]
    without_load_meter: list[str]
    without_voltage: dict[str, str]


def take_roster(
    inverters: Mapping[str, InverterLimits],
    latest: Mapping[str, Tick],
    recent: Sequence[Tick],
    already_out: Collection[str],
    now: datetime,
    window: timedelta,
) -> Roster:
    """`recent` holds the ticks received within `window`."""
    ticks_of = defaultdict(list)
    for tick in sorted(recent, key=lambda tick: tick.time):
        ticks_of[tick.site].append(tick)
    # Silence says nothing about an inverter if the operator itself was away until just now.
    was_listening = any(tick.received_at <= now - window / 2 for tick in recent)
    roster = Roster({}, [], [], {})
    for site, limits in inverters.items():
        last = latest.get(site)
        if last is None:
            if was_listening:  # its agent finds a rule when it starts, but may never start
                roster.shadow.append(site)
                roster.without_voltage[site] = "its agent had not reported, while others had"
            continue
        # A backlog that arrives after an outage tells how things were, not how they are.
        ticks = [tick for tick in ticks_of[site] if tick.time >= last.time - window] or [last]
        if last.received_at < now - window and (was_listening or site in already_out):
            roster.left_out[site] = f"offline since {last.received_at.isoformat('T', 'seconds')}"
        elif last.shadow:
            roster.shadow.append(site)
        elif fault := _fault([tick for tick in ticks if not tick.shadow], limits):
            roster.left_out[site] = fault
        measuring = [tick for tick in ticks if tick.pv_kw is not None]
        blind = sum(tick.load_kw is None or tick.load_kvar is None for tick in measuring)
        if 2 * blind > len(measuring):
            roster.without_load_meter.append(site)
        if site not in roster.left_out and (why := _why_no_feedback(last, ticks)):
            roster.without_voltage[site] = why
    return roster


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


def _fault(ticks: Sequence[Tick], limits: InverterLimits) -> str | None:
    newest = ticks[-_MIN_BAD_TICKS:]
    if len(newest) == _MIN_BAD_TICKS and all(tick.setpoint_kvar is None for tick in newest):
        return f"its agent cannot set it: {newest[-1].reason or 'no reason given'}"
    missed = [
        _missed(before.setpoint_kvar, tick, limits)
        for before, tick in pairwise(ticks)
        if before.setpoint_kvar is not None and tick.q_kvar is not None
    ]
    if sum(missed) >= _MIN_BAD_TICKS and 2 * sum(missed) > len(missed):
        return f"not following its setpoints: it missed {sum(missed)} of the last {len(missed)}"
    return None


def _missed(setpoint_kvar: float, tick: Tick, limits: InverterLimits) -> bool:
    """A tick measures the outcome of the setpoint before it, within its own limits."""
    lowest = -limits.kva if tick.q_min_kvar is None else tick.q_min_kvar
    highest = limits.kva if tick.q_max_kvar is None else tick.q_max_kvar
    reachable = min(max(setpoint_kvar, lowest), highest)
    tolerance = max(_TOLERANCE_OF_RATING * limits.kva, _TOLERANCE_OF_SETPOINT * abs(reachable))
    return bool(min(abs(tick.q_kvar - reachable), abs(tick.q_kvar - setpoint_kvar)) > tolerance)
