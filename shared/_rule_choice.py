"""Which of a rule and its companions a tick can run, and what that one asks for."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from shared._input_ranges import ABSURD, input_ranges
from shared._messages import Mode
from shared._rule import LOCAL_INPUTS, Evaluator, Feedback, Rule, expansions_of

NO_FEEDBACK = Feedback(0.0, 0.0)


class Decision(NamedTuple):
    mode: Mode
    reason: str | None = None
    q_kvar: float | None = None  # unclipped; None in fallback
    feedback: Feedback = NO_FEEDBACK


class ReadyRule:
    """A rule and its companions, ready to evaluate many times."""

    def __init__(self, rule: Rule) -> None:
        self.rule = rule
        self.evaluators = [Evaluator(expansion) for expansion in expansions_of(rule)]
        self.ranges = input_ranges(rule)

    def decide(self, values: Mapping[str, float], distrusted: Mapping[str, str]) -> Decision:
        """The first that has all its inputs, and none of those that are `distrusted` (and why)."""
        if "pv_kw" not in values:
            return Decision("fallback", "bad local inputs: pv_kw")
        values = {**values, "q_max_kvar": float(self.rule.limits.headroom_kvar(values["pv_kw"]))}
        problems: dict[str, None] = {}  # in order, and each once
        for evaluator in self.evaluators:
            if problem := _obstacle(evaluator, values, distrusted):
                problems[problem] = None
            elif math.isfinite(q_kvar := evaluator.kvar(values)):
                mode: Mode = "local" if problems else "rule"
                return Decision(mode, "; ".join(problems) or None, q_kvar, evaluator.feedback)
            else:
                problems["the rule's output is not finite"] = None
        return Decision("fallback", "; ".join(problems))


def _obstacle(
    evaluator: Evaluator, values: Mapping[str, float], distrusted: Mapping[str, str]
) -> str | None:
    if bad := distrusted and [name for name in evaluator.inputs if name in distrusted]:
        why = distrusted[bad[0]]
        named = ", ".join(name for name in bad if distrusted[name] == ABSURD)
        return f"{ABSURD}: {named}" if why == ABSURD else why
    missing = [name for name in evaluator.inputs if name not in values]
    if local := [name for name in missing if name in LOCAL_INPUTS]:
        return f"bad local inputs: {', '.join(local)}"
    return f"stale remote inputs: {', '.join(missing)}" if missing else None
