"""Keeping the rules from wearing out tap changers.

A regulator steps when what it senses leaves its band. Vars that follow the sun move that voltage
after the tap has answered the same cloud, and the tap steps back. Vars that lean against where the
regulator stands in its band never carry it to an edge: they act as a wider band.
"""

from copy import copy
from dataclasses import replace

import numpy as np

from kernelvar._design.objective.cost import Scenarios, curvatures
from kernelvar._design.objective.objective import Objective
from kernelvar._design.objective.rough_optimum import rough_optimum
from shared._types import Floats

# Missing the aim by half a regulator's band costs as much as this deviation at every node.
_HALF_BAND_PU = 0.002
# With a regulator at the edge of its band, the aim is to push it this many half bands back.
_LEAN = 1.0


def with_tap_price(
    objective: Objective, scenarios: Scenarios, band_position: Floats
) -> tuple[Objective, Scenarios]:
    """Add price |S (q - usual) + lean b|^2 to the cost, for places b (T, regulators) in the bands.

    S q is what the outputs add to the regulators' sensed voltages, in half bands. `usual` is the
    mean of the scenarios' optima, so a steady output is free.
    """
    if (regulators := objective.model.regulators) is None:
        return objective, scenarios
    sensed = regulators.sensed[:, objective.columns] / regulators.half_band[:, None]
    usual = rough_optimum(objective, scenarios, np.zeros_like(scenarios.h)).mean(axis=1)
    miss = _LEAN * band_position.T[regulators.places] - (sensed @ usual)[:, None]
    price = _HALF_BAND_PU**2 * len(objective.x)
    priced = copy(objective)
    priced.g = objective.g + price * sensed.T @ sensed
    priced.curvatures = curvatures(priced.g)
    return priced, replace(scenarios, h=scenarios.h + price * sensed.T @ miss)
