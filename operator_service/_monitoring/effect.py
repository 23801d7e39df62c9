"""What the inverters' vars did to a feeder, estimated on its linear model."""

import math
import threading
from dataclasses import dataclass, replace
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import sqlalchemy as sa

from kernelvar._feeder import Feeder
from kernelvar._grid import LinearModel, linear_model
from kernelvar._readings import readings_from_frame
from kernelvar._snapshots import Snapshots, align
from operator_service._monitoring.autonomous import Autonomous
from operator_service._monitoring.supply import supply_shift_pu
from operator_service._service import Operator
from operator_service._store import FeederState
from operator_service._store.schema import latest_telemetry
from shared._messages import QUIET_S
from shared._types import Flags, Floats, Indices

# Estimates take the processor, which this process shares with the agents' requests.
ONE_AT_A_TIME = threading.Lock()
_MAX_SITE_MINUTES = 60_000
_MAX_MINUTES = 1440
_LEAD_IN = timedelta(hours=1)  # an interval reading that began before the span still covers it
_BATCH_DUE = timedelta(seconds=QUIET_S + 30)


@dataclass(frozen=True, eq=False)
class Voltages:
    """Over all nodes, at each of T times: min v, max v and mean (v - target)^2, in per unit."""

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
    reported_share: float  # of the agents, at those times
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


def reported_until(operator: Operator, feeder: FeederState, now: datetime) -> datetime:
    """The end of the last minute that all agents have reported, but for those that are overdue."""
    latest = latest_telemetry.c
    query = sa.select(sa.func.min(latest.time))
    query = query.where(latest.feeder_id == feeder.id, latest.time >= now - _BATCH_DUE)
    with operator.database.read() as connection:
        oldest: datetime | None = connection.scalar(query)
    return min(oldest + timedelta(minutes=1), now) if oldest else now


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
    """Compare the vars in `reports` with none, at those of `seconds` that have readings.

    v = v(p, q_load) + supply shift + X q, in per unit, with v (T, M) and q (T, S). Inverters
    without an agent answer the voltage in both cases.
    """
    taken = snapshots.times.astype("datetime64[s]").astype(np.intp)
    rows = np.searchsorted(taken, seconds, side="right") - 1
    covered = rows >= 0
    covered[covered] = seconds[covered] - taken[rows[covered]] < snapshots.step_s
    if not covered.any():
        return None
    seconds, now = seconds[covered], snapshots.take(rows[covered])
    table = reports.pivot(index="time", columns="site", values="q_kvar")
    q_kvar = table.reindex(index=seconds, columns=[site.id for site in model.sites]).to_numpy(float)
    known = np.isfinite(q_kvar) & [bool(s.inverter and s.inverter.agent) for s in model.sites]
    reported = known.any(axis=1)

    grid = linear_model(model)
    p, q_load = (now.pv_kw - now.load_kw) / model.base_kva, -now.load_kvar / model.base_kva
    q = np.where(known, q_kvar, 0.0) / model.base_kva
    bare, others = grid.voltages_pu(p, q_load), Autonomous(model, grid, now.pv_kw)
    shift = supply_shift_pu(grid, now.voltages, seconds, bare, others, model.base_kva)
    if shift is not None:
        bare = bare + shift[:, None]
    q_without, q = others.settled(bare), q + others.settled(bare + q @ grid.x.T)
    without, delivered = bare + q_without @ grid.x.T, bare + q @ grid.x.T
    loss_change = _var_losses_pu(grid, p, q_load + q) - _var_losses_pu(grid, p, q_load + q_without)
    return Effect(
        seconds=seconds,
        step_minutes=step_minutes,
        reported=reported,
        reported_share=float(known.sum() / max(reported.sum() * len(model.agents), 1)),
        measured_share=float(now.measured.mean()),
        follows_voltages=shift is not None,
        without=Voltages.of(without, grid.v_target),
        delivered=Voltages.of(np.where(reported[:, None], delivered, np.nan), grid.v_target),
        loss_change_kwh=float(loss_change.sum()) * model.base_kva * step_minutes / 60,
        nodes_pu=delivered,
        snapshots=now,
    )


def _var_losses_pu(grid: LinearModel, p: Floats, q: Floats) -> Floats:
    """The losses (T,) that depend on the reactive injections, from p and q (T, S), in per unit.

    loss = q' L_qq q + 2 q' L_qp p + 2 q' l_q
    """
    slope = q @ grid.loss_qq
    if grid.loss_qp is not None:
        slope += 2 * p @ grid.loss_qp.T
    if grid.loss_q is not None:
        slope += 2 * grid.loss_q
    return np.asarray((q * slope).sum(axis=1))
