"""Calibration, from snapshots and back to them."""

from dataclasses import dataclass, replace

import numpy as np
from threadpoolctl import threadpool_limits

from kernelvar._grid.calibration.fit import Fit
from kernelvar._grid.calibration.measurements import Measurements
from kernelvar._grid.calibration.report import CalibrationReport
from kernelvar._grid.calibration.sensitivity import Sensitivity
from kernelvar._grid.feeder import Feeder
from kernelvar._grid.flows import flow_shares
from kernelvar._readings.filling import fill
from kernelvar._readings.snapshots import Snapshots, Voltages
from shared._types import Flags, Floats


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
    """Fit the lines, the supply and the sensors to the voltages in `snapshots`."""
    voltages = snapshots.voltages
    if voltages is None:
        return _too_few(feeder, snapshots)
    rows = ~np.isnan(np.c_[voltages.site_pu, voltages.meter_pu]).all(axis=1)
    if rows.sum() < 10:
        return _too_few(feeder, snapshots)
    data = _measurements(feeder, snapshots.take(rows), voltages.take(rows))
    with threadpool_limits(1):
        fit = Fit(feeder, data, Sensitivity(feeder, data.sensors, data.load_sizes()))
        state = fit.state(np.random.default_rng(0))
    offsets, noises = np.full((2, len(feeder.sites) + len(feeder.voltage_meters)), np.nan)
    offsets[data.sensors], noises[data.sensors] = fit.offsets(), fit.noises()
    estimated = _with_state(feeder, snapshots, rows, data, state)
    supply = feeder.source.voltage_pu + fit.disturbances[:, 0]
    report = CalibrationReport(
        verdict="explained",
        voltages=int((~np.isnan(data.voltage)).sum()),
        sensors=len(data.sensors),
        error_before_pu=np.sqrt(np.nanmean(fit.before**2)),
        error_after_pu=np.sqrt(np.nanmean((fit.residuals - fit.offsets()) ** 2)),
        supply_mean_pu=supply.mean(),
        supply_deviation_pu=supply.std(),
    )
    sites = len(feeder.sites)
    return Calibration(
        fit.feeder,
        estimated,
        offsets[:sites],
        offsets[sites:],
        noises[:sites],
        noises[sites:],
        report,
    )


def _too_few(feeder: Feeder, snapshots: Snapshots) -> Calibration:
    sites, meters = (np.full(len(n), np.nan) for n in (feeder.sites, feeder.voltage_meters))
    report = CalibrationReport(
        verdict="too-few",
        voltages=0,
        sensors=0,
        error_before_pu=0,
        error_after_pu=0,
        supply_mean_pu=feeder.source.voltage_pu,
        supply_deviation_pu=0,
    )
    return Calibration(feeder, snapshots, sites, meters, sites, meters, report)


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
        inverter_q=np.nan_to_num(voltages.q_kvar) / base,
        sensors=sensors,
        voltage=read[:, sensors],
        voltage_span_s=spans.astype(np.float64),
        flow=np.where(np.abs(beyond) > 1e-10, beyond, np.nan),
        flow_shares=shares,
    )


def _with_state(
    feeder: Feeder,
    snapshots: Snapshots,
    rows: Flags,
    data: Measurements,
    state: tuple[Floats, Floats, Floats],
) -> Snapshots:
    disturbances, active, reactive = state
    supply = np.full(len(snapshots), np.nan)
    supply[rows] = feeder.source.voltage_pu + disturbances[:, 0]
    load_kw, load_kvar = snapshots.load_kw.copy(), snapshots.load_kvar.copy()
    load_kw[rows] += active * feeder.base_kva
    load_kvar[rows] += reactive * feeder.base_kva
    flow_kw = snapshots.flow_kw.copy()
    flow_kw[rows] += np.isnan(data.flow) * (active @ data.flow_shares.T) * feeder.base_kva
    trainable = snapshots.trainable.copy()
    trainable[rows] |= (~np.isnan(data.voltage) & (data.voltage_span_s <= data.step_s)).any(axis=1)
    return replace(
        snapshots,
        load_kw=load_kw,
        load_kvar=load_kvar,
        flow_kw=flow_kw,
        trainable=trainable,
        supply_pu=fill(supply, snapshots.times.astype("datetime64[s]").astype(np.int64)),
    )
