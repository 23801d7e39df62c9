"""Which of a rule and its companions a tick can run, and what that one asks for."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from shared._rule import FEEDBACK_INPUTS, LOCAL_INPUTS, Evaluator, Feedback, Rule, expansions_of
from shared._wire import Mode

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

    def decide(self, values: Mapping[str, float], why_open_loop: str | None = None) -> Decision:
        """The first that has all its inputs. With `why_open_loop`, the first without feedback."""
        if "pv_kw" not in values:
            return Decision("fallback", "bad local inputs: pv_kw")
        values = {**values, "q_max_kvar": float(self.rule.limits.headroom_kvar(values["pv_kw"]))}
        problems: dict[str, None] = {}  # in order, and each once
        for evaluator in self.evaluators:
            if problem := _obstacle(evaluator, values, why_open_loop):
                problems[problem] = None
            elif math.isfinite(q_kvar := evaluator.kvar(values)):
                mode: Mode = "local" if problems else "rule"
                return Decision(mode, "; ".join(problems) or None, q_kvar, evaluator.feedback)
            else:
                problems["the rule's output is not finite"] = None
        return Decision("fallback", "; ".join(problems))


def _obstacle(
    evaluator: Evaluator, values: Mapping[str, float], why_open_loop: str | None
) -> str | None:
    if why_open_loop and any(name in FEEDBACK_INPUTS for name in evaluator.inputs):
        return why_open_loop
    missing = [name for name in evaluator.inputs if name not in values]
    if local := [name for name in missing if name in LOCAL_INPUTS]:
        return f"bad local inputs: {', '.join(local)}"
    return f"stale remote inputs: {', '.join(missing)}" if missing else None
