"""Running a backtest."""

from collections.abc import Callable, Mapping, Sequence
from datetime import UTC, datetime, timedelta
from itertools import count

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from kernelvar._backtest.ac import run_power_flow
from kernelvar._backtest.baselines import stale_output, volt_var_output
from kernelvar._backtest.cycle import PERIOD_S, Cycle, period_starts, replay_cycles
from kernelvar._backtest.result import Backtest, Trace
from kernelvar._backtest.window import Hours, resolve_time, within_hours
from kernelvar._design.objective import Objective, gap_percent
from kernelvar._design.optimum import optimal_output
from kernelvar._design_settings import METHODS
from kernelvar._grid.feeder import Feeder
from kernelvar._readings.align import align
from kernelvar._readings.snapshots import Snapshots
from kernelvar._readings.table import Readings
from shared._errors import InputError
from shared._types import Floats, Indices

BASELINES = ("none", "optimal", "stale", "volt-var")
DEFAULT_CONTROLLERS = (*BASELINES, "paper-linear", "paper-gaussian", "rules", "rules-local")


def backtest(
    feeder: Feeder,
    readings: Readings,
    *,
    start: datetime | str | None = None,
    end: datetime | str | None = None,
    hours: Hours | str | None = None,
    controllers: Sequence[str] = DEFAULT_CONTROLLERS,
    applied: Mapping[str, pd.DataFrame] | None = None,
    training: Readings | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Backtest:
    """Score controllers on the readings from `start` up to `end`, within `hours` of each day.

    `hours` is (11, 18) or "11-18". Times without an offset are in the feeder's time zone. Earlier
    readings serve as history; without a `start`, scoring begins at the first design that has 30
    minutes of it. Rules are designed from `training` if that is given. `applied` adds setpoints
    from elsewhere, by name: tables of kvar with a row for each time and a column for each
    inverter's site. `progress` is called with the steps done and the total.
    """
    applied = applied or {}
    names = _checked_names(controllers, applied)
    if not feeder.inverters:
        raise InputError(f"feeder {feeder.name!r} has no inverters; give at least one site one")
    snapshots, rows = _scored_rows(feeder, readings, start, end, hours)
    scored = snapshots.take(rows)
    methods = [name for name in names if name in METHODS and name not in applied]
    steps = len(methods) * len(np.unique(period_starts(scored))) + len(names) + 1
    done = count(1)

    def advance() -> None:
        if progress is not None:
            progress(next(done), steps)

    with threadpool_limits(1):
        objective = Objective(feeder, list(feeder.inverters))
        scenarios = objective.scenarios(scored)
        optimal = optimal_output(objective, scenarios)
        advance()
        history = readings if training is None else training
        cycles = replay_cycles(feeder, history, scored, methods, advance)

        def output(name: str) -> Floats:
            if name in applied:
                return _applied_kvar(name, applied[name], objective, scored) / feeder.base_kva
            if name in cycles:
                q = cycles[name].q_kvar / feeder.base_kva
                ruleless = np.flatnonzero(~np.isfinite(q).all(axis=0))
                if len(ruleless):
                    q[:, ruleless] = volt_var_output(objective, scenarios.take(ruleless))
                return q
            if name == "stale":
                return scenarios.clip(stale_output(objective, snapshots, rows, optimal))
            if name == "volt-var":
                return volt_var_output(objective, scenarios)
            return optimal if name == "optimal" else np.zeros_like(optimal)

        traces = {}
        for name in names:
            q = output(name)
            ac = run_power_flow(objective, scored, q * feeder.base_kva)
            change = objective.change(scenarios, q)
            traces[name] = Trace(q * feeder.base_kva, change, ac, cycles.get(name))
            advance()

    optimal_change = objective.change(scenarios, optimal)
    notes = [*readings.notes, *snapshots.coverage.notes]
    if gap_percent(0.0, float(optimal_change.sum())) is None:
        notes.append(
            "there is no gap to report: the optimum does no better on J than no control, because "
            "there is nothing to correct or because holding the band costs more than it gains"
        )
    for name, trace in traces.items():
        notes += [f"{name}: {note}" for note in _trace_notes(trace, scored.step_s)]
    return Backtest(objective, scored, optimal_change, traces, notes)


def _checked_names(controllers: Sequence[str], applied: Mapping[str, object]) -> list[str]:
    known = (*BASELINES, *METHODS)
    unknown = [repr(name) for name in controllers if name not in known and name not in applied]
    names = list(dict.fromkeys([*controllers, *applied]))
    if unknown or not names:
        fault = f"unknown controller {', '.join(unknown)}" if unknown else "no controller is named"
        raise InputError(f"{fault}; choose from {', '.join(known)}")
    return names


def _scored_rows(
    feeder: Feeder,
    readings: Readings,
    start: datetime | str | None,
    end: datetime | str | None,
    hours: Hours | str | None,
) -> tuple[Snapshots, Indices]:
    """Snapshots that cover the backtest and the day before it, and the rows to score."""
    first = None if start is None else resolve_time(start, feeder)
    last = None if end is None else resolve_time(end, feeder)
    if first is not None and last is not None and last <= first:
        raise InputError(f"the backtest's end ({end}) must be after its start ({start})")
    snapshots = align(feeder, readings, first and first - timedelta(days=1), last)
    if first is None:
        seconds = snapshots.times.astype("datetime64[s]").astype(np.intp)
        wanted = period_starts(snapshots) >= seconds[:1] + PERIOD_S
    else:
        wanted = snapshots.times >= np.datetime64(first.replace(tzinfo=None))
    if hours is not None:
        wanted &= within_hours(snapshots.times, hours, feeder)
    if not wanted.any():
        times = readings.sites["time"].dt.tz_convert(feeder.timezone)
        span = f"run from {times.min()} to {times.max()}" if len(times) else "are empty"
        hint = "; the first 30 minutes are kept as history" if first is None else ""
        raise InputError(
            f"there is nothing to score in the chosen times: the readings {span}{hint}"
        )
    return snapshots, np.flatnonzero(wanted)


def _applied_kvar(
    name: str, table: pd.DataFrame, objective: Objective, scored: Snapshots
) -> Floats:
    times = pd.DatetimeIndex(scored.times, tz=UTC)
    q_kvar = table.reindex(index=times, columns=list(objective.sites)).to_numpy(np.float64).T
    if not np.isfinite(q_kvar).all():
        site, time = np.argwhere(~np.isfinite(q_kvar))[0]
        raise InputError(
            f"the setpoints of {name!r} have no value for site {objective.sites[site]!r} at "
            f"{times[int(time)].isoformat()}"
        )
    return q_kvar


def _trace_notes(trace: Trace, step_s: int) -> list[str]:
    notes = [] if trace.cycle is None else _cycle_notes(trace.cycle, step_s)
    if unsolved := np.count_nonzero(np.isnan(trace.ac.loss_kw)):
        notes.append(
            f"the AC power flow has no solution at {unsolved} times, which count as outside the "
            "band and add no losses"
        )
    return notes


def _cycle_notes(cycle: Cycle, step_s: int) -> list[str]:
    notes = []
    if cycle.failures:
        notes.append(f"{len(cycle.failures)} designs were not published; first {cycle.failures[0]}")
    if ruleless := np.count_nonzero(np.isnan(cycle.q_kvar[0])):
        notes.append(f"volt-var stood in for {ruleless * step_s // 60} minutes with no valid rule")
    if buses := list(cycle.buses_outside_band):
        more = f" and {len(buses) - 10} more" if len(buses) > 10 else ""
        notes.append(f"the band cannot always be held at buses {', '.join(buses[:10])}{more}")
    return notes
