"""What the operator has told this agent, and which rules it will take."""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime, timedelta

from pydantic import ValidationError

from shared._control_law import STOPPED
from shared._curve import Curve, range_problems
from shared._errors import KernelvarError
from shared._messages import Signal
from shared._rule import Rule, expansions_of
from shared._rule_choice import ReadyRule

RULE_FORMAT = 2  # the newest that this agent can run
_ROUNDING = 1e-3  # in ratings for each per unit: a gain of zero may come out just under it
_EARLY_START = timedelta(seconds=5)
# After its rule's end. A feeder changes, and nobody can stop an agent that is out of reach.
_CURVE_LIFE = timedelta(days=30)
_ROUNDED_UP = 1.01  # of the rating


class RuleRefusedError(KernelvarError):
    """The rule on offer must not be used."""


class HeldRule(ReadyRule):
    """A checked rule, ready to evaluate."""

    def __init__(self, rule: Rule, etag: str | None = None) -> None:
        super().__init__(rule)
        self.etag = etag
        self.curve_problem: str | None = None

    def without_curve(self, problem: str | None = None) -> "HeldRule":
        if self.rule.curve is None and problem is None:
            return self
        held = HeldRule(self.rule.model_copy(update={"curve": None}), self.etag)
        held.curve_problem = problem and f"refused the rule's curve: {problem}"
        return held

    def is_early(self, now: datetime) -> bool:
        return self.rule.valid_from - now > _EARLY_START

    def has_expired(self, now: datetime) -> bool:
        return now >= self.rule.valid_until


@dataclass(frozen=True)
class OperatorState:
    """Replaced whole by the link's thread, so a tick never sees half of a change."""

    held: HeldRule | None = None
    stopped: bool = False
    signals: Mapping[str, Signal] = field(default_factory=dict)

    def rule_at(self, now: datetime) -> HeldRule | str:
        """The rule to run, or why there is none."""
        if self.stopped:
            return STOPPED
        if self.held is None:
            return "no rule"
        if self.held.has_expired(now):
            return "the rule has expired"
        return "the rule is not valid yet" if self.held.is_early(now) else self.held

    def curve_at(self, now: datetime) -> Curve | None:
        """The tuned curve to fall back on."""
        held = self.held
        if held is None or held.is_early(now) or now - held.rule.valid_until > _CURVE_LIFE:
            return None
        return held.rule.curve


def parse_rule(body: bytes | str, etag: str | None, feeder: str, site: str) -> HeldRule:
    """Refuses a rule that is malformed, not finite, unstable, or meant for another inverter.

    A bad curve costs only the curve.
    """
    try:
        rule = Rule.model_validate_json(body)
    except ValidationError as error:
        if any(fault["loc"][:1] != ("curve",) for fault in error.errors()):
            raise RuleRefusedError(_explain(error, body)) from None
        held = parse_rule(json.dumps(json.loads(body) | {"curve": None}), etag, feeder, site)
        return held.without_curve(_explain(error, body))
    if (rule.feeder, rule.site) != (feeder, site):
        raise RuleRefusedError(f"it is for site {rule.site!r} of feeder {rule.feeder!r}")
    held = HeldRule(rule, etag)
    for expansion, evaluator in zip(expansions_of(rule), held.evaluators, strict=True):
        typical = dict(zip(expansion.inputs, expansion.offset, strict=True))
        if not math.isfinite(evaluator.kvar(typical)):
            raise RuleRefusedError("its output is not finite")
        gain, memory = evaluator.feedback
        if gain < -_ROUNDING * rule.limits.kva or abs(memory) >= 1:
            raise RuleRefusedError(
                f"its feedback would run away (gain {gain:.3g} kvar/pu, memory {memory:.3g})"
            )
    most_kvar = _ROUNDED_UP * rule.limits.kva
    if rule.curve and (problems := range_problems(rule.curve, most_kvar, most_kvar)):
        return held.without_curve(problems[0])
    return held


def check_succession(offered: HeldRule, held: HeldRule | None, now: datetime) -> None:
    """Refuses a step back. Once the held rule has expired, a restored operator starts afresh."""
    if offered.is_early(now):
        raise RuleRefusedError(f"it is not valid until {offered.rule.valid_from.isoformat()}")
    if held is None or held.has_expired(now) or held.is_early(now):
        return
    if offered.rule.version < held.rule.version:
        raise RuleRefusedError(
            f"version {offered.rule.version} is older than version {held.rule.version}"
        )
    if offered.has_expired(now):
        raise RuleRefusedError("it has already expired")


def _explain(error: ValidationError, body: bytes | str) -> str:
    faults = error.errors(include_input=False)
    if any(fault["loc"] == ("format_version",) for fault in faults):
        found = json.loads(body)["format_version"]
        return f"it has format {found!r:.20}, this agent's is {RULE_FORMAT}: upgrade the agent"
    where = ".".join(map(str, faults[0]["loc"]))
    return f"it is malformed: {where + ': ' if where else ''}{faults[0]['msg']}"
