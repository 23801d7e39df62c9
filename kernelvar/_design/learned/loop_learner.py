"""With voltages: rules trained on the loop that they close, over stretches of the history."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from datetime import datetime

import numpy as np

from kernelvar._design.fit import Fit
from kernelvar._design.inputs import input_values, without_feedback
from kernelvar._design.learned import sampling
from kernelvar._design.learned.basis import Basis
from kernelvar._design.learned.linear_loop import LinearLoop
from kernelvar._design.learned.loop_descent import descend_loop
from kernelvar._design.objective.objective import Objective
from kernelvar._design.objective.tap_price import with_tap_price
from kernelvar._design.sensors import Sensors
from kernelvar._grid import flow_shares
from kernelvar._snapshots import Snapshots
from shared._types import Flags, Floats

MINUTES = 8
# Stretches times inverters is held to a budget, within these counts of stretches.
_STRETCH_BUDGET = 40_000
_STRETCH_COUNTS = (100, 400)
# mu is this over the stretches, as a share of each inverter's own entry in G.
_PRIOR_STRETCHES = 3.0
# Feedback meets a supply that has yet to happen, so even a long history is widened this much.
_LEAST_WIDENED = 0.15


def learn_loop_rules(
    sensors: Sensors,
    snapshots: Snapshots,
    unseen: Flags,
    at: datetime,
    input_sets: list[list[list[str]]],
    budget: Floats,
) -> tuple[list[Fit], int]:
    """Rules for each set of inputs, with gains within `budget`, and how many snapshots they saw."""
    objective, feeder = sensors.objective, sensors.objective.feeder
    relevance = sampling.relevance(snapshots, at.timestamp()) * ~unseen
    drawn, seen = training_stretches(objective, snapshots, relevance)
    priced, loop = training_loop(sensors, drawn)
    meter_pu = sensors.meters_pu(loop.scenarios)
    mu = _PRIOR_STRETCHES / loop.shape[2]

    def learn(all_names: list[list[str]]) -> Fit:
        names = without_feedback(all_names)
        closed = np.array([own != rest for own, rest in zip(all_names, names, strict=True)])
        values = input_values(feeder, drawn, objective.sites, names, meter_pu)
        basis = Basis(names, values, objective.kva)
        ridge = basis.ridge(mu, gaussian=True)
        rules = descend_loop(priced, loop, basis.features(values), ridge, budget * closed)
        base = feeder.base_kva
        feedback = np.column_stack([rules.gain * base, rules.memory])
        return basis.fit(rules.weights * base, mu * float(objective.curvatures.mean()), feedback)

    with ThreadPoolExecutor(2) as threads:
        return list(threads.map(learn, input_sets)), seen


def training_stretches(
    objective: Objective, snapshots: Snapshots, weights: Floats
) -> tuple[Snapshots, int]:
    """Stretches drawn by `weights`, some of them invented, and how many snapshots are in them."""
    feeder = objective.feeder
    count = int(np.clip(_STRETCH_BUDGET // len(objective.sites), *_STRETCH_COUNTS))
    rows = sampling.stretches(snapshots, weights, count, MINUTES).ravel()
    mix = sampling.candidate_mixes(snapshots)[0]
    mix = replace(mix, widened=max(mix.widened, _LEAST_WIDENED))
    shares = flow_shares(feeder, feeder.flow_meters)
    drawn = sampling.mixed(feeder, snapshots.take(rows), shares, mix, MINUTES)
    # A regulator rests anywhere in its band, and the inverters' voltages show where.
    resting = np.random.default_rng(0).uniform(-1, 1, (count, objective.regulators))
    return replace(drawn, band_position=np.tile(resting, (MINUTES, 1))), len(np.unique(rows))


def training_loop(sensors: Sensors, stretches: Snapshots) -> tuple[Objective, LinearLoop]:
    """The objective with its price on taps, and the loop over `training_stretches`."""
    objective, positions = sensors.objective, stretches.band_position
    assert positions is not None
    priced, scenarios = with_tap_price(objective, objective.scenarios(stretches), positions)
    return priced, LinearLoop(sensors, scenarios, MINUTES)
