"""What the inverters' vars did to a feeder, estimated on its linear model."""

import math
import threading
from dataclasses import dataclass, replace
from datetime import datetime, timedelta

import numpy as np
import pandas as pd

from kernelvar._grid.feeder import Feeder
from kernelvar._grid.linear import LinearModel, linear_model
from kernelvar._readings.align import align
from kernelvar._readings.records import readings_from_frame
from kernelvar._readings.snapshots import Snapshots
from operator_service._service import Operator
from operator_service._store.feeders import FeederState
from shared._types import Flags, Floats, Indices

# Estimates take the processor, which this process shares with the agents' requests.
ONE_AT_A_TIME = threading.Lock()
_MAX_SITE_MINUTES = 60_000
_MAX_MINUTES = 1440
_LEAD_IN = timedelta(hours=1)  # an interval reading that began before the span still covers it


@dataclass(frozen=True, eq=False)
class Voltages:
    """Over all nodes, at each of T times."""

    lowest: Floats
    highest: Floats
    mean_square_deviation: Floats

    @classmethod
    def of(cls, voltage: Floats, target: Floats) -> "Voltages":
        squares = np.square(voltage - target).mean(axis=1)
        return cls(voltage.min(axis=1), voltage.max(axis=1), squares)


@dataclass(frozen=True)
class Outcome:
    lowest_pu: float
    highest_pu: float
    minutes_outside_band: int
    rms_deviation_pu: float


@dataclass(frozen=True, eq=False)
class Effect:
    """At T times that have readings. Where no inverter `reported`, there is nothing to compare."""

    seconds: Indices
    step_minutes: int
    reported: Flags
    reported_share: float  # of the inverters, at those times
    measured_share: float  # of the sites' loads and PV
    follows_voltages: bool  # False: none was measured, and the supply is the feeder file's
    without: Voltages
    delivered: Voltages  # NaN where none reported
    loss_change_kwh: float
    nodes_pu: Floats  # (T, M) with the vars that were reported
    snapshots: Snapshots  # at those times

    @property
    def minutes(self) -> int:
        return int(self.reported.sum()) * self.step_minutes

    def outcome(self, voltages: Voltages, band: tuple[float, float]) -> Outcome:
        lowest, highest = voltages.lowest[self.reported], voltages.highest[self.reported]
        outside = np.count_nonzero((lowest < band[0]) | (highest > band[1]))
        deviation = math.sqrt(voltages.mean_square_deviation[self.reported].mean())
        return Outcome(lowest.min(), highest.max(), int(outside) * self.step_minutes, deviation)


def sampling_minutes(model: Feeder, span: timedelta) -> int:
    """Every minute of a small feeder is used, and one in so many of a large one."""
    minutes = span.total_seconds() / 60
    return math.ceil(minutes * max(len(model.sites) / _MAX_SITE_MINUTES, 1 / _MAX_MINUTES))


def whole_minutes(start: datetime, now: datetime, every: int) -> tuple[Indices, datetime]:
    """The starts, in epoch seconds, of one minute out of `every`, and the end of the last.

    Agents are still reporting the present minute, and a sum over some of them would mislead.
    """
    end, step_s = now.replace(second=0, microsecond=0) - timedelta(microseconds=1), 60 * every
    first_s = -(-int(start.timestamp()) // step_s) * step_s
    return np.arange(first_s, end.timestamp(), step_s).astype(np.intp), end


def load_snapshots(
    operator: Operator, feeder: FeederState, reports: pd.DataFrame, start: datetime, end: datetime
) -> Snapshots:
    """The stored readings, with `reports`: telemetry joins them only when a design is made."""
    model = operator.feeders.model(feeder)
    readings = operator.readings.load(feeder.id, model, start - _LEAD_IN, end, feeder.batch)
    measured = reports.drop(columns="setpoint_kvar")
    fresh = readings_from_frame(None, model, telemetry=measured, skip_unknown=True).telemetry
    return align(model, replace(readings, telemetry=fresh), start - _LEAD_IN, end)


def estimate_effect(
    model: Feeder, snapshots: Snapshots, reports: pd.DataFrame, seconds: Indices, step_minutes: int
) -> Effect | None:
    """Compare the vars in `reports` with none, at those of `seconds` that have readings."""
    taken = snapshots.times.astype("datetime64[s]").astype(np.intp)
    rows = np.searchsorted(taken, seconds, side="right") - 1
    covered = rows >= 0
    covered[covered] = seconds[covered] - taken[rows[covered]] < snapshots.step_s
    if not covered.any():
        return None
    seconds, now = seconds[covered], snapshots.take(rows[covered])
    table = reports.pivot(index="time", columns="site", values="q_kvar")
    q_kvar = table.reindex(index=seconds, columns=[site.id for site in model.sites]).to_numpy(float)
    known = np.isfinite(q_kvar)
    reported = known.any(axis=1)

    grid = linear_model(model)
    p, q_load = (now.pv_kw - now.load_kw) / model.base_kva, -now.load_kvar / model.base_kva
    q = np.where(known, q_kvar, 0.0) / model.base_kva
    without = grid.voltages_pu(p, q_load)
    shift = _supply_shift_pu(grid, now, seconds, without, model.base_kva)
    if shift is not None:
        without = without + shift[:, None]
    delivered = without + q @ grid.x.T
    loss_change = _var_losses_pu(grid, p, q_load + q) - _var_losses_pu(grid, p, q_load)
    return Effect(
        seconds=seconds,
        step_minutes=step_minutes,
        reported=reported,
        reported_share=float(known.sum() / max(reported.sum() * len(model.inverters), 1)),
        measured_share=float(now.measured.mean()),
        follows_voltages=shift is not None,
        without=Voltages.of(without, grid.v_target),
        delivered=Voltages.of(np.where(reported[:, None], delivered, np.nan), grid.v_target),
        loss_change_kwh=float(loss_change.sum()) * model.base_kva * step_minutes / 60,
        nodes_pu=delivered,
        snapshots=now,
    )


def _supply_shift_pu(
    grid: LinearModel, snapshots: Snapshots, seconds: Indices, without: Floats, base_kva: float
) -> Floats | None:
    """(T,) by how much the median sensor reads above the model, whose voltages (T, M) are
    `without` vars. Left out, the vars that answer a high supply would seem to pull voltage low.
    """
    read = snapshots.voltages
    if read is None:
        return None
    modelled = (without + np.nan_to_num(read.q_kvar) / base_kva @ grid.x.T).T
    errors = np.vstack(
        [read.site_pu.T - grid.site_nodes @ modelled, read.meter_pu.T - grid.meter_nodes @ modelled]
    )
    known = np.isfinite(errors).any(axis=0)
    if not known.any():
        return None
    return np.asarray(np.interp(seconds, seconds[known], np.nanmedian(errors[:, known], axis=0)))


def _var_losses_pu(grid: LinearModel, p: Floats, q: Floats) -> Floats:
    """The losses (T,) that depend on the reactive injections (T, S)."""
    slope = q @ grid.loss_qq
    if grid.loss_qp is not None:
        slope += 2 * p @ grid.loss_qp.T
    if grid.loss_q is not None:
        slope += 2 * grid.loss_q
    return np.asarray((q * slope).sum(axis=1))
