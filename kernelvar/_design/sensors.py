"""The voltage sensors that rules may take, and how they show the model's voltages."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from kernelvar._design.calibrating import Calibration
from kernelvar._design.objective.cost import Scenarios
from kernelvar._design.objective.objective import Objective
from shared._rule import voltage_input
from shared._types import Floats

# A meter that the inverters' vars move by more than a sensor's noise would close a second loop,
# over a link with delays, which no certificate covers.
_UNMOVED_PU = 0.0005
# An offset is neither known exactly nor constant. Rules that believed so would set neighbours'
# vars against each other.
_DRIFT_PU = 0.0003
# Of a sensor that has not been calibrated, for the curves that will use it all the same.
_UNKNOWN_BIAS_PU = 0.003
_UNKNOWN_NOISE_PU = 0.0005


@dataclass(frozen=True, eq=False)
class Sensors:
    """Of the objective's N inverters and the feeder's V meters. NaN offsets mark unusable ones."""

    objective: Objective
    own_offset_pu: Floats  # (N,)
    own_noise_pu: Floats  # (N,)
    meter_offset_pu: Floats  # (V,)
    meter_noise_pu: Floats  # (V,)

    @classmethod
    def of(cls, objective: Objective, calibration: Calibration | None) -> Self:
        if calibration is None:
            own = np.full(len(objective.sites), np.nan)
            meters = np.full(len(objective.feeder.voltage_meters), np.nan)
            return cls(objective, own, own, meters, meters)
        return cls(
            objective,
            calibration.site_offset_pu[objective.columns],
            calibration.site_noise_pu[objective.columns],
            calibration.meter_offset_pu,
            calibration.meter_noise_pu,
        )

    def meter_inputs(self) -> list[str]:
        """The voltage meters that are sound, and that the inverters cannot move."""
        objective = self.objective
        reach = np.abs(objective.model.meter_nodes @ objective.x) @ objective.rating
        usable = np.isfinite(self.meter_offset_pu) & (reach < _UNMOVED_PU)
        buses = objective.feeder.voltage_meters
        return [voltage_input(bus) for bus, fit in zip(buses, usable, strict=True) if fit]

    def own_errors_pu(self, minutes: int, stretches: int) -> Floats:
        """(N, 2, minutes, stretches): by how much each inverter reads high at each tick."""
        random, count = np.random.default_rng(1), len(self.own_noise_pu)
        known = np.isfinite(self.own_offset_pu)
        noise = np.where(known, self.own_noise_pu, _UNKNOWN_NOISE_PU)
        spread = np.where(known, _DRIFT_PU, _UNKNOWN_BIAS_PU)
        errors = random.standard_normal((2, minutes, stretches, count)) * noise
        errors += random.normal(np.nan_to_num(self.own_offset_pu), spread, (stretches, count))
        return np.moveaxis(errors, -1, 0)

    def meters_pu(self, scenarios: Scenarios) -> Floats:
        """(V, T): what the meters show."""
        true = self.objective.model.meter_nodes @ scenarios.voltage
        noise = self.meter_noise_pu[:, None] * np.random.default_rng(2).standard_normal(true.shape)
        return np.asarray(true + np.nan_to_num(self.meter_offset_pu[:, None] + noise))
