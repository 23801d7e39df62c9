"""Calibration, from snapshots and back to them."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from threadpoolctl import threadpool_limits

from kernelvar._design.autonomous_vars import inverter_vars_kvar
from kernelvar._errors import PowerFlowError
from kernelvar._feeder import Feeder
from kernelvar._grid import (
    CalibrationReport,
    Measurements,
    RobustFit,
    flow_shares,
    report_of,
    robust_fit,
)
from kernelvar._snapshots import Snapshots, Voltages, fill
from shared._types import Flags, Floats

MIN_TIMES = 10
_PINNING_SHARE = 0.5  # of the sensors that read fast, which make a snapshot fit to train on
_SEES_LOADS = 0.01


@dataclass(frozen=True, eq=False)
class Calibration:
    """A sensor reads the model's voltage plus its offset, which is NaN if it is of no use."""

    feeder: Feeder  # with the fitted impedances
    snapshots: Snapshots  # with the supply, and the loads that the voltages and flows imply
    site_offset_pu: Floats  # (S,)
    meter_offset_pu: Floats  # (V,)
    site_noise_pu: Floats  # (S,)
    meter_noise_pu: Floats  # (V,)
    report: CalibrationReport


def calibrate(feeder: Feeder, snapshots: Snapshots) -> Calibration:
    """Fit the lines, the supply and the sensors to the voltages in `snapshots`.

    Unless the verdict is `explained`, feeder and snapshots come back as given, with no offsets.
    """
    voltages, rows = snapshots.voltages, np.zeros(len(snapshots), dtype=bool)
    if voltages is not None:
        rows |= ~np.isnan(np.c_[voltages.site_pu, voltages.meter_pu]).all(axis=1)
    if voltages is None or rows.sum() < MIN_TIMES:
        note = f"a fit needs voltages at {MIN_TIMES} times or more, and there are {rows.sum()}"
        return _as_given(feeder, snapshots, _without_fit(feeder, "too-few", note))
    kept = slice(None) if rows.all() else rows  # which spares a copy
    data = _measurements(feeder, snapshots.take(kept), voltages.take(kept))
    # BLAS sums in another order on each number of threads, and a design must be repeatable.
    with threadpool_limits(1):
        try:
            screened = robust_fit(feeder, data)
        except PowerFlowError as error:
            note = f"{error}; check the units of the readings and of the feeder's impedances"
            return _as_given(feeder, snapshots, _without_fit(feeder, "unexplained", note))
        report, fit = report_of(screened), screened.fit
        if screened.unexplained:
            return _as_given(feeder, snapshots, report)
        estimated = _estimated(snapshots, rows, screened)
    offsets, noises = np.full((2, len(feeder.sites) + len(feeder.voltage_meters)), np.nan)
    usable = ~np.isnan(fit.noises()) & ((~np.isnan(fit.data.voltage)).sum(axis=0) >= MIN_TIMES)
    offsets[data.sensors[usable]] = fit.offsets()[usable]
    noises[data.sensors[usable]] = fit.noises()[usable]
    site, meter = slice(len(feeder.sites)), slice(len(feeder.sites), None)
    return Calibration(
        fit.feeder, estimated, offsets[site], offsets[meter], noises[site], noises[meter], report
    )


def _as_given(feeder: Feeder, snapshots: Snapshots, report: CalibrationReport) -> Calibration:
    sites, meters = (np.full(len(each), np.nan) for each in (feeder.sites, feeder.voltage_meters))
    return Calibration(feeder, snapshots, sites, meters, sites, meters, report)


def _without_fit(
    feeder: Feeder, verdict: Literal["too-few", "unexplained"], note: str
) -> CalibrationReport:
    return CalibrationReport(
        verdict=verdict,
        voltages=0,
        sensors=0,
        error_before_pu=0,
        error_after_pu=0,
        supply_mean_pu=feeder.source.voltage_pu,
        supply_deviation_pu=0,
        notes=(note,),
    )


def _measurements(feeder: Feeder, snapshots: Snapshots, voltages: Voltages) -> Measurements:
    base, read = feeder.base_kva, np.c_[voltages.site_pu, voltages.meter_pu]
    sensors = np.flatnonzero(~np.isnan(read).all(axis=0))
    shares = flow_shares(feeder, feeder.flow_meters)
    # A flow that was not measured is the sum of its sites.
    beyond = (snapshots.flow_kw - (snapshots.load_kw - snapshots.pv_kw) @ shares.T) / base
    spans = np.c_[voltages.site_span_s, voltages.meter_span_s][:, sensors]
    return Measurements(
        seconds=snapshots.times.astype("datetime64[s]").astype(np.int64),
        step_s=snapshots.step_s,
        load_p=snapshots.load_kw / base,
        load_q=snapshots.load_kvar / base,
        load_span_s=np.where(snapshots.measured, voltages.load_span_s, np.inf),
        pv=snapshots.pv_kw / base,
        inverter_q=inverter_vars_kvar(feeder, snapshots, voltages) / base,
        sensors=sensors,
        voltage=read[:, sensors],
        voltage_span_s=spans.astype(np.float64),
        flow=np.where(np.abs(beyond) > 1e-10, beyond, np.nan),
        flow_shares=shares,
    )


def _estimated(snapshots: Snapshots, rows: Flags, screened: RobustFit) -> Snapshots:
    """With a likely state at the `rows` that had voltages: the expected one would be too calm."""
    fit, data, base = screened.fit, screened.fit.data, screened.fit.file.base_kva
    state = fit.state(np.random.default_rng(0))
    active, reactive = np.hsplit(base * state[:, fit.disturbances.shape[1] :], 2)
    load_kw, load_kvar, flow_kw, trainable = (
        getattr(snapshots, name).copy() for name in ("load_kw", "load_kvar", "flow_kw", "trainable")
    )
    load_kw[rows] += active
    load_kvar[rows] += reactive + active * data.kvar_per_kw()
    flow_kw[rows] += np.isnan(data.flow) * (active @ data.flow_shares.T)

    read = ~np.isnan(data.voltage)
    supply = np.full(len(snapshots), np.nan)
    supply[rows] = np.where(read.any(axis=1), fit.file.source.voltage_pu + state[:, 0], np.nan)
    # The source's meter alone says nothing of the loads.
    loads_seen = np.abs(fit.responses).max(axis=1) > _SEES_LOADS * np.abs(fit.responses).max()
    fast = (read & (data.voltage_span_s <= data.step_s))[:, loads_seen].sum(axis=1)
    pinned = fast >= max(1, _PINNING_SHARE * fast.max())
    trainable[rows] = (trainable[rows] | pinned) & ~screened.excluded
    return replace(
        snapshots,
        load_kw=load_kw,
        load_kvar=load_kvar,
        flow_kw=flow_kw,
        trainable=trainable,
        supply_pu=fill(supply, snapshots.times.astype("datetime64[s]").astype(np.int64)),
    )
