"""Every inverter of a feeder on the shared tick, in closed loop with OpenDSS's power flow."""

from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kernelvar._grid.linear.cache import linear_model
from kernelvar._grid.linear.tangent import linearise
from kernelvar._grid.opendss.power_flow import PowerFlow
from shared._control_law import ControlLaw, TickSettings, VarRange
from shared._rule import Rule
from shared._rule_choice import ReadyRule
from tests.inverter_agent.support import feedback_document


def rules_at_the_bound(feeder, memory=0.8, norm=0.93):
    """Gains in proportion to the ratings, with |diag(m) - 1.5 K^1/2 X K^1/2| = `norm`."""
    # Regulators stand still from one tick to the next.
    model = linearise(feeder, taps_held=True) if feeder.network else linear_model(feeder)
    columns = inverter_columns(feeder)
    x = (model.site_nodes @ model.x)[np.ix_(columns, columns)] / feeder.base_kva
    kva = np.array([limits.kva for limits in feeder.inverters.values()])
    steepness = (memory + norm) / 1.5 / np.linalg.norm(np.sqrt(np.outer(kva, kva)) * x, 2)
    return {
        site: Rule.model_validate(
            feedback_document(steepness * limits.kva, memory, feeder.source.voltage_pu, limits.kva)
        )
        for site, limits in feeder.inverters.items()
    }


def inverter_columns(feeder):
    return [column for column, site in enumerate(feeder.sites) if site.inverter]


@dataclass(frozen=True)
class Devices:
    """How the inverters and their sensors differ from perfect ones. Powers are in ratings."""

    time_constant_s: float = 0.0
    dead_ticks: int = 0
    var_bias: float = 0.0
    noise_pu: float = 0.0
    resolution_pu: float = 0.0


class Trace(NamedTuple):
    """(ticks, inverters). Powers are in ratings."""

    setpoint: np.ndarray
    share: np.ndarray
    reasons: set
    guards: set

    def last_move(self, ticks=10):
        return np.abs(np.diff(self.setpoint[-ticks - 1 :], axis=0)).max()


class Loop:
    """Inverters tick in `groups`, one after another, each on the voltage that the last one left."""

    def __init__(self, feeder, rules, *, groups=1, devices=None, seed=0, **settings):
        self.flow, self.feeder = PowerFlow(feeder), feeder
        self.take(rules)
        self._settings, self._devices = TickSettings(**settings), devices or Devices()
        self._columns, self._random = inverter_columns(feeder), np.random.default_rng(seed)
        count = len(self._columns)
        self._groups = np.array_split(self._random.permutation(count), groups)
        self._laws = [ControlLaw(self._settings) for _ in range(count)]
        self._kva = np.array([limits.kva for limits in feeder.inverters.values()])
        self._on_the_way = [deque([0.0] * self._devices.dead_ticks) for _ in range(count)]
        self._nodes = linear_model(feeder).site_nodes.tolil().rows
        self._arrived, self._q_kvar, self._at_s = np.zeros(count), np.zeros(count), 0.0

    def take(self, rules):
        """An inverter that is not named is gone, and one with a reason for a rule falls back."""
        self._rules = {
            site: each if isinstance(each, str) else ReadyRule(each) for site, each in rules.items()
        }

    def run(self, ticks, pv_kw, load_kw, load_kvar, supply_pu=None, remote=None):
        """Hold these powers (S,) for some ticks."""
        setpoint, share = np.zeros((ticks, len(self._laws))), np.ones((ticks, len(self._laws)))
        reasons, guards, devices, columns = set(), set(), self._devices, self._columns
        step_s = self._settings.period_s / len(self._groups)
        left = np.exp(-step_s / devices.time_constant_s) if devices.time_constant_s else 0.0
        sites = [self.feeder.sites[column] for column in columns]
        ranges = [
            VarRange(*map(float, site.inverter.var_range_kvar(pv_kw[column])), site.inverter.kva)
            for site, column in zip(sites, columns, strict=True)
        ]
        lowest, highest, _ = np.array(ranges).T
        for tick, group in ((tick, group) for tick in range(ticks) for group in self._groups):
            self._at_s += step_s
            moved = self._arrived + left * (self._q_kvar - self._arrived)
            self._q_kvar = np.clip(moved, lowest, highest)
            volts = self._volts(pv_kw - load_kw, load_kvar, supply_pu)
            for n in group:
                if (ready := self._rules.get(sites[n].id)) is None:
                    self._arrived[n] = 0.0
                    continue
                at = columns[n]
                inputs = {"pv_kw": pv_kw[at], "load_kw": load_kw[at], "load_kvar": load_kvar[at]}
                inputs["q_kvar"] = self._q_kvar[n] + devices.var_bias * self._kva[n]
                inputs |= {"voltage_pu": volts[at], **(remote or {})}
                phases = self.state.voltage_pu[self._nodes[at]] - self.state.site_voltage_pu[at]
                inputs["lowest_phase_pu"] = volts[at] + phases.min()
                inputs["highest_phase_pu"] = volts[at] + phases.max()
                step = self._laws[n].step(ready, inputs, ranges[n], self._at_s)
                setpoint[tick, n], share[tick, n] = step.setpoint_kvar, step.feedback_share or 1
                reasons.add(step.reason)
                guards.add(step.guard)
                if not self._settings.shadow:
                    self._on_the_way[n].append(step.setpoint_kvar)
                    self._arrived[n] = self._on_the_way[n].popleft()
        return Trace(setpoint / self._kva, share, reasons, guards - {None})

    def run_minutes(self, profiles, supply_pu):
        """Two ticks for each row."""
        rows = zip(profiles.pv_kw, profiles.load_kw, profiles.load_kvar, supply_pu, strict=True)
        setpoints, shares, *said = zip(*(self.run(2, *row) for row in rows), strict=True)
        return Trace(np.vstack(setpoints), np.vstack(shares), *(set().union(*x) for x in said))

    def _volts(self, p_kw, load_kvar, supply_pu):
        q_kvar, devices = -load_kvar, self._devices
        q_kvar[self._columns] += self._q_kvar
        self.state = self.flow.solve(p_kw, q_kvar, supply_pu=supply_pu)
        volts = self.state.site_voltage_pu + self._random.normal(0, devices.noise_pu, len(p_kw))
        step_pu = devices.resolution_pu
        return np.round(volts / step_pu) * step_pu if step_pu else volts
