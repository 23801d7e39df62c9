"""A feeder's agents, each running the agent's own control law, and their operator."""

import math
from collections.abc import Callable
from datetime import UTC, datetime

import numpy as np

from kernelvar._backtest.closed_loop import ClosedLoop, Tick
from kernelvar._backtest.cycle import Cycle
from kernelvar._backtest.simulated_readings import SimulatedReadings
from shared._control_law import ControlLaw, Step, VarRange
from shared._curve import Curve
from shared._rule import DESIGN_PERIOD_S, SITE_FIELDS, flow_input, site_input, voltage_input
from shared._rule_choice import ReadyRule
from shared._types import Floats

_GUARDED = "the voltage guard limited its output"


class Agents:
    """A controller. With no `rules` it is the agents' fallback: `curves`, or the default curve."""

    def __init__(self, loop: ClosedLoop) -> None:
        self._loop, self._feeder = loop, loop.plant.ground_truth.file
        self._metered = loop.plant.metered(loop.minutes)
        self._kva = [inverter.kva for inverter in self._feeder.agents.values()]
        # Slow meters are of no use from minute to minute, and only an inverter knows its PV.
        slow = loop.plant.ground_truth.conditions.slow_meters
        self._fields = ("pv_kw",) if slow else SITE_FIELDS
        self._columns = loop.plant.columns[loop.plant.agents]
        self._live = self._columns.tolist() if slow else list(range(len(self._feeder.sites)))
        self._laws: list[ControlLaw] = []
        self.rules: list[ReadyRule] = []
        self.curves: dict[str, Curve] = {}
        self._sites = list(self._feeder.agents)
        self.steps: list[Step] = []  # of the last tick

    def __call__(self, tick: Tick) -> Floats:
        if tick.restarted:
            self._laws = [ControlLaw() for _ in self._kva]
        loop, index, signals = self._loop, tick.minute, self._signals(tick)
        own = {name: getattr(self._metered, name)[index] for name in self._fields}
        own["voltage_pu"] = tick.site_pu
        own["lowest_phase_pu"], own["highest_phase_pu"] = tick.phases_pu
        readings = zip(*(series[self._columns].tolist() for series in own.values()), strict=True)
        rows, limits = loop.plant.agents, (loop.lowest_kvar, loop.highest_kvar)
        ranges = map(VarRange, *(limit[index, rows].tolist() for limit in limits), self._kva)
        self.steps = []
        for n, (law, values, allowed) in enumerate(zip(self._laws, readings, ranges, strict=True)):
            rule = self.rules[n] if self.rules else None
            inputs = (
                {name: signals.get(name, math.nan) for name in rule.rule.inputs} if rule else {}
            )
            inputs.update(zip(own, values, strict=True))
            usable = {name: value for name, value in inputs.items() if not math.isnan(value)}
            curve = self.curves.get(self._sites[n])
            self.steps.append(
                law.step(rule or "no rule", usable, allowed, tick.second, curve=curve)
            )
        q_kvar = np.zeros_like(tick.q_kvar)
        q_kvar[rows] = [step.setpoint_kvar for step in self.steps]
        return q_kvar

    def _signals(self, tick: Tick) -> dict[str, float]:
        """The remote inputs, which reach the agents without delay."""
        if not self.rules:
            return {}
        feeder, metered = self._feeder, self._metered
        names = [*map(flow_input, feeder.flow_meters), *map(voltage_input, feeder.voltage_meters)]
        values = [*metered.flow_kw[tick.minute].tolist(), *tick.meter_pu.tolist()]
        for field in self._fields:
            names += [site_input(feeder.sites[column].id, field) for column in self._live]
            values += getattr(metered, field)[tick.minute, self._live].tolist()
        return dict(zip(names, values, strict=True))


class OperatedAgents:
    """A controller: agents whose rules are designed every half hour from what was reported."""

    def __init__(
        self,
        loop: ClosedLoop,
        cycle: Cycle,
        simulated: SimulatedReadings,
        advance: Callable[[], None],
    ) -> None:
        self._loop, self._cycle, self._reports, self._advance = loop, cycle, simulated, advance
        self._agents = Agents(loop)
        self._log = loop.plant.uncontrolled.copy()
        self._period = self._index = -1

    def __call__(self, tick: Tick) -> Floats:
        cycle, log, start_s = self._cycle, self._log, int(self._loop.seconds[tick.minute])
        if (period := start_s // DESIGN_PERIOD_S) != self._period:
            self._period, at = period, datetime.fromtimestamp(period * DESIGN_PERIOD_S, UTC)
            cycle.design(self._reports.history(log, at), at)
            self._agents.curves = cycle.curves
            self._agents.rules = [ReadyRule(rule) for rule in cycle.rules_at(at).values()]
            self._advance()
        if tick.minute != self._index:
            self._index = tick.minute
            cycle.ruleless_minutes += not self._agents.rules

        minute = self._loop.minutes[tick.minute]
        log.site_pu[minute], log.meter_pu[minute] = tick.site_pu, tick.meter_pu
        log.q_kvar[minute] = tick.q_kvar
        q_kvar = self._agents(tick)
        if self._agents.rules and tick.second >= start_s:
            for step in self._agents.steps:
                calming = step.feedback_share is not None and step.feedback_share < 1
                if reason := "it was calming an oscillation" if calming else step.reason:
                    cycle.fallbacks.setdefault(reason.partition(":")[0], set()).add(tick.minute)
                if step.guard:
                    cycle.fallbacks.setdefault(_GUARDED, set()).add(tick.minute)
        return q_kvar
