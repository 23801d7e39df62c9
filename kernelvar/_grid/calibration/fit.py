"""The rounds of the fit: AC power flow, the errors' sizes, and a step in the impedances."""

from functools import cached_property

import numpy as np

from kernelvar._errors import PowerFlowError
from kernelvar._feeder import Feeder, network_of
from kernelvar._grid.batch.flow import BatchFlow
from kernelvar._grid.calibration.error_model import ErrorModel
from kernelvar._grid.calibration.factors import Factors
from kernelvar._grid.calibration.instruments import FOLLOWS_THE_DAY_S, instruments
from kernelvar._grid.calibration.measurements import Measurements
from kernelvar._grid.calibration.priors import assumed_priors, time_scales_of, too_slow
from kernelvar._grid.calibration.sensitivity import Sensitivity
from kernelvar._grid.impedances import scaled_impedances
from shared._types import Floats

_FINEST_PU = 1e-4  # the rounds end well within the sensors' noise, or within this
_TOLERANCE_PU = 1e-6
_SUPPLY_NUDGE_PU = 0.002
_LEAST_SOLVED = 0.8
# The steps rest on approximate slopes, and stall if the sensors are trusted beyond those.
_SLOPE_ERROR = 0.03
_MANY_SENSORS = 300


class Fit:
    """The model of the feeder that best explains the measurements.

    `patterns` (N + F, 1 + D + 2S) is what each cause of `priors.py` does to sensors and flows.
    """

    def __init__(self, feeder: Feeder, data: Measurements, terms: Sensitivity) -> None:
        self.file = self.feeder = feeder
        self.data, self.terms, self.factors = data, terms, Factors(terms)
        self._injections = data.injections()
        devices = terms.responses(self.factors.values)[1].shape[1]
        # The supply's departure from the file's, then each unseen device's from the model's.
        self.disturbances = np.zeros((len(data.seconds), 1 + devices))
        self.residuals = np.full_like(data.voltage, np.nan)
        self._run_flow()
        self._set_patterns()
        self.before = self.residuals
        self.data = data = data.without((), (), np.asarray(np.isnan(self.before).all(axis=1)))
        self.scales = time_scales_of(data)
        self.unknown = too_slow(self.scales, data.load_span_s)
        self.slow = too_slow(self.scales, np.where(np.isnan(data.voltage), 0, data.voltage_span_s))
        priors = assumed_priors(data, self.scales, self.unknown, self.slow, devices)
        self.error_models = [ErrorModel(each, len(self.patterns)) for each in priors]
        self._settle()

    def _settle(self) -> None:
        data, scales, terms = self.data, self.scales, self.terms
        drops, own = instruments(
            data, terms, scales, self.unknown, [p.rows for p in self.error_models]
        )
        swings = scales.split(self._injections @ self.responses.T)
        floors = [_SLOPE_ERROR * float(swing.std()) for swing in swings[:-1]] + [0.0]
        rounds, iterations = (7, 5) if len(data.sensors) < _MANY_SENSORS else (4, 1)
        unchecked_pu = np.inf
        for turn in range(rounds):
            # At first the file's errors would pass as noise.
            self._observe(iterations if turn else 0, floors)
            earlier = self.factors.values
            self.factors.improve(
                [(self.error_models[n], own[n], self._ignored(n), scales.freedom[n]) for n in own]
            )
            change = drops @ (terms.spread * (self.factors.values - earlier)[terms.factor]).T
            change_pu = change.std(axis=0).max()
            noise_pu = max(float(np.median(np.nan_to_num(self.noises()))), _FINEST_PU)
            self.feeder, unchecked_pu = self._scaled(), unchecked_pu + change_pu
            if unchecked_pu > noise_pu / 2:  # else the slopes will do, and spare a power flow
                self._run_flow()
                unchecked_pu = 0.0
            else:
                self.residuals = self.residuals - change
            self._set_patterns()
            if turn and change_pu < noise_pu / 4:
                break
        self._observe(2 * iterations, [0.0] * len(floors))

    def _scaled(self) -> Feeder:
        lines = [line.id for line in network_of(self.file).lines]
        r, x = (dict.fromkeys(lines, float(common)) for common in self.factors.common)
        fitted = self.factors.values.reshape(2, -1).T
        for section, own in zip(self.terms.sections, fitted, strict=True):
            r |= dict.fromkeys(section, own[0])
            x |= dict.fromkeys(section, own[1])
        return scaled_impedances(self.file, r, x)

    def _run_flow(self) -> None:
        """Sets `residuals` (T, N), which leave out the supply as far as it is known."""
        data, terms, nominal = self.data, self.terms, self.file.source.voltage_pu
        flow, (p, q) = BatchFlow(self.feeder, _TOLERANCE_PU), np.hsplit(self._injections, 2)
        self._supply = self.disturbances[:, :1].copy()
        flows = flow.solve(p, q, nominal + self._supply[:, 0])
        if flows.solved.mean() < _LEAST_SOLVED:
            raise PowerFlowError(
                f"the AC power flow has no solution for {1 - flows.solved.mean():.0%} of the "
                "readings"
            )
        residuals = data.voltage - (terms.sensor_nodes @ flows.voltage_pu.T).T
        self.residuals = np.where(flows.solved[:, None], residuals, self.residuals)
        supply = terms.supply
        if terms.taps.size:  # which undo part of what the supply does
            p, q = (np.median(x[::7], axis=0)[None].repeat(2, axis=0) for x in (p, q))
            low, high = flow.solve(p, q, nominal + np.array([0, _SUPPLY_NUDGE_PU])).voltage_pu
            undone = np.nan_to_num(terms.sensor_nodes @ (high - low) / _SUPPLY_NUDGE_PU - supply)
            supply = supply + terms.taps @ np.linalg.lstsq(terms.taps, undone, rcond=1e-3)[0]
        self._supply_pattern = supply

    def _set_patterns(self) -> None:
        data, supply = self.data, self._supply_pattern
        self.responses, devices = self.terms.responses(self.factors.values)
        by_p, by_q = np.hsplit(self.responses, 2)
        unmoved = np.zeros((len(data.flow_shares), self.disturbances.shape[1]))
        self.patterns = np.block(
            [
                [supply[:, None], devices, -by_p - by_q * data.kvar_per_kw(), -by_q],
                [unmoved, data.flow_shares, 0 * data.flow_shares],
            ]
        )

    def _observe(self, iterations: int, floors: list[float]) -> None:
        scales, count = self.scales, self.disturbances.shape[1]
        moving = self.patterns[:, :count]
        # With the disturbances taken out first, a sensor's gaps do not distort its means.
        quiet = np.c_[self.residuals, self.data.flow] - self.disturbances[:, 1:] @ moving[:, 1:].T
        taken = scales.split(np.c_[self._supply, self.disturbances[:, 1:]])
        for n, own in enumerate(scales.split(quiet)):
            times = 2 * iterations + 1 if n == len(taken) - 1 else iterations
            self.error_models[n].observe(own + taken[n] @ moving.T, self.patterns, times, floors[n])
        self.disturbances = scales.join([part.amounts(causes=count) for part in self.error_models])

    def _ignored(self, scale: int) -> Floats:
        """Taps and capacitors answer the load, so what they can mimic is no evidence."""
        first = 0 if self.scales.lengths_s[scale] >= FOLLOWS_THE_DAY_S else 1
        return self.patterns[:, first : self.disturbances.shape[1]]

    def offsets(self) -> Floats:
        """(N,): by how much each sensor reads high, in per unit. NaN if it read nothing."""
        level, offsets = self.error_models[-1], np.full(len(self.patterns), np.nan)
        offsets[level.sensors] = level.variance[level.sensors] * level.weighed[0]
        return offsets[: len(self.data.sensors)]

    def noises(self) -> Floats:
        """(N,): each sensor's noise, on the shortest time scale that it shows."""
        noises = np.full(len(self.patterns), np.nan)
        for part, freedom in zip(
            self.error_models[-2::-1], self.scales.freedom[-2::-1], strict=True
        ):
            noises[part.sensors] = np.sqrt(part.variance[part.sensors] / max(freedom, 0.1))
        return noises[: len(self.data.sensors)]

    def state(self, random: np.random.Generator | None = None) -> Floats:
        """(T, 1 + D + 2S): each cause's expected amount, or with `random` a likely one.

        A load changes only on the time scales that its meter did not show.
        """
        count, amounts = self.disturbances.shape[1], []
        for part, unknown in zip(self.error_models, self.unknown, strict=True):
            own = part.amounts(random if unknown.any() and len(unknown) > 1 else None)
            own[:, count:] *= np.tile(unknown, 2)
            amounts.append(own)
        return self.scales.join(amounts)

    @cached_property
    def remainder(self) -> Floats:
        """(T, N): what neither the state nor the offsets explain."""
        state = self.state()
        state[:, :1] -= self._supply
        explained = self.offsets() + state @ self.patterns[: len(self.data.sensors)].T
        return np.asarray(self.residuals - explained)

    def errors(self, residuals: Floats) -> tuple[Floats, Floats]:
        """Each sensor's readings (N,) and their RMS residual, a slow one's taken over its means."""
        counts, squares = np.zeros((2, residuals.shape[1]))
        for means, slow in zip(self.scales.means(residuals), self.slow, strict=True):
            usable = ~np.isnan(means) & ~slow & (counts == 0)
            counts += usable.sum(axis=0)
            squares += (np.where(usable, means, 0) ** 2).sum(axis=0)
        return counts, np.sqrt(squares / counts.clip(min=1))
