"""A finished backtest."""

import math
from dataclasses import asdict, dataclass
from datetime import UTC
from typing import Any

import numpy as np
import pandas as pd

from kernelvar._backtest.ac import run_power_flow
from kernelvar._backtest.conditions import World
from kernelvar._backtest.cycle import Cycle
from kernelvar._backtest.loop import Outcome
from kernelvar._backtest.supply import Supply
from kernelvar._design.objective import Objective, gap_percent
from kernelvar._grid.feeder import Feeder
from kernelvar._readings.snapshots import Snapshots
from shared._types import Floats

# J grows with the square of the powers, so meters that are 1 % off put it 2 % off. A gain counts
# from there on, and only if it is more than J makes of a voltage sensor's noise at every node.
_LEAST_GAIN = 0.02
_LEAST_DEVIATION_PU = 0.0005


@dataclass(frozen=True, kw_only=True)
class Score:
    """One controller's result, by AC power flow. Only in `linear` is the gap the linear model's.

    `gap_percent` is None where the optimum gains too little over no control to be measured, or
    where this controller leaves the power flow without a solution. `ac_objective` is the mean of J
    in per unit, with total losses in place of those that vars cause. `move_percent` is the mean
    change of the outputs at a 30 s tick, of the inverters' rating.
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


@dataclass(frozen=True, eq=False)
class Trace:
    """One controller over the scored times."""

    outcome: Outcome
    change: Floats  # (T,) J less J with no control; NaN where this one alone has no solution
    cycle: Cycle | None
    remarks: tuple[str, ...] = ()

    def notes(self) -> list[str]:
        notes = [*self.remarks, *(self.cycle.notes() if self.cycle else ())]
        if unsolved := np.count_nonzero(np.isnan(self.outcome.ac.loss_kw)):
            notes.append(
                f"the AC power flow has no solution at {unsolved} times, which count as outside "
                "the band and add no losses"
            )
        return notes


@dataclass(frozen=True)
class Gain:
    """What the optimum gains over no control, of which a gap is a share. Each is a sum of J."""

    optimal_change: float
    cost_none: float
    noise: float  # J of a deviation that no sensor would show

    @property
    def percent(self) -> float | None:
        """Of J with no control. None if that is itself too small to measure."""
        return -100 * self.optimal_change / self.cost_none if self.cost_none > self.noise else None

    @property
    def why_no_gap(self) -> str | None:
        percent, least = self.percent, 100 * _LEAST_GAIN
        if percent is not None and round(percent, 2) < 0:
            return (
                f"the optimum's J is {-percent:.2f} % above that of no control, since holding the "
                "band or moving taps costs more than it gains"
            )
        if percent is not None and percent < least:
            return (
                "no control is already near the optimum, which lowers J by only "
                f"{percent:z.2f} %; under {least:g} % is within the error of meters"
            )
        if percent is None or -self.optimal_change <= self.noise:
            return (
                "no control is already near the optimum, which gains less than a voltage deviation "
                f"of {_LEAST_DEVIATION_PU:g} pu costs; that is within the noise of sensors"
            )
        return None

    def gap_percent(self, change: float) -> float | None:
        if self.why_no_gap or math.isnan(change):
            return None
        return gap_percent(change, self.optimal_change)


class Backtest:
    """What `backtest` returns: `scores` by controller, `notes` to the user, and the setpoints."""

    def __init__(
        self,
        _objective: Objective,
        _snapshots: Snapshots,
        _optimal_change: Floats,
        _traces: dict[str, Trace],
        _notes: list[str],
        _world: World,
        _supply: Supply,
    ) -> None:
        self._world = _world
        self._supply = _supply  # in the scored minutes
        self._objective = _objective
        self._snapshots = _snapshots
        self._optimal_change = _optimal_change
        self._traces = _traces
        self._times = pd.DatetimeIndex(_snapshots.times, tz=UTC).tz_convert(self.feeder.timezone)
        # Times that could not be compared, or in which no var is to be had, have no change at all.
        self._cost_none = np.nan_to_num(self._cost_without_control()) * (_optimal_change != 0)
        self._gain = self._gain_in(slice(None))
        why = self._gain.why_no_gap
        self.notes = (*_notes, *([f"there is no gap to report: {why}"] if why else []))
        self.scores = {name: self._score(trace) for name, trace in _traces.items()}

    @property
    def feeder(self) -> Feeder:
        return self._objective.feeder

    def _cost_without_control(self) -> Floats:
        """J (T,) by AC power flow, whether or not `none` was scored."""
        objective, trace = self._objective, self._traces.get("none")
        if trace is None and self._world.conditions.name == "linear":  # whose changes are not AC's
            nothing = np.zeros((len(objective.sites), len(self._snapshots)))
            return run_power_flow(objective, self._snapshots, nothing).cost(objective)
        trace = trace or next(iter(self._traces.values()))
        return trace.outcome.ac.cost(objective) - trace.change

    def _gain_in(self, rows: slice) -> Gain:
        change, nodes = self._optimal_change[rows], len(self._objective.model.nodes)
        noise = self.feeder.objective.voltage_weight * nodes * _LEAST_DEVIATION_PU**2 * len(change)
        return Gain(float(change.sum()), float(self._cost_none[rows].sum()), max(noise, 1e-12))

    def _score(self, trace: Trace) -> Score:
        outcome, ac, minutes = trace.outcome, trace.outcome.ac, self._snapshots.step_s / 60
        deviation = float(np.nanmean(ac.squared_deviation))
        return Score(
            gap_percent=self._gain.gap_percent(float(trace.change.sum())),
            loss_kwh=float(np.nansum(ac.loss_kw)) * minutes / 60,
            reactive_kvarh=outcome.reactive_kvarh,
            min_voltage_pu=float(np.nanmin(ac.min_voltage_pu)),
            max_voltage_pu=float(np.nanmax(ac.max_voltage_pu)),
            # Upwards, so that a few seconds outside are not reported as none.
            minutes_outside_band=math.ceil(round(ac.outside_share.sum() * minutes, 6)),
            rms_deviation_pu=(deviation / len(self._objective.model.nodes)) ** 0.5,
            ac_objective=float(np.nanmean(ac.cost(self._objective))),
            tap_operations=ac.tap_operations,
            capacitor_operations=ac.capacitor_operations,
            move_percent=100 * outcome.moved_kvar / float(self._objective.kva.sum()),
        )

    def summary(self) -> dict[str, Any]:
        """The scores and settings as plain JSON values."""
        controllers = {name: asdict(score) for name, score in self.scores.items()}
        for name, trace in self._traces.items():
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
        step = pd.Timedelta(seconds=self._snapshots.step_s)
        return {
            "feeder": self.feeder.name,
            "from": self._times[0].isoformat(),
            "to": (self._times[-1] + step).isoformat(),
            "scored_minutes": round(len(self._times) * self._snapshots.step_s / 60),
            **self.feeder.objective.model_dump(mode="json"),
            "conditions": self._world.conditions.name,
            "seed": self._world.seed if self._world.conditions.imperfect else None,
            "supply": {
                "minutes": self._supply.minutes(),
                "file": self._supply.file,
                "mean_pu": round(float(self._supply.voltage_pu.mean()), 6),
                "deviation_pu": round(float(self._supply.voltage_pu.std()), 6),
            },
            "optimal_gain_percent": self._gain.percent,
            "why_no_gap": self._gain.why_no_gap,
            "controllers": controllers,
            "notes": list(self.notes),
        }

    def setpoints(self) -> pd.DataFrame:
        """Columns `time`, `controller`, `site` and `q_kvar`, after each scored time's last tick."""
        index = pd.MultiIndex.from_product(
            [self._times, list(self._traces), list(self._objective.sites)],
            names=["time", "controller", "site"],
        )
        q_kvar = np.stack([trace.outcome.q_kvar.T for trace in self._traces.values()], axis=1)
        return pd.DataFrame({"q_kvar": q_kvar.ravel()}, index=index).reset_index()
