"""The options that say what columns hold."""

import re

from kernelvar._readings.errors import option, quoted
from kernelvar._readings.limits import LONGEST_INTERVAL_S
from kernelvar._readings.source import Source
from kernelvar._readings.tabular.headers import INTERVAL_ROLES, ROLES, folded
from kernelvar._readings.values.measures import QUANTITIES, UNIT_NAMES, Measure, parse_measure

_GRAMMAR = (
    f"QUANTITY is one of {', '.join(QUANTITIES)}; UNIT is {UNIT_NAMES}, "
    "and for a voltage V, kV or pu; "
    "a cumulative register has :counter after its unit, and the opposite sign :negated"
)
_DURATION = re.compile(r"(\d{1,6}) ?(s|sec|seconds?|m|min|minutes?|h|hours?|d|days?)")
_SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86_400}


def column_mapping(source: Source) -> dict[str, str | Measure]:
    """A role or a measure for each folded header."""
    mapping: dict[str, str | Measure] = {}
    for entry in source.options.column:
        header, _, target = entry.rpartition("=")
        role = target.strip().lower()
        meaning = role if role in (*ROLES, *INTERVAL_ROLES) else parse_measure(target)
        if not header or meaning is None:
            raise source.log.refusal(
                f"the column option {quoted(entry)} is not HEADER=QUANTITY:UNIT or HEADER=ROLE. "
                f"{_GRAMMAR}; ROLE is one of {', '.join((*ROLES, *INTERVAL_ROLES))}"
            )
        mapping[folded(header)] = meaning
    return mapping


def values_measure(source: Source) -> Measure | None:
    text = source.options.values
    measure = parse_measure(text) if text else None
    if text and measure is None:
        raise source.log.refusal(
            f"the values option {quoted(text)} is not QUANTITY:UNIT. {_GRAMMAR}"
        )
    return measure


def given_interval_s(source: Source) -> int | None:
    text = source.options.interval
    if not text:
        return None
    match = _DURATION.fullmatch(text.strip().lower())
    seconds = int(match[1]) * _SECONDS[match[2][0]] if match else 0
    if not 0 < seconds <= LONGEST_INTERVAL_S:
        raise source.log.refusal(
            f"{quoted(text)} is not an interval of up to a day: give a number and s, min or h, "
            f"as in {option('interval', '15min')}"
        )
    return seconds
