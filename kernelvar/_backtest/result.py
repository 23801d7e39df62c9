"""A finished backtest."""

from dataclasses import asdict, dataclass
from datetime import UTC
from typing import Any

import numpy as np
import pandas as pd

from kernelvar._backtest.ac import AcSeries
from kernelvar._backtest.cycle import Cycle
from kernelvar._design.objective import Objective, gap_percent
from kernelvar._grid.feeder import Feeder
from kernelvar._readings.snapshots import Snapshots
from shared._types import Floats

# The AC solution's own rounding must not count as leaving the band.
_BAND_TOLERANCE_PU = 1e-6


@dataclass(frozen=True, kw_only=True)
class Score:
    """One controller's result. All but the gap come from AC power flow.

    `gap_percent` is None where the optimum does no better on J than no control. `ac_objective` is
    the mean of J in per unit, with total losses in place of those that vars cause.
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


@dataclass(frozen=True, eq=False)
class Trace:
    """One controller over the scored times."""

    q_kvar: Floats  # (N, T)
    change: Floats  # (T,) J less J with no control, on the linear model
    ac: AcSeries
    cycle: Cycle | None


class Backtest:
    """What `backtest` returns: `scores` by controller, `notes` to the user, and the setpoints."""

    def __init__(
        self,
        _objective: Objective,
        _snapshots: Snapshots,
        _optimal_change: Floats,
        _traces: dict[str, Trace],
        _notes: list[str],
    ) -> None:
        self._objective = _objective
        self._snapshots = _snapshots
        self._optimal_change = _optimal_change
        self._traces = _traces
        self._times = pd.DatetimeIndex(_snapshots.times, tz=UTC).tz_convert(self.feeder.timezone)
        self.notes = tuple(_notes)
        self.scores = {name: self._score(trace) for name, trace in _traces.items()}

    @property
    def feeder(self) -> Feeder:
        return self._objective.feeder

    def _score(self, trace: Trace) -> Score:
        ac, minutes = trace.ac, self._snapshots.step_s / 60
        low, high = self.feeder.objective.voltage_band_pu
        inside = (ac.min_voltage_pu >= low - _BAND_TOLERANCE_PU) & (
            ac.max_voltage_pu <= high + _BAND_TOLERANCE_PU
        )
        weight = self.feeder.objective.voltage_weight
        deviation = float(np.nanmean(ac.squared_deviation))
        loss_pu = float(np.nanmean(ac.loss_kw)) / self.feeder.base_kva
        return Score(
            gap_percent=gap_percent(float(trace.change.sum()), float(self._optimal_change.sum())),
            loss_kwh=float(np.nansum(ac.loss_kw)) * minutes / 60,
            reactive_kvarh=float(np.abs(trace.q_kvar).sum()) * minutes / 60,
            min_voltage_pu=float(np.nanmin(ac.min_voltage_pu)),
            max_voltage_pu=float(np.nanmax(ac.max_voltage_pu)),
            minutes_outside_band=round(np.count_nonzero(~inside) * minutes),
            rms_deviation_pu=(deviation / len(self._objective.model.nodes)) ** 0.5,
            ac_objective=weight * deviation + (1 - weight) * loss_pu,
            tap_operations=ac.tap_operations,
            capacitor_operations=ac.capacitor_operations,
        )

    def summary(self) -> dict[str, Any]:
        """The scores and settings as plain JSON values."""
        controllers = {name: asdict(score) for name, score in self.scores.items()}
        for name, trace in self._traces.items():
            if trace.cycle is not None:
                controllers[name] |= {
                    "designs": trace.cycle.designs,
                    "failed_designs": len(trace.cycle.failures),
                    "rule_bytes": trace.cycle.rule_bytes,
                    "buses_outside_band": list(trace.cycle.buses_outside_band),
                }
        step = pd.Timedelta(seconds=self._snapshots.step_s)
        return {
            "feeder": self.feeder.name,
            "from": self._times[0].isoformat(),
            "to": (self._times[-1] + step).isoformat(),
            "scored_minutes": round(len(self._times) * self._snapshots.step_s / 60),
            **self.feeder.objective.model_dump(mode="json"),
            "controllers": controllers,
            "notes": list(self.notes),
        }

    def setpoints(self) -> pd.DataFrame:
        """Columns `time`, `controller`, `site` and `q_kvar`, for every scored time."""
        index = pd.MultiIndex.from_product(
            [self._times, list(self._traces), list(self._objective.sites)],
            names=["time", "controller", "site"],
        )
        q_kvar = np.stack([trace.q_kvar.T for trace in self._traces.values()], axis=1)
        return pd.DataFrame({"q_kvar": q_kvar.ravel()}, index=index).reset_index()
