"""Tells an absurd input from an ordinary new peak, by the offset and scale that every rule has.

An input is absurd if it is further from its offset than

    most = 30 (|offset| + scale) + a floor for its kind      for a power
    most = 3 scale + 0.1 pu                                  for a remote voltage

Thirty lies midway between a true value and one in watts for kilowatts. The scale alone will not
do: a rule that was trained at night meets a hundred scales of sun.
"""

from collections.abc import Mapping
from typing import NamedTuple

from shared._rule import FEEDBACK_INPUTS, Rule, expansions_of

ABSURD = "absurd inputs"

_SIZES = 30.0
_LEAST_FLOW_KW = 1000.0
_LEAST_SITE_KW, _LEAST_SITE_RATINGS = 50.0, 5.0
_LEAST_VOLTAGE_PU = 0.1
_LONGEST_DOUBT_TICKS = 20


class InputRange(NamedTuple):
    offset: float
    most: float
    known_sun_kw: float | None  # of our own PV, if this input may grow with the sun

    def holds(self, value: float, pv_kw: float) -> bool:
        # Under a brighter sun than the rule has known, others' PV has grown as our own has.
        sun = max(pv_kw / self.known_sun_kw, 1.0) if self.known_sun_kw else 1.0
        return abs(value - self.offset) <= sun * self.most


def input_ranges(rule: Rule) -> dict[str, InputRange]:
    """By input. Our own voltage and output have none: the rule is linear in them, and corrects."""
    trained = {
        name: (offset, scale)
        for each in reversed(expansions_of(rule))
        for name, offset, scale in zip(each.inputs, each.offset, each.scale, strict=True)
        if name not in (*FEEDBACK_INPUTS, "q_max_kvar")
    }
    sun_kw = abs(own[0]) + 3 * own[1] if (own := trained.get("pv_kw")) else None
    site_kw = max(_LEAST_SITE_KW, _LEAST_SITE_RATINGS * rule.limits.kva)
    ranges = {}
    for name, (offset, scale) in trained.items():
        size = _SIZES * (abs(offset) + scale)
        if name.startswith("voltage:"):
            ranges[name] = InputRange(offset, 3 * scale + _LEAST_VOLTAGE_PU, None)
        elif name.startswith("flow:"):
            ranges[name] = InputRange(offset, size + _LEAST_FLOW_KW, sun_kw)
        else:
            ranges[name] = InputRange(offset, size + site_kw, sun_kw if ":pv_kw" in name else None)
    return ranges


class AbsurdInputWatch:
    """An input stays in doubt for as long as it was absurd, since a wrong one passes zero too."""

    def __init__(self) -> None:
        # The range is kept: the operator's next rule goes without a load that is withheld.
        self._doubted: dict[str, tuple[InputRange, int]] = {}

    def absurd(self, ranges: Mapping[str, InputRange], inputs: Mapping[str, float]) -> list[str]:
        earlier, self._doubted = self._doubted, {}
        if earlier:
            ranges = {**{name: span for name, (span, _) in earlier.items()}, **ranges}
        pv_kw = inputs.get("pv_kw", 0.0)
        for name, span in ranges.items():
            ticks = earlier[name][1] if name in earlier else 0
            if name in inputs:
                ticks += -1 if span.holds(inputs[name], pv_kw) else 1
            if ticks > 0:
                self._doubted[name] = span, min(ticks, _LONGEST_DOUBT_TICKS)
        return list(self._doubted)
