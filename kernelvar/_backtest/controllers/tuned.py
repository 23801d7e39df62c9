"""The controller `volt-var-tuned`: curves that are designed once, and run with no agent."""

from datetime import UTC, datetime

from kernelvar._backtest.closed_loop import ClosedLoop, Tick
from kernelvar._backtest.controllers.agents import Agents
from kernelvar._backtest.cycle import Cycle
from kernelvar._backtest.simulated_readings import SimulatedReadings
from kernelvar._backtest.window import midnight_before
from kernelvar._design import LEAST_HOURS
from kernelvar._grid import CurveArrays
from shared._types import Floats

TUNED = "volt-var-tuned"


class Tuned:
    """It trains on the days before the first scored one. Until a design succeeds, the default
    curve stands in, and each new day brings another try."""

    def __init__(self, loop: ClosedLoop, cycle: Cycle, simulated: SimulatedReadings) -> None:
        self._loop, self._cycle, self._reports = loop, cycle, simulated
        self._default = Agents(loop)
        self._curves: CurveArrays | None = None
        self._midnight = self._index = -1

    def __call__(self, tick: Tick) -> Floats:
        if self._curves is None and tick.minute != self._index:
            self._index = tick.minute
            self._design(int(self._loop.seconds[tick.minute]))
            self._cycle.ruleless_minutes += self._curves is None
        if self._curves is None:
            return self._default(tick)
        return self._loop.towards(self._curves, self._loop.plant.agents, tick)

    def _design(self, now_s: int) -> None:
        plant, cycle = self._loop.plant, self._cycle
        midnight = midnight_before(now_s, cycle.feeder)
        if midnight == self._midnight or not cycle.feeder.agents:
            return
        self._midnight = midnight
        enough = midnight - plant.seconds[0] >= LEAST_HOURS * 3600
        at = datetime.fromtimestamp(midnight if enough else now_s, UTC)
        cycle.design_curves(self._reports.history(plant.uncontrolled, at), at)
        if cycle.curves:
            self._curves = CurveArrays.of([cycle.curves[site] for site in cycle.feeder.agents], 1.0)
