"""Which mode a tick runs in, and what the rule asks for."""

import math
from dataclasses import dataclass
from datetime import datetime

from inverter_agent._driver import Measurement
from inverter_agent._orders import Orders
from shared._rule import LOCAL_INPUTS, Evaluator
from shared._wire import Mode


@dataclass(frozen=True)
class Decision:
    mode: Mode
    reason: str | None = None
    q_kvar: float | None = None  # unclipped; None in fallback


def decide(orders: Orders, measured: Measurement, now: datetime, max_age_s: float) -> Decision:
    held = orders.held
    if orders.stopped:
        return Decision("fallback", "stopped by the operator")
    if held is None:
        return Decision("fallback", "no rule")
    if held.has_expired(now):
        return Decision("fallback", "the rule has expired")
    if held.is_early(now):
        return Decision("fallback", "the rule is not valid yet")
    if measured.pv_kw is None:
        return Decision("fallback", "bad local inputs: pv_kw")

    local = {
        "pv_kw": measured.pv_kw,
        "q_max_kvar": float(held.rule.limits.headroom_kvar(measured.pv_kw)),
        "load_kw": measured.load_kw,
        "load_kvar": measured.load_kvar,
    }
    values = {
        name: signal.value
        for name, signal in orders.signals.items()
        if name not in LOCAL_INPUTS and abs((now - signal.time).total_seconds()) <= max_age_s
    }
    values |= {name: value for name, value in local.items() if value is not None}

    q_kvar, problem = _evaluate(held.main, values)
    if problem is None:
        return Decision("rule", None, q_kvar)
    if held.local is not None:
        q_kvar, local_problem = _evaluate(held.local, values)
        if local_problem is None:
            return Decision("local", problem, q_kvar)
    return Decision("fallback", problem)


def _evaluate(evaluator: Evaluator, values: dict[str, float]) -> tuple[float | None, str | None]:
    missing = [name for name in evaluator.inputs if name not in values]
    if local := [name for name in missing if name in LOCAL_INPUTS]:
        return None, f"bad local inputs: {', '.join(local)}"
    if missing:
        return None, f"stale remote inputs: {', '.join(missing)}"
    q_kvar = evaluator.kvar(values)
    return (q_kvar, None) if math.isfinite(q_kvar) else (None, "the rule's output is not finite")
