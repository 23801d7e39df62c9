"""What meters and agents would have told the operator, on the simulated feeder.

Powers are the given readings', with their gaps and their coarseness. Voltages and the inverters'
vars belong to the feeder that was measured, so the simulated ones take their place.
"""

from dataclasses import replace
from datetime import datetime

import numpy as np

from kernelvar._backtest.conditions import GroundTruth
from kernelvar._backtest.plant import Log, Plant, minutes_of
from kernelvar._backtest.window import midnight_before
from kernelvar._design import history_start
from kernelvar._readings import VOLTAGE, Readings, Rows, Seconds
from kernelvar._snapshots import Snapshots, align
from shared._types import Floats, Indices

_SLOW_INTERVAL_S = 900
_PAST_METER = ("pv_kw", "load_kw", "load_kvar", "net_kw")  # what no inverter's vars change


class SimulatedReadings:
    """`training` takes the place of the plant's own `readings` as the meters' powers."""

    def __init__(self, plant: Plant, readings: Readings, training: Readings | None = None) -> None:
        self._plant, self._feeder = plant, plant.ground_truth.file
        self._ids = tuple(site.id for site in self._feeder.sites)
        self._slow = plant.ground_truth.conditions.slow_meters
        source = readings if training is None else training
        aligned = plant.truth
        if training is not None and (self._slow or "net_kvar" in training.sites):
            aligned = align(self._feeder, training)
        if self._slow:
            sites, telemetry = self._slow_means(aligned), Rows.empty()
            flow_kw = {"flow_kw": plant.truth.flow_kw[plant.rows]}
            flows = _instants(plant.seconds, self._feeder.flow_meters, flow_kw).to_table("line")
        else:
            sites = self._powers(Rows.from_table(source.sites, "site"), aligned)
            telemetry = self._powers(Rows.from_table(source.telemetry, "site"), aligned)
            flows = source.flows
        self._power = Readings(self._with_errors(sites).to_table("site"), flows)
        self._telemetry = Readings(telemetry=self._with_errors(telemetry).to_table("site"))

    def history(self, log: Log, at: datetime) -> Snapshots:
        """What a design at `at` has to go on."""
        start = history_start(self._feeder, at)
        return align(self._feeder, self.known(log, start, at), start, at)

    def known(self, log: Log, start: datetime, at: datetime) -> Readings:
        """What has arrived by `at`, from `start` on. Slow meters report at midnight."""
        readings = self.made(log, start, at)
        if not self._slow:
            return readings
        midnight = midnight_before(int(at.timestamp()), self._feeder)
        sent = readings.between(end=datetime.fromtimestamp(midnight, at.tzinfo))
        return replace(readings, sites=sent.sites)

    def made(self, log: Log, start: datetime | None, end: datetime | None) -> Readings:
        """Every reading in the span. Agents and voltage meters report once a minute."""
        plant, power = self._plant, self._power.between(start, end)
        bounds = (start.timestamp() if start else -np.inf, end.timestamp() if end else np.inf)
        span = slice(*np.searchsorted(plant.seconds, bounds))
        seconds, site_pu = plant.seconds[span], log.site_pu[span]

        sites = Rows.from_table(power.sites, "site")
        by_meters = site_pu.copy()
        columns = plant.columns[plant.agents]
        by_meters[:, columns] = np.nan
        voltage_pu = interval_means(sites, self._columns(sites), seconds, by_meters)
        sites = replace(sites, values={**sites.values, VOLTAGE: voltage_pu})

        own = {VOLTAGE: site_pu[:, columns], "q_kvar": log.q_kvar[span][:, plant.agents]}
        if self._slow:
            own["pv_kw"] = plant.truth.pv_kw[np.ix_(plant.rows[span], columns)]
        earlier = Rows.from_table(self._telemetry.between(start, end).telemetry, "site")
        agents = Rows.join([earlier, _instants(seconds, tuple(self._feeder.agents), own)])
        meters = _instants(seconds, self._feeder.voltage_meters, {VOLTAGE: log.meter_pu[span]})
        return replace(
            power,
            sites=sites.to_table("site"),
            telemetry=agents.merged().to_table("site"),
            voltages=meters.merged().to_table("bus"),
        )

    def _columns(self, rows: Rows) -> Indices:
        return rows.positions({site: i for i, site in enumerate(self._ids)}).astype(np.intp)

    def _powers(self, rows: Rows, aligned: Snapshots) -> Rows:
        rows = rows.take(self._columns(rows) >= 0)
        values = {name: rows.values[name] for name in _PAST_METER if name in rows.values}
        if "net_kvar" in rows.values:  # which holds the vars that the real inverter gave
            seconds, at = minutes_of(aligned)
            behind = interval_means(rows, self._columns(rows), seconds, aligned.load_kvar[at])
            missing = np.isnan(rows.column("load_kvar")) & ~np.isnan(rows.values["net_kvar"])
            values["load_kvar"] = np.where(missing, behind, rows.column("load_kvar"))
        return replace(rows, values=values).merged()

    def _slow_means(self, aligned: Snapshots) -> Rows:
        seconds, at = minutes_of(aligned)
        interval_s = int(np.lcm(_SLOW_INTERVAL_S, aligned.step_s))
        rows = _instants(np.unique(seconds // interval_s) * interval_s, self._ids, {})
        rows = replace(rows, interval=rows.interval + interval_s)
        series = {n: getattr(aligned, n) for n in ("load_kw", "load_kvar", "pv_kw")}
        columns = self._columns(rows)
        values = {
            name: interval_means(
                rows, columns, seconds, np.where(aligned.measured, value, np.nan)[at]
            )
            for name, value in series.items()
        }
        return replace(rows, values=values).merged()

    def _with_errors(self, rows: Rows) -> Rows:
        plant = self._plant
        if not (plant.ground_truth.conditions.imperfect and len(rows)):
            return rows
        ones = np.ones((len(plant.seconds), len(self._ids)))
        active, reactive = (
            np.nan_to_num(interval_means(rows, self._columns(rows), plant.seconds, factor), nan=1.0)
            for factor in plant.ground_truth.read_loads(plant.seconds, ones, ones)
        )
        factors = {"load_kw": active, "net_kw": active, "load_kvar": reactive}
        return replace(rows, values={n: v * factors.get(n, 1) for n, v in rows.values.items()})


def reported_readings(ground_truth: GroundTruth, readings: Readings) -> Readings:
    """True loads and PV as the simulated meters and agents report them, without control."""
    plant = Plant(ground_truth, align(ground_truth.file, readings))
    reported = SimulatedReadings(plant, readings).made(plant.uncontrolled, None, None)
    return replace(reported, notes=readings.notes)


def _instants(seconds: Seconds, names: tuple[str, ...], series: dict[str, Floats]) -> Rows:
    """A row for each time and name, from series (T, len(names))."""
    time, code = seconds.repeat(len(names)), np.tile(np.arange(len(names)), len(seconds))
    values = {name: value.ravel() for name, value in series.items()}
    return Rows(time, np.zeros_like(time), names, code, values)


def interval_means(rows: Rows, columns: Indices, seconds: Seconds, series: Floats) -> Floats:
    """Each row's mean of its column of `series` (T, S); NaN unless half its minutes are known."""
    start, minutes = rows.time // 60 * 60, np.maximum((rows.interval + 30) // 60, 1)
    first, last = np.searchsorted(seconds, start), np.searchsorted(seconds, start + 60 * minutes)
    known = np.isfinite(series)
    count, total = (
        sums[last, columns] - sums[first, columns]
        for part in (known, np.where(known, series, 0.0))
        for sums in [np.pad(part.cumsum(axis=0), ((1, 0), (0, 0)))]
    )
    return np.where(2 * count >= minutes, total / np.maximum(count, 1), np.nan)
