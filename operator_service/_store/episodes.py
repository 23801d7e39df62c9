"""What is amiss at an inverter, and since when.

An episode is updated as ticks arrive, beside the newest tick, so no alert searches the history.
"""

from datetime import datetime
from typing import NamedTuple

from shared._following import ENOUGH_TICKS, tick_followed
from shared._messages import SENSOR_ERROR_PU, Telemetry

# What comes and goes between two looks at the page is remembered for this long.
LINGER_S = 900
LINGERING = ("high", "low", "at-limit", "guard")


class Episode(NamedTuple):
    since_s: float
    last_s: float  # of the newest tick that showed it
    ticks: int
    worst: float  # the largest value that one of them gave


Episodes = dict[str, Episode]


def as_episodes(stored: dict[str, list[float]] | None) -> Episodes:
    return {name: Episode._make(values) for name, values in (stored or {}).items()}


def voltage_range(tick: Telemetry) -> tuple[float, float] | None:
    """Of its phases: their mean may be within the band while one of them is not."""
    read = (tick.lowest_phase_pu, tick.voltage_pu, tick.highest_phase_pu)
    known = [voltage for voltage in read if voltage is not None]
    return (min(known), max(known)) if known else None


def advance(
    episodes: Episodes,
    tick: Telemetry,
    time: datetime,
    setpoint_before_kvar: float | None,
    kva: float,
    band: tuple[float, float],
) -> Episodes:
    """The episodes after one more tick."""
    time_s, shown = time.timestamp(), _conditions(tick, band)
    after = {
        name: episode
        for name, episode in episodes.items()
        if name not in LINGERING or abs(time_s - episode.last_s) < LINGER_S
    }
    has_followed = _has_followed(tick, setpoint_before_kvar, kva)
    if has_followed is False:
        shown["missing"] = 0
    for name, value in shown.items():
        since_s, _, ticks, worst = after.get(name, Episode(time_s, time_s, 0, value))
        # The agent's own verdict already rests on enough ticks.
        weight = ENOUGH_TICKS if name == "missing" and tick.following is False else 1
        after[name] = Episode(min(since_s, time_s), time_s, ticks + weight, max(worst, value))
    kept = {*shown, *LINGERING, *(["missing"] if has_followed is None else [])}
    return {name: episode for name, episode in after.items() if name in kept}


def _conditions(tick: Telemetry, band: tuple[float, float]) -> dict[str, float]:
    """A voltage outside the band has the value of its excess in per unit."""
    holds = {
        "shadow": tick.shadow,
        "local": tick.mode == "local",
        "fallback": tick.mode == "fallback",
        "guard": tick.guard is not None and not tick.shadow,
        "lower-gain": tick.feedback_share is not None and tick.feedback_share < 1,
    }
    shown = {name: 0.0 for name, is_so in holds.items() if is_so}
    if (voltages := voltage_range(tick)) is None:
        return shown | {"no-voltage": 0}
    excess = {"low": band[0] - voltages[0], "high": voltages[1] - band[1]}
    if 0 < max(excess.values()) <= SENSOR_ERROR_PU:
        return shown | {"at-limit": 0}
    return shown | {side: value for side, value in excess.items() if value > SENSOR_ERROR_PU}


def _has_followed(tick: Telemetry, setpoint_kvar: float | None, kva: float) -> bool | None:
    """The agent's own verdict, else the tick's against the setpoint before it."""
    if tick.shadow:
        return True
    return tick_followed(setpoint_kvar, tick, kva) if tick.following is None else tick.following
