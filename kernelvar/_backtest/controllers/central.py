"""The baseline `central`: a dispatcher with every live measurement, and the feeder's file."""

from dataclasses import replace

import numpy as np
from scipy import linalg

from kernelvar._backtest.closed_loop import ClosedLoop, Tick
from kernelvar._backtest.conditions import LOAD_NOISE, METER_ERROR_PU, SITE_ERROR_PU
from kernelvar._backtest.window import midnight_before
from kernelvar._design import Objective, optimal_output
from kernelvar._grid import BatchFlow, flow_shares
from kernelvar._snapshots import Snapshots, kvar_per_kw, nominal_loads_kw
from shared._types import Floats

# How far the dispatcher expects each unknown to be off.
_SUPPLY_PU = 0.01
_IMPEDANCE_SHARE = 0.2
_GUESSED_LOAD_SHARE = 1.0
_FLOW_SHARE = 0.01
_PERFECT_SENSOR_PU = 1e-4  # what is left is its own model's error
_HOUR_S, _DAY_S = 3600, 86400


class Central:
    """At each tick it estimates the feeder's state, and takes a Newton step to the AC optimum.

    The estimate is the file's AC power flow plus the likeliest errors e, of the supply, the
    impedances, the loads and the regulators: e = A'(AA' + diag(noise^2))^-1 (measured - model),
    where A (measurements, errors) is the effect of one standard deviation of each error.
    """

    def __init__(self, loop: ClosedLoop, objective: Objective) -> None:
        ground_truth, model = loop.plant.ground_truth, objective.model
        self._objective, self._flow = objective, BatchFlow(ground_truth.file)
        slow, imperfect = ground_truth.conditions.slow_meters, ground_truth.conditions.imperfect
        self._known = _guessed_loads(loop) if slow else loop.plant.metered(loop.minutes)
        self._load_share = _GUESSED_LOAD_SHARE if slow else LOAD_NOISE * imperfect
        self._sites = (
            loop.plant.columns[loop.plant.agents]
            if slow
            else np.arange(len(ground_truth.file.sites))
        )
        self._sensors = np.vstack(
            [model.site_nodes[self._sites].toarray(), model.meter_nodes.toarray()]
        )
        counts = len(self._sites), len(ground_truth.file.voltage_meters)
        errors = np.repeat([SITE_ERROR_PU, METER_ERROR_PU], counts)
        self._noise_pu = errors * imperfect + _PERFECT_SENSOR_PU
        # Beside live loads, a flow tells nothing new.
        self._shares = flow_shares(ground_truth.file, ground_truth.file.flow_meters if slow else ())

    def __call__(self, tick: Tick) -> Floats:
        objective, feeder = self._objective, self._objective.feeder
        now = self._known.take(slice(tick.minute, tick.minute + 1))
        (p,), (q,) = objective.injections(now)
        output = tick.q_kvar / feeder.base_kva
        q[objective.columns] += output
        supply_pu = feeder.source.voltage_pu + np.array([0, _SUPPLY_PU])
        p2, q2, load = (np.tile(each, (2, 1)) for each in (p, q, now.load_kw / feeder.base_kva))
        flows = self._flow.solve(p2, q2, supply_pu, v_target=objective.model.v_target, load_pu=load)
        if not (flows.solved.all() and np.isfinite(tick.site_pu).all()):
            return tick.q_kvar
        voltage, by_supply = flows.voltage_pu[0], np.diff(flows.voltage_pu, axis=0)[0]
        shift, more_p, more_q = self._errors(tick, now, p, q, voltage, by_supply)

        model, weight = objective.model, feeder.objective.voltage_weight
        loss_slope = model.loss_qq @ more_q + (
            0 if model.loss_qp is None else model.loss_qp @ more_p
        )
        slope = flows.slope[0] / 2 + (1 - weight) * loss_slope
        if model.switching is not None:  # the price of switching capacitors, which G holds too
            slope += model.switching.T @ (model.switching[:, objective.columns] @ output)
        h = slope[objective.columns] + weight * objective.x.T @ shift - objective.g @ output
        linear = objective.scenarios(now)
        miss = (voltage + shift - objective.x @ output)[:, None] - linear.voltage
        scenario = replace(
            linear, h=h[:, None], voltage=linear.voltage + miss, guarded=linear.guarded + miss
        )
        return np.asarray(optimal_output(objective, scenario)[:, 0] * feeder.base_kva)

    def _errors(
        self, tick: Tick, now: Snapshots, p: Floats, q: Floats, voltage: Floats, by_supply: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """By how much the nodes' voltages (M,) and the injections (S,) exceed the model's."""
        model, base_kva = self._objective.model, self._objective.feeder.base_kva
        load_p, load_q = (
            -self._load_share * load[0] / base_kva for load in (now.load_kw, now.load_kvar)
        )
        effects = [
            model.r * load_p + model.x * load_q,
            by_supply,
            # Lines that are off together, and the paths to each site off by themselves.
            _IMPEDANCE_SHARE * np.c_[model.r @ p, model.x @ q, model.r * p, model.x * q],
        ]
        # Where a regulator stands in its band explains voltages, but is left out of the answer:
        # vars that chase it only make the taps move.
        answered = np.column_stack(effects)
        if model.regulators is not None:
            effects.append(model.regulators.correction * model.regulators.half_band / np.sqrt(3))
        effect = np.column_stack(effects)
        on_flows = np.zeros((len(self._shares), effect.shape[1]))
        on_flows[:, : len(p)] = -self._shares * load_p
        flow = now.flow_kw[0, : len(self._shares)] / base_kva
        a = np.vstack([self._sensors @ effect, on_flows])
        read = np.concatenate([tick.site_pu[self._sites], tick.meter_pu])
        surprise = np.concatenate([read - self._sensors @ voltage, flow + self._shares @ p])
        noise = np.concatenate([self._noise_pu, _FLOW_SHARE * np.abs(flow) + 1e-6])
        errors = a.T @ linalg.solve(a @ a.T + np.diag(noise**2), surprise, assume_a="pos")
        shift = answered @ errors[: answered.shape[1]]
        return shift, load_p * errors[: len(p)], load_q * errors[: len(p)]


def _guessed_loads(loop: ClosedLoop) -> Snapshots:
    """With each load as its mean in that hour of the reported days, or else its nominal load."""
    plant, live = loop.plant, loop.plant.snapshots(loop.minutes)
    kw = np.tile(np.nan_to_num(nominal_loads_kw(plant.ground_truth.file)), (len(live), 1))
    kvar = kw * kvar_per_kw(plant.ground_truth.file)
    for hour in np.unique(loop.seconds // _HOUR_S).tolist():
        reported = plant.seconds < midnight_before(hour * _HOUR_S, plant.ground_truth.file)
        alike = np.flatnonzero(reported & ((plant.seconds - hour * _HOUR_S) % _DAY_S < _HOUR_S))
        if len(alike):
            past, within = plant.metered(alike), loop.seconds // _HOUR_S == hour
            kw[within], kvar[within] = past.load_kw.mean(axis=0), past.load_kvar.mean(axis=0)
    return replace(live, load_kw=kw, load_kvar=kvar, supply_pu=None)
