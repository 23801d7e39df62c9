"""A feeder and its readings, had every PV system and its inverter been `factor` times as large."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kernelvar._backtest import interval_means, minutes_of
from kernelvar._feeder import Feeder, Inverter
from kernelvar._grid import BatchFlow, flow_shares, linear_model
from kernelvar._readings import VOLTAGE, Readings, Rows
from kernelvar._snapshots import Snapshots
from shared._curve import Curve
from shared._types import Floats

_SIZES = ("kva", "max_inject_kvar", "max_absorb_kvar", "min_active_kw")


def scaled_feeder(feeder: Feeder, factor: float) -> Feeder:
    sites = [
        site.model_copy(update={"inverter": _scaled_inverter(site.inverter, factor)})
        if site.inverter
        else site
        for site in feeder.sites
    ]
    return feeder.model_copy(update={"sites": tuple(sites)})


def _scaled_inverter(inverter: Inverter, factor: float) -> Inverter:
    sizes = {name: getattr(inverter, name) for name in _SIZES}
    update = {name: factor * size for name, size in sizes.items() if size is not None}
    if isinstance(curve := inverter.curve, Curve):
        q_kvar = tuple(factor * q for q in curve.q_kvar)
        update["curve"] = curve.model_copy(update={"q_kvar": q_kvar})
    return inverter.model_copy(update=update)


def scaled_readings(
    feeder: Feeder, readings: Readings, truth: Snapshots, factor: float
) -> Readings:
    """The same meters, with the same gaps and intervals. Of the voltages, only the source's stays.

    `truth` is `readings` aligned. Meters that see PV and load together are read off it afresh,
    since adding PV to a frozen or flipped meter would hide its fault from the screening.
    """
    ids, pv_kw = [site.id for site in feeder.sites], factor * truth.pv_kw
    net_kw = np.where(truth.measured, truth.load_kw - pv_kw, np.nan)

    def powers(rows: Rows) -> Rows:
        values = {"pv_kw": factor * rows.column("pv_kw"), "load_kw": rows.column("load_kw")}
        values["net_kw"] = _read_off(rows, "net_kw", ids, truth, net_kw)
        # A net meter's vars hold those that the inverter gave, which the backtest simulates.
        behind = _read_off(rows, "net_kvar", ids, truth, truth.load_kvar)
        own = rows.column("load_kvar")
        values["load_kvar"] = np.where(np.isnan(own), behind, own)
        return replace(rows, values=values).merged()

    lines, flows = feeder.flow_meters, Rows.from_table(readings.flows, "line")
    flow_kw = truth.flow_kw - (pv_kw - truth.pv_kw) @ flow_shares(feeder, lines).T
    flows = replace(flows, values={"flow_kw": _read_off(flows, "flow_kw", lines, truth, flow_kw)})
    return Readings(
        sites=powers(Rows.from_table(readings.sites, "site")).to_table("site"),
        telemetry=powers(Rows.from_table(readings.telemetry, "site")).to_table("site"),
        flows=flows.merged().to_table("line"),
        voltages=_source_voltages(feeder, readings, truth, pv_kw).to_table("bus"),
    )


def _source_voltages(feeder: Feeder, readings: Readings, truth: Snapshots, pv_kw: Floats) -> Rows:
    """What the source's meter would show of the same supply, with `pv_kw` (T, S) as the PV."""
    bus = feeder.source.bus
    if truth.voltages is None or bus not in feeder.voltage_meters:
        return Rows.empty()
    column = feeder.voltage_meters.index(bus)
    shown = truth.voltages.meter_pu[:, column]
    rise = np.where(np.isnan(shown), np.nan, 0.0)
    if any(feeder.source.z1_ohm):  # the supply is behind this impedance
        flow, meter = BatchFlow(feeder), linear_model(feeder).meter_nodes
        supply_pu, q = np.nan_to_num(shown, nan=1.0), -truth.load_kvar / feeder.base_kva
        before, after = (
            flow.solve((pv - truth.load_kw) / feeder.base_kva, q, supply_pu=supply_pu).voltage_pu
            for pv in (truth.pv_kw, pv_kw)
        )
        rise += np.nan_to_num((meter @ (after - before).T)[column])
    rows = Rows.from_table(readings.voltages, "bus")
    voltage_pu = rows.column(VOLTAGE) + _read_off(rows, VOLTAGE, [bus], truth, rise[:, None])
    return replace(rows, values={VOLTAGE: voltage_pu}).merged()


def _read_off(
    rows: Rows, field: str, names: Sequence[str], truth: Snapshots, series: Floats
) -> Floats:
    """For each row that has `field`, the mean of its name's column of `series` (T, len(names))."""
    columns = rows.positions({name: index for index, name in enumerate(names)}).astype(np.intp)
    wanted = (columns >= 0) & ~np.isnan(rows.column(field))
    values = np.full(len(rows), np.nan)
    if wanted.any():
        seconds, at = minutes_of(truth)
        values[wanted] = interval_means(rows.take(wanted), columns[wanted], seconds, series[at])
    return values
