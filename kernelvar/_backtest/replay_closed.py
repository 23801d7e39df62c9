"""The conditions that close the loop: every controller acts at the agents' ticks, on AC."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache

import numpy as np
import pandas as pd

from kernelvar._backtest.closed_loop import ClosedLoop, Controller, Trajectory
from kernelvar._backtest.controllers.agents import Agents, OperatedAgents
from kernelvar._backtest.controllers.applied import applied_kvar
from kernelvar._backtest.controllers.baselines import STALE_BY
from kernelvar._backtest.controllers.central import Central
from kernelvar._backtest.controllers.tuned import TUNED, Tuned
from kernelvar._backtest.cycle import Cycle
from kernelvar._backtest.plant import TICKS_S, Plant
from kernelvar._backtest.record import Trace
from kernelvar._backtest.simulated_readings import SimulatedReadings
from kernelvar._design import Objective, ac_optimum
from kernelvar._grid import CurveArrays
from shared._types import Floats, Indices

_BEYOND_LIMITS = 0.01  # of the rating: more than a device's rounding


def replay_closed(
    objective: Objective,
    loop: ClosedLoop,
    names: Sequence[str],
    cycles: Mapping[str, Cycle],
    applied: Mapping[str, pd.DataFrame],
    simulated: Callable[[], SimulatedReadings],
    advance: Callable[[], None],
    gaps: bool,
) -> tuple[Floats, dict[str, Trace]]:
    """The optimum's change of J in the scored snapshots, and each controller's trace.

    Without `gaps`, no control and the optimum run only if they are named, and all changes are NaN.
    """
    plant = loop.plant
    given = {name: _applied_by_tick(name, table, loop) for name, table in applied.items()}
    earlier_s = loop.seconds - STALE_BY // np.timedelta64(1, "s")
    earlier = np.searchsorted(plant.seconds, earlier_s, "right") - 1
    wanted = np.union1d(loop.minutes, earlier[earlier >= 0]) if "stale" in names else loop.minutes
    # The last row stays zero, for the times that have nothing before them.
    optimum = np.zeros((len(plant.seconds) + 1, len(objective.sites)))
    if gaps or {"optimal", "stale"} & set(names):
        optimum[wanted] = _optimum_kvar(plant, wanted)

    def controller(name: str) -> Controller:
        if name == TUNED:
            return Tuned(loop, cycles[name], simulated())
        if name in cycles:
            return OperatedAgents(loop, cycles[name], simulated(), advance)
        if name == "volt-var":
            return Agents(loop)
        if name == "central":
            return Central(loop, objective)
        rows = {"optimal": loop.minutes, "stale": earlier, "none": np.full_like(earlier, -1)}[name]
        return lambda tick: optimum[rows[tick.minute]]

    @cache
    def trajectory(name: str) -> Trajectory:
        return loop.run(controller(name))

    def change(of: Trajectory) -> Floats:
        if not gaps:
            return np.full_like(of.ac.loss_kw, np.nan)
        cost_none = trajectory("none").ac.cost(objective)
        comparable = np.isfinite(cost_none + trajectory("optimal").ac.cost(objective))
        return np.where(comparable, of.ac.cost(objective) - cost_none, 0.0)

    optimal_change = change(trajectory("optimal" if gaps else names[0]))
    advance()
    traces = {}
    for name in names:
        if name in given:
            own = loop.run(_following(given[name], loop))
            traces[name] = Trace(
                own, change(own), None, _clipping_notes(given[name], objective, loop)
            )
        else:
            traces[name] = Trace(trajectory(name), change(trajectory(name)), cycles.get(name))
        advance()
    return optimal_change, traces


def _optimum_kvar(plant: Plant, minutes: Indices) -> Floats:
    """The best outputs (T, N) on the real feeder."""
    feeder, (distinct, last) = plant.ground_truth.feeder, plant.changes(minutes)
    objective = Objective(feeder, list(feeder.inverters), ac=True)
    curves, bias_pu = (
        objective.curves,
        plant.ground_truth.site_bias_pu[plant.columns[plant.on_curves]],
    )
    objective.curves = CurveArrays(curves.voltage - bias_pu[:, None], curves.q)
    q = ac_optimum(objective, plant.snapshots(distinct))
    return np.asarray(q.T[last] * feeder.base_kva)


def _applied_by_tick(name: str, table: pd.DataFrame, loop: ClosedLoop) -> Floats:
    """Outputs (T, ticks, N). A row holds from the next tick on, within its snapshot."""
    step_s, feeder = loop.plant.truth.step_s, loop.plant.ground_truth.file
    since = loop.seconds // step_s * step_s
    ticks = [applied_kvar(name, table, feeder, since, loop.seconds + tick) for tick in TICKS_S]
    return np.stack(ticks, axis=1)


def _following(q_kvar: Floats, loop: ClosedLoop) -> Controller:
    return lambda tick: q_kvar[
        tick.minute, int(tick.second - loop.seconds[tick.minute] > TICKS_S[0])
    ]


def _clipping_notes(q_kvar: Floats, objective: Objective, loop: ClosedLoop) -> tuple[str, ...]:
    excess = np.abs(q_kvar - q_kvar.clip(loop.lowest_kvar[:, None], loop.highest_kvar[:, None]))
    beyond = (excess > _BEYOND_LIMITS * objective.kva) & objective.has_agent
    minutes = np.count_nonzero(beyond.any(axis=(1, 2)))
    return (f"in {minutes} minutes a setpoint was cut to the inverter's limits",) if minutes else ()
