"""Running a backtest."""

from collections.abc import Callable, Mapping, Sequence
from datetime import datetime
from functools import cache
from itertools import count
from os import PathLike

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from kernelvar._backtest.closed_loop import ClosedLoop
from kernelvar._backtest.conditions import ConditionsName, GroundTruth, conditions_named
from kernelvar._backtest.controllers.tuned import TUNED
from kernelvar._backtest.cycle import Cycle, period_starts
from kernelvar._backtest.plant import Plant
from kernelvar._backtest.record import BacktestRecord
from kernelvar._backtest.replay_closed import replay_closed
from kernelvar._backtest.replay_linear import replay_linear
from kernelvar._backtest.result import Backtest
from kernelvar._backtest.scored_rows import scored_rows
from kernelvar._backtest.simulated_readings import SimulatedReadings
from kernelvar._backtest.supply import Supply, supply_notes
from kernelvar._backtest.supply_file import read_supply
from kernelvar._backtest.window import Hours
from kernelvar._design import Objective
from kernelvar._feeder import METHODS, Feeder
from kernelvar._readings import Readings
from shared._errors import InputError
from shared._rule import DESIGN_PERIOD_S

BASELINES = ("none", "optimal", "central", "stale", "volt-var", TUNED)
DEFAULT_CONTROLLERS = (*BASELINES, "paper-linear", "paper-gaussian", "rules", "rules-local")


def default_controllers(*, linear: bool) -> list[str]:
    closed_only = ("central", TUNED)  # on the linear model, central dispatch is the optimum
    return [name for name in DEFAULT_CONTROLLERS if not (linear and name in closed_only)]


def backtest(
    feeder: Feeder,
    readings: Readings,
    *,
    start: datetime | str | None = None,
    end: datetime | str | None = None,
    hours: Hours | str | None = None,
    controllers: Sequence[str] | None = None,
    applied: Mapping[str, pd.DataFrame] | None = None,
    training: Readings | None = None,
    progress: Callable[[int, int], None] | None = None,
    conditions: ConditionsName = "exact",
    supply: str | PathLike[str] | None = None,
    seed: int = 0,
) -> Backtest:
    """Score controllers on the readings from `start` up to `end`, within `hours` of each day.

    `hours` is (11, 18) or "11-18". Times without an offset are in the feeder's time zone. Earlier
    readings serve as history; without a `start`, scoring begins at the first design that has 30
    minutes of it. Rules are designed from `training` if that is given. `applied` adds setpoints
    from elsewhere, by name: tables of kvar with a row for each time and a column for each
    inverter's site. `progress` is called with the steps done and the total.

    `conditions` says how the simulated feeder and its meters differ from the file, and `seed`
    draws the differences. `supply` is a file of the source's voltage, for the times at which the
    readings have none.
    """
    record = record_backtest(
        feeder,
        readings,
        start=start,
        end=end,
        hours=hours,
        controllers=controllers,
        applied=applied,
        training=training,
        progress=progress,
        conditions=conditions,
        supply=supply,
        seed=seed,
    )
    return Backtest(record)


def record_backtest(
    feeder: Feeder,
    readings: Readings,
    *,
    start: datetime | str | None = None,
    end: datetime | str | None = None,
    hours: Hours | str | None = None,
    controllers: Sequence[str] | None = None,
    applied: Mapping[str, pd.DataFrame] | None = None,
    training: Readings | None = None,
    progress: Callable[[int, int], None] | None = None,
    conditions: ConditionsName = "exact",
    supply: str | PathLike[str] | None = None,
    seed: int = 0,
    gaps: bool = True,
) -> BacktestRecord:
    """`backtest` with all that it found. Without `gaps`, the optimum runs only if it is named."""
    ground_truth, applied = GroundTruth(feeder, conditions_named(conditions), seed), applied or {}
    linear = conditions == "linear"
    if controllers is None:
        controllers = default_controllers(linear=linear)
    names = _checked_names(controllers, applied)
    if not feeder.inverters:
        raise InputError(f"feeder {feeder.name!r} has no inverters; give at least one site one")
    if linear and supply is not None:
        raise InputError("the linear model's supply is steady; choose other conditions to move it")
    if linear and TUNED in names and TUNED not in applied:
        raise InputError(f"{TUNED} is designed in closed loop; choose conditions other than linear")
    supply_file = None if supply is None else read_supply(supply, feeder)
    snapshots, rows = scored_rows(feeder, readings, start, end, hours, with_history=not linear)
    scored = snapshots.take(rows)
    methods: list[str] = [name for name in names if name in METHODS and name not in applied]
    designed = [name for name in names if name in (*METHODS, TUNED) and name not in applied]
    cycles = {name: Cycle(feeder, name, ground_truth.conditions) for name in designed}
    notes = [*readings.notes, *snapshots.coverage.notes]
    done = count(1)

    def advance() -> None:
        if progress is not None:
            progress(next(done), len(methods) * len(np.unique(periods)) + len(names) + 1)

    with threadpool_limits(1):
        objective = Objective(feeder, list(feeder.inverters))
        if linear:
            periods = period_starts(scored)
            supplied = Supply.steady(feeder, len(scored) * scored.step_s // 60)
            history = readings if training is None else training
            optimal_change, traces = replay_linear(
                objective, snapshots, rows, names, cycles, applied, history, advance
            )
        else:
            first = min(t["time"].iloc[0] for t in (readings.sites, readings.telemetry) if len(t))
            plant = Plant(ground_truth, snapshots, supply_file, int(first.timestamp()))
            loop = ClosedLoop(plant, objective, rows)
            periods, supplied = loop.seconds // DESIGN_PERIOD_S, plant.supply.take(loop.minutes)
            notes += supply_notes(ground_truth, supplied)
            if objective.model.regulators is not None:
                notes.append(
                    "the optimum takes each regulator to be in the middle of its band, so the gap "
                    "is rough and can be negative; compare tap operations and voltages too"
                )
            simulated = cache(lambda: SimulatedReadings(plant, readings, training))
            optimal_change, traces = replay_closed(
                objective, loop, names, cycles, applied, simulated, advance, gaps
            )

    if without := len(feeder.inverters) - len(feeder.agents):
        notes.append(
            f"{without} of {len(feeder.inverters)} inverters have no agent, and do what the feeder "
            "file says under every controller, also `none` and `optimal`"
        )
    for name, trace in traces.items():
        notes += [f"{name}: {note}" for note in trace.notes()]
    return BacktestRecord(objective, scored, optimal_change, traces, notes, ground_truth, supplied)


def _checked_names(controllers: Sequence[str], applied: Mapping[str, object]) -> list[str]:
    known = (*BASELINES, *METHODS)
    unknown = [repr(name) for name in controllers if name not in known and name not in applied]
    names = list(dict.fromkeys([*controllers, *applied]))
    if unknown or not names:
        fault = f"unknown controller {', '.join(unknown)}" if unknown else "no controller is named"
        raise InputError(f"{fault}; choose from {', '.join(known)}")
    return names
