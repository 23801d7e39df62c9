"""A real feeder on OpenDSS, and what its meters show."""

from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import cache

import numpy as np
import pandas as pd

from feeder_lab._feeders import demo_feeder
from feeder_lab._synthetic import synthetic_profiles
from kernelvar import Feeder, readings_from_frame
from kernelvar._backtest.conditions import GroundTruth, conditions_named
from kernelvar._grid.batch.flow import BatchFlow
from kernelvar._grid.flow_meters import flow_shares
from kernelvar._grid.linear.cache import linear_model
from kernelvar._grid.opendss.power_flow import PowerFlow
from kernelvar._snapshots.alignment import align

START = datetime(2024, 6, 10, tzinfo=UTC)
FEEDER = demo_feeder().model_copy(update={"timezone": "UTC"})
UNMETERED = FEEDER.model_copy(update={"flow_meters": (), "voltage_meters": ()})
TO_NOON = 2 * 1440 + 12 * 60


@dataclass
class History:
    """The true series (T, S), and the voltages as the sensors read them."""

    world: GroundTruth
    real: Feeder
    seconds: np.ndarray
    load_kw: np.ndarray
    load_kvar: np.ndarray
    pv_kw: np.ndarray
    q_kvar: np.ndarray
    supply_pu: np.ndarray
    true_pu: np.ndarray
    site_pu: np.ndarray
    meter_pu: np.ndarray
    tap_operations: int

    def frames(self, feeder, slow=False):
        """With `slow`, loads are quarter-hour means that end at the last midnight."""
        ids = [site.id for site in feeder.sites]
        load_kw, load_kvar = self.world.read_loads(self.seconds, self.load_kw, self.load_kvar)
        loads = {"load_kw": load_kw, "load_kvar": load_kvar}
        own = {"pv_kw": self.pv_kw, "q_kvar": self.q_kvar, "voltage_pu": self.site_pu}
        sites = _frame("site", ids, self.seconds, **own, **({} if slow else loads))
        if slow:
            days = len(self.seconds) // 1440 * 1440
            means = {n: v[:days].reshape(-1, 15, len(ids)).mean(axis=1) for n, v in loads.items()}
            late = _frame("site", ids, self.seconds[:days:15], **means).assign(interval_s=900)
            sites = pd.concat([late, sites.assign(interval_s=0)])
        more = {}
        if lines := feeder.flow_meters:
            flow_kw = (self.load_kw - self.pv_kw) @ flow_shares(feeder, lines).T
            more["flows"] = _frame("line", lines, self.seconds, flow_kw=flow_kw)
        if buses := feeder.voltage_meters:
            more["voltages"] = _frame("bus", buses, self.seconds, voltage_pu=self.meter_pu)
        return sites, more

    def readings(self, feeder=None, slow=False):
        sites, more = self.frames(feeder or self.world.file, slow)
        return readings_from_frame(sites, feeder or self.world.file, **more)

    def snapshots(self, feeder=None, slow=False):
        return align(feeder or self.world.file, self.readings(feeder, slow))

    def first(self, minutes):
        series = {n: v[:minutes] for n, v in vars(self).items() if isinstance(v, np.ndarray)}
        return replace(self, **series)

    def until(self, minute, other):
        """This history, and from that minute on the voltages of the `other`."""
        return replace(self, site_pu=np.r_[self.site_pu[:minute], other.site_pu[minute:]])


def simulate(feeder=FEEDER, minutes=TO_NOON, *, conditions="field", seed=0, real=None, gain=0.0):
    """With a loop `gain`, the inverters' vars answer the voltage as their sensors show it."""
    world = GroundTruth(feeder, conditions_named(conditions), seed)
    real = real or world.feeder
    profiles = synthetic_profiles(feeder, START, minutes, seed=seed)
    load_kw, load_kvar, pv_kw = profiles.load_kw, profiles.load_kvar, profiles.pv_kw
    seconds = int(START.timestamp()) + 60 * np.arange(minutes)
    supply, q_kvar = world.supply_pu(seconds), np.zeros_like(pv_kw)

    def solved():
        flow = PowerFlow(real)
        rows = zip(pv_kw - load_kw, q_kvar - load_kvar, supply, strict=True)
        states = [flow.solve(p, q, supply_pu=source) for p, q, source in rows]
        return np.array([state.site_voltage_pu for state in states]), states

    true_pu, states = solved()
    if gain:
        kva = np.array([site.inverter.kva if site.inverter else 0 for site in feeder.sites])
        x = reactances(real)
        k = np.diag(gain * kva / np.linalg.eigvals(x * kva).real.max())
        error = world.read_site_voltages(seconds, true_pu) - feeder.source.voltage_pu
        q_kvar = -feeder.base_kva * error @ np.linalg.solve(np.eye(len(k)) + k @ x, k).T
        true_pu, states = solved()
    meter_pu = world.read_meter_voltages(seconds, np.array([s.meter_voltage_pu for s in states]))
    site_pu, taps = world.read_site_voltages(seconds, true_pu), [s.tap_operations for s in states]
    powers = load_kw, load_kvar, pv_kw, q_kvar
    return History(world, real, seconds, *powers, supply, true_pu, site_pu, meter_pu, sum(taps))


@cache
def usual_history(gain=0.0):
    return simulate(gain=gain)


def reactances(feeder):
    model = linear_model(feeder)
    return model.site_nodes @ model.x


def reactance_error(fitted, real):
    return rms(reactances(fitted) - reactances(real)) / rms(reactances(real))


def modelled_pu(fit, history):
    """(T, S): the fitted model's voltages on its own snapshots."""
    own, base = fit.snapshots, fit.feeder.base_kva
    p, q = (own.pv_kw - own.load_kw) / base, (history.q_kvar - own.load_kvar) / base
    nodes = BatchFlow(fit.feeder).solve(p, q, own.supply_pu).voltage_pu
    return nodes @ linear_model(fit.feeder).site_nodes.T


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def _frame(key, names, seconds, **series):
    times = pd.to_datetime(seconds, unit="s", utc=True).repeat(len(names))
    columns = {name: values.ravel() for name, values in series.items()}
    return pd.DataFrame({"time": times, key: np.tile(names, len(seconds)), **columns})
