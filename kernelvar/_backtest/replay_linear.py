"""The conditions `linear`: every controller acts at once, and is scored on the linear model."""

from collections.abc import Callable, Mapping, Sequence
from datetime import UTC, datetime

import numpy as np
import pandas as pd

from kernelvar._backtest.ac_series import resumptions, run_power_flow
from kernelvar._backtest.closed_loop import Trajectory
from kernelvar._backtest.controllers.applied import applied_kvar
from kernelvar._backtest.controllers.baselines import stale_output, volt_var_output
from kernelvar._backtest.cycle import Cycle, period_starts
from kernelvar._backtest.plant import TICKS_S
from kernelvar._backtest.record import Trace
from kernelvar._design import Objective, history_start, optimal_output, rule_outputs_kvar
from kernelvar._feeder import Feeder
from kernelvar._readings import Readings
from kernelvar._snapshots import Snapshots, align
from shared._types import Floats, Indices


def replay_linear(
    objective: Objective,
    snapshots: Snapshots,
    rows: Indices,
    names: Sequence[str],
    cycles: Mapping[str, Cycle],
    applied: Mapping[str, pd.DataFrame],
    history: Readings,
    advance: Callable[[], None],
) -> tuple[Floats, dict[str, Trace]]:
    """The optimum's change of J in the scored `rows`, and each controller's trace."""
    scored, base_kva = snapshots.take(rows), objective.feeder.base_kva
    seconds = scored.times.astype("datetime64[s]").astype(np.int64)
    given = {
        name: applied_kvar(name, table, objective.feeder, seconds, seconds)
        for name, table in applied.items()
    }
    scenarios = objective.scenarios(scored)
    optimal = optimal_output(objective, scenarios)
    advance()
    ruled = _rule_outputs_kvar(objective.feeder, history, scored, cycles, advance)

    none, agents = objective.settled(scenarios), objective.has_agent[:, None]

    def with_others(q: Floats) -> Floats:
        return np.where(agents, q, objective.settled(scenarios, q))

    def change(q: Floats) -> Floats:
        return objective.change(scenarios, q) - objective.change(scenarios, none)

    def output(name: str) -> Floats:
        if name in given:
            return with_others(given[name].T / base_kva)
        if name in ruled:
            q = np.zeros_like(none)
            q[objective.has_agent] = ruled[name] / base_kva
            ruleless = np.flatnonzero(~np.isfinite(q).all(axis=0))
            cycles[name].ruleless_minutes = len(ruleless) * scored.step_s // 60
            if len(ruleless):
                q[:, ruleless] = volt_var_output(objective, scenarios.take(ruleless))
            return with_others(q)
        if name == "stale":
            return objective.settled(scenarios, stale_output(objective, snapshots, rows, optimal))
        if name == "volt-var":
            return volt_var_output(objective, scenarios)
        return none if name == "none" else optimal

    traces = {}
    minutes = len(scored) * scored.step_s / 60
    for name in names:
        q = output(name)
        q_kvar = q * base_kva
        moves = np.abs(np.diff(q_kvar))[:, ~resumptions(scored)[1:]]
        trajectory = Trajectory(
            q_kvar,
            float(np.abs(q_kvar).sum()) * (scored.step_s / 60) / 60,
            float(moves.sum()) / (minutes * len(TICKS_S)),
            run_power_flow(objective, scored, q_kvar),
        )
        traces[name] = Trace(trajectory, change(q), cycles.get(name))
        advance()
    return change(optimal), traces


def _rule_outputs_kvar(
    feeder: Feeder,
    history: Readings,
    scored: Snapshots,
    cycles: Mapping[str, Cycle],
    advance: Callable[[], None],
) -> dict[str, Floats]:
    """Design at the start of every scored period. Outputs (N, T) are NaN with no rule in force."""
    outputs = {name: np.full((len(feeder.agents), len(scored)), np.nan) for name in cycles}
    starts = period_starts(scored)
    for start in np.unique(starts) if cycles else ():
        at, columns = datetime.fromtimestamp(int(start), UTC), np.flatnonzero(starts == start)
        past = align(feeder, history, history_start(feeder, at), at)
        for name, cycle in cycles.items():
            cycle.design(past, at)
            if rules := cycle.rules_at(at):
                outputs[name][:, columns] = rule_outputs_kvar(feeder, scored.take(columns), rules)
            advance()
    return outputs
