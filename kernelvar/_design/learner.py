"""The default method."""

from datetime import datetime

import numpy as np

from kernelvar._design.descent import descend
from kernelvar._design.fit import Fit
from kernelvar._design.inputs import input_values, standardise
from kernelvar._design.objective import Objective
from kernelvar._readings.snapshots import Snapshots
from shared._kernel import Kernel


def learn_rules(
    objective: Objective, snapshots: Snapshots, at: datetime, input_sets: list[list[list[str]]]
) -> tuple[list[Fit], Snapshots, Snapshots]:
    """Rules for each set of inputs, the snapshots trained on, and recent ones that were not."""
    count = len(snapshots)
    unseen = snapshots.take(slice(-3, None))
    training = snapshots.take(np.unique(np.linspace(0, count - 4, 600).astype(np.intp)))
    scenarios = objective.scenarios(training)
    fits = []
    for names in input_sets:
        values = input_values(objective.feeder, training, objective.sites, names)
        inputs, offset, scale = standardise(values, objective.kva)
        ones = np.ones_like(values, shape=(len(names), 1, len(training)))
        features = np.concatenate([ones, inputs.transpose(0, 2, 1)], axis=1).astype(np.float32)
        ridge = np.r_[0.0, np.full(inputs.shape[2], 1e-4)]
        weights = descend(objective, scenarios, features, ridge, np.zeros(features.shape[:2]), 100)
        weights *= objective.feeder.base_kva
        a = np.ones((len(names), 1))
        kernel = Kernel(type="linear")
        fits.append(Fit(kernel, 1e-4, names, offset, scale, weights[:, None, 1:], a, weights[:, 0]))
    return fits, training, unseen
