"""All that a finished backtest found, for its tables, reports and hosting studies."""

import math
from dataclasses import asdict, dataclass
from datetime import UTC
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from kernelvar._backtest.ac_series import run_power_flow
from kernelvar._backtest.closed_loop import Trajectory
from kernelvar._backtest.conditions import GroundTruth
from kernelvar._backtest.cycle import Cycle
from kernelvar._backtest.supply import Supply
from kernelvar._design import Gain, Objective, gap_percent
from kernelvar._feeder import Feeder
from kernelvar._snapshots import Snapshots
from shared._types import Floats


@dataclass(frozen=True, kw_only=True)
class Score:
    """One controller's result, by AC power flow. Only in `linear` is the gap the linear model's.

    `gap_percent` is None where the optimum does no better on J than no control, or where this
    controller leaves the power flow without a solution. Where the optimum gains too little to be
    measured, `gap_has_meaning` is False, and tables and summaries show no gap.

    `ac_objective` is the mean of J in per unit, with total losses in place of those that vars
    cause. `move_percent` is the mean change of the outputs at a 30 s tick, of their rating.
    """

    gap_percent: float | None
    loss_kwh: float
    reactive_kvarh: float
    min_voltage_pu: float
    max_voltage_pu: float
    minutes_outside_band: int
    rms_deviation_pu: float
    ac_objective: float
    tap_operations: int
    capacitor_operations: int
    move_percent: float
    gap_has_meaning: bool = True


@dataclass(frozen=True, eq=False)
class Trace:
    """One controller over the scored times."""

    trajectory: Trajectory
    change: Floats  # (T,) J less J with no control; NaN where this one alone has no solution
    cycle: Cycle | None
    remarks: tuple[str, ...] = ()

    def notes(self) -> list[str]:
        notes = [*self.remarks, *(self.cycle.notes() if self.cycle else ())]
        if unsolved := np.count_nonzero(np.isnan(self.trajectory.ac.loss_kw)):
            notes.append(
                f"the AC power flow has no solution at {unsolved} times, which count as outside "
                "the band and add no losses"
            )
        return notes


@dataclass(frozen=True, eq=False)
class BacktestRecord:
    """Over the T scored snapshots."""

    objective: Objective
    snapshots: Snapshots
    optimal_change: Floats  # (T,) the optimum's J less J with no control
    traces: dict[str, Trace]
    remarks: list[str]
    ground_truth: GroundTruth
    supply: Supply  # in the scored minutes

    @property
    def feeder(self) -> Feeder:
        return self.objective.feeder

    @cached_property
    def times(self) -> pd.DatetimeIndex:
        return pd.DatetimeIndex(self.snapshots.times, tz=UTC).tz_convert(self.feeder.timezone)

    @cached_property
    def scores(self) -> dict[str, Score]:
        return {name: self._score(trace) for name, trace in self.traces.items()}

    @property
    def notes(self) -> tuple[str, ...]:
        why = self.gain.why_no_gap
        return (*self.remarks, *([f"there is no gap to report: {why}"] if why else []))

    @property
    def gain(self) -> Gain:
        return self.gain_in(slice(None))

    def gain_in(self, rows: slice) -> Gain:
        change = self.optimal_change[rows]
        # Times that could not be compared, or in which no var is to be had, have no change at all.
        cost_none = np.nan_to_num(self._cost_without_control[rows]) * (change != 0)
        return Gain.of(self.objective, change, cost_none)

    @cached_property
    def _cost_without_control(self) -> Floats:
        """J (T,) by AC power flow, whether or not `none` was scored."""
        objective, trace = self.objective, self.traces.get("none")
        if (
            trace is None and self.ground_truth.conditions.name == "linear"
        ):  # whose changes are not AC's
            nothing = np.zeros((len(objective.sites), len(self.snapshots)))
            return run_power_flow(objective, self.snapshots, nothing).cost(objective)
        trace = trace or next(iter(self.traces.values()))
        return trace.trajectory.ac.cost(objective) - trace.change

    def _score(self, trace: Trace) -> Score:
        trajectory, ac, minutes = trace.trajectory, trace.trajectory.ac, self.snapshots.step_s / 60
        deviation = float(np.nanmean(ac.squared_deviation))
        gap = gap_percent(float(trace.change.sum()), self.gain.optimal_change)
        return Score(
            gap_percent=None if gap is None or math.isnan(gap) else gap,
            gap_has_meaning=self.gain.why_no_gap is None,
            loss_kwh=float(np.nansum(ac.loss_kw)) * minutes / 60,
            reactive_kvarh=trajectory.reactive_kvarh,
            min_voltage_pu=float(np.nanmin(ac.min_voltage_pu)),
            max_voltage_pu=float(np.nanmax(ac.max_voltage_pu)),
            # Upwards, so that a few seconds outside are not reported as none.
            minutes_outside_band=math.ceil(round(ac.outside_share.sum() * minutes, 6)),
            rms_deviation_pu=(deviation / len(self.objective.model.nodes)) ** 0.5,
            ac_objective=float(np.nanmean(ac.cost(self.objective))),
            tap_operations=ac.tap_operations,
            capacitor_operations=ac.capacitor_operations,
            move_percent=100 * trajectory.moved_kvar / float(self.objective.kva.sum()),
        )

    def summary(self) -> dict[str, Any]:
        controllers = {
            name: asdict(score) | ({} if score.gap_has_meaning else {"gap_percent": None})
            for name, score in self.scores.items()
        }
        for name, trace in self.traces.items():
            if trace.cycle is not None:
                fit = trace.cycle.calibration
                controllers[name] |= {
                    "designs": trace.cycle.designs,
                    "failed_designs": len(trace.cycle.failures),
                    "rule_bytes": trace.cycle.rule_bytes,
                    "buses_outside_band": list(trace.cycle.buses_outside_band),
                    "calibration_verdicts": dict(trace.cycle.verdicts),
                    "last_calibration": fit and fit.model_dump(mode="json"),
                }
        step = pd.Timedelta(seconds=self.snapshots.step_s)
        return {
            "feeder": self.feeder.name,
            "from": self.times[0].isoformat(),
            "to": (self.times[-1] + step).isoformat(),
            "scored_minutes": round(len(self.times) * self.snapshots.step_s / 60),
            **self.feeder.objective.model_dump(mode="json"),
            "conditions": self.ground_truth.conditions.name,
            "seed": self.ground_truth.seed if self.ground_truth.conditions.imperfect else None,
            "supply": {
                "minutes": self.supply.minutes(),
                "file": self.supply.file,
                "mean_pu": round(float(self.supply.voltage_pu.mean()), 6),
                "deviation_pu": round(float(self.supply.voltage_pu.std()), 6),
            },
            "optimal_gain_percent": self.gain.percent,
            "why_no_gap": self.gain.why_no_gap,
            "controllers": controllers,
            "notes": list(self.notes),
        }

    def setpoints(self) -> pd.DataFrame:
        index = pd.MultiIndex.from_product(
            [self.times, list(self.traces), list(self.objective.sites)],
            names=["time", "controller", "site"],
        )
        q_kvar = np.stack([trace.trajectory.q_kvar.T for trace in self.traces.values()], axis=1)
        return pd.DataFrame({"q_kvar": q_kvar.ravel()}, index=index).reset_index()
