"""What the simulated feeder's meters report, with the errors and delays of the conditions."""

from collections.abc import Iterator
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import numpy as np

from feeder_lab._operator_client import Row, rows_of
from feeder_lab._scenario import Minute, Scenario
from feeder_lab._simulation import Simulation
from kernelvar._backtest import midnight_before, reported_readings
from kernelvar._grid import flow_shares
from kernelvar._readings import VOLTAGE, Readings


def reported_history(scenario: Scenario, start: datetime) -> Readings:
    """What meters and agents would have sent by `start`, had there been no control."""
    ground_truth, history = scenario.ground_truth, scenario.history(start)
    if not len(history.sites):
        return history
    sent = reported_readings(ground_truth, history)
    if not ground_truth.conditions.slow_meters:
        return sent
    midnight = datetime.fromtimestamp(
        midnight_before(int(start.timestamp()), ground_truth.file), UTC
    )
    return replace(sent, sites=sent.between(end=midnight).sites)


class Meters:
    """Their readings as the lab runs. `shift` is the clock's time less the scenario's."""

    def __init__(self, scenario: Scenario, simulation: Simulation, shift: timedelta) -> None:
        self._scenario, self._simulation, self._shift = scenario, simulation, shift
        self._feeder = feeder = scenario.ground_truth.file
        self._slow = scenario.ground_truth.conditions.slow_meters
        self._shares = flow_shares(feeder, feeder.flow_meters if self._slow else ())

    def powers(self, minute: Minute) -> Iterator[Row]:
        """Sent as a minute starts."""
        simulation, time = self._simulation, (minute.start + self._shift).isoformat()
        flows = minute.flow_kw
        if self._slow:  # the operator cannot sum flows from meters that are a day late
            summed = (self._shares @ (minute.load_kw - simulation.pv_kw)).tolist()
            flows = dict(zip(self._feeder.flow_meters, summed, strict=True)) | flows
            yield from self._last_day(minute.start)
        for column in self._live(minute):
            yield {
                "time": time,
                "site": self._feeder.sites[column].id,
                "load_kw": float(simulation.sensed.load_kw[column]),
                "load_kvar": float(simulation.sensed.load_kvar[column]),
                "pv_kw": float(simulation.pv_kw[column]),
            }
        yield from ({"time": time, "line": line, "flow_kw": kw} for line, kw in flows.items())

    def voltages(self, minute: Minute, now: datetime) -> Iterator[Row]:
        """Those that no agent reports."""
        sensed, time = self._simulation.sensed, now.isoformat()
        for column in self._live(minute):
            if (site := self._feeder.sites[column]).inverter is None or not site.inverter.agent:
                yield {"time": time, "site": site.id, VOLTAGE: float(sensed.site_pu[column])}
        for bus, value in zip(self._feeder.voltage_meters, sensed.meter_pu.tolist(), strict=True):
            yield {"time": time, "bus": bus, VOLTAGE: value}

    def _live(self, minute: Minute) -> list[int]:
        return [] if self._slow else np.flatnonzero(minute.metered).tolist()

    def _last_day(self, now: datetime) -> Iterator[Row]:
        """At midnight, the day's mean powers."""
        second = int(now.timestamp())
        if midnight_before(second, self._feeder) == second:
            first = datetime.fromtimestamp(midnight_before(second - 1, self._feeder), UTC)
            means = reported_history(self._scenario, now).between(first).sites
            # These voltages are those of a day without control.
            yield from rows_of(means.drop(columns=VOLTAGE, errors="ignore"), "site", self._shift)
