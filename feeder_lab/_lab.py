"""The simulated feeder at work: stepping through time, serving devices and sending readings."""

import threading
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from datetime import datetime, timedelta

import numpy as np

from feeder_lab._clock_server import ClockServer
from feeder_lab._meter_feed import MeterFeed
from feeder_lab._operator_client import Row
from feeder_lab._outside import OutsideInverter
from feeder_lab._scenario import MINUTE, Conditions, Scenario, floor_time
from feeder_lab._simulation import DeviceKind, Simulation
from feeder_lab._sunspec.server import ModbusServer
from kernelvar._grid.feeder import Feeder
from shared._clock import SystemClock
from shared._lockstep import LockstepClock, connect_clock
from shared._types import Floats

FIRST_MODBUS_PORT = 5020
CLOCK_PORT = 5019

_SIMULATED_STEP = timedelta(seconds=10)
_REAL_STEP = timedelta(seconds=1)


class Lab:
    """Plays a scenario from `start`, on the clock of `clock_server` or else in real time.

    Simulated time stands still except while `minutes` is being iterated.
    """

    def __init__(
        self,
        feeder: Feeder,
        scenario: Scenario,
        start: datetime,
        clock_server: ClockServer | None,
        kind: DeviceKind,
        outside: Mapping[str, OutsideInverter] | None = None,
    ) -> None:
        self.feeder = feeder
        self.scenario = scenario
        self.start = start
        self.meters: MeterFeed | None = None
        self.ports: dict[str, int] = {}
        self._outside = outside or {}
        self._simulated = clock_server is not None
        self._step = _SIMULATED_STEP if self._simulated else _REAL_STEP
        self._inverter_columns = [n for n, s in enumerate(feeder.sites) if s.inverter is not None]
        seconds = SystemClock().monotonic if clock_server is None else clock_server.seconds
        self.simulation = Simulation(feeder, kind, self._outside, seconds)
        self.simulation.step(scenario.conditions(start), self._step.total_seconds())
        self._clock = connect_clock(None if clock_server is None else clock_server.address)
        # The empty name sorts first: at any instant the feeder moves before anyone looks at it.
        self._timer = self._clock.timer("")
        self._due = floor_time(self._clock.now(), MINUTE)
        self.shift = self._due - start  # the clock's time less the scenario's
        self._modbus = ModbusServer()
        self._helpers = ThreadPoolExecutor(1 + len(self._outside), "lab")
        self._jobs: dict[object, Future[None]] = {}

    def listen(self, host: str, first_port: int) -> None:
        """Give each site a port, counting up from `first_port`; with 0, any that are free."""
        for column, site in enumerate(self.feeder.sites):
            port = first_port and first_port + column
            self.ports[site.id] = self._modbus.listen(host, port, self.simulation.devices(column))

    def minutes(self) -> Iterator[tuple[datetime, Floats]]:
        """Play a minute, then yield its start and each inverter's kvar at its last step."""
        never = threading.Event()
        while self.scenario.end is None or self._due - self.shift < self.scenario.end:
            minute = floor_time(self._due, MINUTE)
            conditions = self.scenario.conditions(minute - self.shift)
            reported = False
            while self._due < minute + MINUTE:
                wait_s = (self._due - self._clock.now()).total_seconds()
                self._timer.wait_until(self._clock.monotonic() + min(wait_s, 60), never)
                for inverter in self._outside.values():
                    self._call(inverter.poll, self._due)
                self.simulation.outside_outputs = {s: i.output for s, i in self._outside.items()}
                self.simulation.step(conditions, self._step.total_seconds())
                if not reported and self.meters is not None:
                    self.meters.add(self._readings(minute, conditions))
                    self._call(self.meters.send)
                reported = True
                self._due += self._step
            yield minute - self.shift, self.simulation.q_kvar[self._inverter_columns]
            # After a stall in real time, go on from the present.
            self._due = max(self._due, floor_time(self._clock.now(), self._step))

    def close(self) -> None:
        self._helpers.shutdown(wait=False, cancel_futures=True)
        self._modbus.close()
        for inverter in self._outside.values():
            inverter.close()
        self._timer.close()
        if isinstance(self._clock, LockstepClock):
            self._clock.close()

    def _call(self, job: Callable[..., None], *arguments: object) -> None:
        """Simulated time waits for the network. Real time cannot, so a thread does."""
        if self._simulated:
            job(*arguments)
        elif job not in self._jobs or self._jobs[job].done():
            if job in self._jobs:
                self._jobs[job].result()
            self._jobs[job] = self._helpers.submit(job, *arguments)

    def _readings(self, minute: datetime, conditions: Conditions) -> list[Row]:
        time = minute.isoformat()
        rows: list[Row] = [
            {
                "time": time,
                "site": self.feeder.sites[column].id,
                "load_kw": float(conditions.load_kw[column]),
                "load_kvar": float(conditions.load_kvar[column]),
                "pv_kw": float(self.simulation.pv_kw[column]),
            }
            for column in np.flatnonzero(conditions.metered).tolist()
        ]
        flows = conditions.flow_kw.items()
        return rows + [{"time": time, "line": line, "flow_kw": kw} for line, kw in flows]
