"""The simulated feeder at work: stepping through time, serving devices and sending readings."""

import threading
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from datetime import datetime, timedelta

from feeder_lab._clock_server import ClockServer
from feeder_lab._meter_feed import MeterFeed
from feeder_lab._meters import Meters
from feeder_lab._outside import OutsideInverter
from feeder_lab._scenario import MINUTE, Minute, Scenario, floor_time
from feeder_lab._simulation import DeviceKind, Simulation
from feeder_lab._sunspec.server import ModbusServer
from kernelvar._backtest import TICKS_S
from shared._clock import SystemClock
from shared._lockstep import LockstepClock, connect_clock
from shared._types import Floats

FIRST_MODBUS_PORT = 5020
CLOCK_PORT = 5019

_SIMULATED_STEP = timedelta(seconds=10)
_REAL_STEP = timedelta(seconds=1)
# An inverter's output this long after one of the backtest's ticks counts as that tick's.
_RESPONSE = timedelta(seconds=5)
_VOLTAGES_EVERY_S = 30


class Lab:
    """Plays a scenario from `start`, on the clock of `clock_server` or else in real time.

    Simulated time stands still except while `minutes` is being iterated.
    """

    def __init__(
        self,
        scenario: Scenario,
        start: datetime,
        clock_server: ClockServer | None,
        kind: DeviceKind,
        outside: Mapping[str, OutsideInverter] | None = None,
    ) -> None:
        self.feeder = feeder = scenario.ground_truth.file
        self.scenario = scenario
        self.start = start
        self.meters: MeterFeed | None = None
        self.ports: dict[str, int] = {}
        self.outside = outside or {}
        self._simulated = clock_server is not None
        self._step = _SIMULATED_STEP if self._simulated else _REAL_STEP
        self._inverter_columns = [n for n, s in enumerate(feeder.sites) if s.inverter is not None]
        seconds = SystemClock().monotonic if clock_server is None else clock_server.seconds
        self.simulation = Simulation(scenario.ground_truth, kind, self.outside, seconds)
        self.simulation.step(scenario.minute(start), 0, self._step.total_seconds())
        self._clock = connect_clock(None if clock_server is None else clock_server.address)
        # The empty name sorts first: at any instant the feeder moves before anyone looks at it.
        self._timer = self._clock.timer("")
        self._due = floor_time(self._clock.now(), MINUTE)
        self.shift = self._due - start  # the clock's time less the scenario's
        self._readings = Meters(scenario, self.simulation, self.shift)
        self._modbus = ModbusServer(kind.quirk)
        self._helpers = ThreadPoolExecutor(1 + len(self.outside), "lab")
        self._jobs: dict[object, Future[None]] = {}

    def listen(self, host: str, first_port: int) -> None:
        """Give each site a port, counting up from `first_port`; with 0, any that are free."""
        for column, site in enumerate(self.feeder.sites):
            port = first_port and first_port + column
            self.ports[site.id] = self._modbus.listen(host, port, self.simulation.devices(column))

    def minutes(self) -> Iterator[tuple[datetime, dict[datetime, Floats]]]:
        """Play a minute, then yield its start and the inverters' kvar from each of its ticks on."""
        while self.scenario.end is None or self._due - self.shift < self.scenario.end:
            minute = self.scenario.minute(floor_time(self._due, MINUTE) - self.shift)
            ticks = [minute.start + timedelta(seconds=second) for second in TICKS_S]
            delivered: dict[datetime, Floats] = {}
            first = self._due
            while (now := self._due - self.shift) < minute.start + MINUTE:
                self._wait_for_step()
                self.simulation.step(minute, now.second, self._step.total_seconds())
                for tick in ticks:
                    if now >= tick + _RESPONSE:
                        delivered.setdefault(tick, self.simulation.q_kvar[self._inverter_columns])
                self._report(minute, self._due == first)
                self._due += self._step
            yield minute.start, delivered
            # After a stall in real time, go on from the present.
            self._due = max(self._due, floor_time(self._clock.now(), self._step))

    def close(self) -> None:
        self._helpers.shutdown(wait=False, cancel_futures=True)
        self._modbus.close()
        for inverter in self.outside.values():
            inverter.close()
        self._timer.close()
        if isinstance(self._clock, LockstepClock):
            self._clock.close()

    def _wait_for_step(self) -> None:
        wait_s = (self._due - self._clock.now()).total_seconds()
        self._timer.wait_until(self._clock.monotonic() + min(wait_s, 60), threading.Event())
        for inverter in self.outside.values():
            self._call(inverter.poll, self._due)
        self.simulation.outside_outputs = {site: i.output for site, i in self.outside.items()}

    def _report(self, minute: Minute, is_new: bool) -> None:
        """Voltages are read before each tick, with the vars that the agents then report."""
        if self.meters is None:
            return
        if is_new or self._due.second % _VOLTAGES_EVERY_S == 0:
            self.meters.add(self._readings.voltages(minute, self._due))
        if is_new:
            self.meters.add(self._readings.powers(minute))
            self._call(self.meters.send)

    def _call(self, job: Callable[..., None], *arguments: object) -> None:
        """Simulated time waits for the network. Real time cannot, so a thread does."""
        if self._simulated:
            job(*arguments)
        elif job not in self._jobs or self._jobs[job].done():
            if job in self._jobs:
                self._jobs[job].result()
            self._jobs[job] = self._helpers.submit(job, *arguments)
