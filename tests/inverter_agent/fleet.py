"""Every inverter of a feeder on the fallback, all ticking at the same instant, by AC power flow."""

from typing import NamedTuple

import numpy as np

from inverter_agent._alerts import Alerts
from inverter_agent._control.tick import Controller
from inverter_agent._operator.state import OperatorState
from inverter_agent._site import Site
from kernelvar import read_feeder
from kernelvar._feeder.feeder import Feeder
from kernelvar._feeder.feeder_file import amend_feeder
from kernelvar._grid.opendss.power_flow import PowerFlow
from kernelvar._readings.reader import read_readings
from kernelvar._snapshots.alignment import align
from shared._inverter import volt_var_kvar
from tests.feeder_lab.support import NOON
from tests.inverter_agent.support import MemoryDriver, agent_settings


class Condition(NamedTuple):
    feeder: Feeder
    pv_kw: np.ndarray
    load_kw: np.ndarray
    load_kvar: np.ndarray


class History(NamedTuple):
    """One row a tick. Powers are the worst inverter's, as a share of its rating."""

    voltage_pu: np.ndarray
    curve_miss: np.ndarray
    move: np.ndarray


def hard_conditions(folder):
    """A case at its minute of most export, and two changes that raise the loop's gain."""
    feeder = read_feeder(folder / "feeder.json")
    week = align(feeder, read_readings(folder / "readings.csv.gz", feeder))
    at = (week.pv_kw - week.load_kw).sum(axis=1).argmax()
    powers = week.pv_kw[at], week.load_kw[at], week.load_kvar[at]
    raised = feeder.source.model_copy(update={"voltage_pu": 1.03})
    reactive = [line.model_copy(update={"x_ohm": 5 * line.x_ohm}) for line in feeder.lines]
    return {
        "most export": Condition(feeder, *powers),
        "source at 1.03 pu": Condition(amend_feeder(feeder, source=raised), *powers),
        "and 5 times the reactance": Condition(
            amend_feeder(feeder, source=raised, lines=reactive), *powers
        ),
    }


class Fleet:
    """Agents with their default settings. Undamped, each jumps to the curve instead."""

    def __init__(self, condition, *, damped=True):
        self._flow = PowerFlow(condition.feeder)
        self._condition = condition
        self._damped = damped
        self._agents = {}
        settings = agent_settings()
        for column, site in enumerate(condition.feeder.sites):
            if site.inverter is not None:
                driver = MemoryDriver()
                driver.change(limits=site.inverter, pv_kw=float(condition.pv_kw[column]))
                controller = Controller(Site(driver, settings), settings, Alerts(site.id))
                self._agents[column] = driver, controller

    def run(self, ticks):
        _, pv_kw, load_kw, load_kvar = self._condition
        q_kvar, rows = np.zeros_like(pv_kw), []
        for tick in range(ticks):
            volts = self._flow.solve(pv_kw - load_kw, q_kvar - load_kvar).site_voltage_pu
            miss = move = 0.0
            for column, (driver, controller) in self._agents.items():
                limits, before = driver.measured.limits, q_kvar[column]
                curve = limits.clip_kvar(volt_var_kvar(volts[column], limits.kva), pv_kw[column])
                driver.change(voltage_pu=float(volts[column]))
                controller.tick(OperatorState(), NOON, 30.0 * tick)
                q_kvar[column] = driver.setpoint_kvar if self._damped else curve
                miss = max(miss, abs(curve - before) / limits.kva)
                move = max(move, abs(q_kvar[column] - before) / limits.kva)
            rows.append((volts, miss, move))
        return History(*map(np.array, zip(*rows, strict=True)))


def ticks_to_settle(curve_miss, within=0.01):
    """From which tick every inverter stays on its curve; None if that never happens."""
    last_miss = np.flatnonzero(curve_miss > within).max(initial=-1)
    return None if last_miss >= len(curve_miss) - 10 else int(last_miss) + 1
