"""The rounds of the fit: AC power flow, the errors' sizes, and a step in the impedances."""

import numpy as np

from kernelvar._grid.batch_flow import BatchFlow
from kernelvar._grid.calibration.band import Band
from kernelvar._grid.calibration.causes import assumed_causes, time_bands, too_slow
from kernelvar._grid.calibration.factors import Drops, Factors
from kernelvar._grid.calibration.measurements import Measurements
from kernelvar._grid.calibration.sensitivity import Sensitivity
from kernelvar._grid.feeder import Feeder
from kernelvar._grid.impedances import scaled_impedances
from kernelvar._grid.topology import network_of
from shared._types import Floats

_MOST_ROUNDS = 8
_SETTLED_PU = 3e-5  # the RMS change in the model's voltages at which the rounds end
_TOLERANCE_PU = 1e-6
# Over hours the supply follows the sun and the load of the whole region, which proves nothing.
_FOLLOWS_THE_DAY_S = 3600
_SUPPLY_NUDGE = 0.002


class Fit:
    """The model of `feeder` that best explains the measurements."""

    def __init__(self, feeder: Feeder, data: Measurements, terms: Sensitivity) -> None:
        self.file = self.feeder = feeder
        self.data, self.terms, self.factors = data, terms, Factors(terms)
        self._injections = np.c_[data.pv - data.load_p, data.inverter_q - data.load_q]
        self.responses, devices = terms.responses(self.factors.values)
        # The supply's departure from the file's, then each unseen device's from the model's.
        self.disturbances = np.zeros((len(data.seconds), 1 + devices.shape[1]))
        self._bands = bands = time_bands(data)
        self._unknown = too_slow(bands, data.load_span_s)
        causes = assumed_causes(data, bands, self._unknown, devices.shape[1])
        self._parts = [Band(each, len(data.sensors) + len(data.flow_shares)) for each in causes]
        powers = [bands.split(x) for x in (data.load_p, data.load_q, data.pv, data.inverter_q)]
        drops = {
            n: Drops(terms, [power[n][part.rows] for power in powers], self._unknown[n][part.rows])
            for n, part in enumerate(self._parts[:-1])
            if len(part.rows)
        }
        lessons = 6 if len(data.sensors) < 300 else 2
        self._run_flow()
        self.before = self.residuals
        for turn in range(_MOST_ROUNDS):
            # At first the file's errors would be learnt as noise.
            self._observe(lessons if turn else 0)
            evidence = [
                (self._parts[n], own, self._ignored(n), bands.freedom[n])
                for n, own in drops.items()
            ]
            self.factors.improve(evidence)
            self.feeder = self._scaled()
            earlier = self.responses
            self._run_flow()
            change = self._injections[::7] @ (self.responses - earlier).T
            if turn and change.std(axis=0).max() < _SETTLED_PU:
                break
        self._observe(lessons)

    def _scaled(self) -> Feeder:
        lines = [line.id for line in network_of(self.file).lines]
        r, x = (dict.fromkeys(lines, float(common)) for common in self.factors.common)
        for section, own in zip(
            self.terms.sections, self.factors.values.reshape(2, -1).T, strict=True
        ):
            r |= dict.fromkeys(section, own[0])
            x |= dict.fromkeys(section, own[1])
        return scaled_impedances(self.file, r, x)

    def _run_flow(self) -> None:
        """Sets `residuals` (T, N), which leave out the supply as far as it is known."""
        data, nominal = self.data, self.file.source.voltage_pu
        flow, sensor_nodes = BatchFlow(self.feeder, _TOLERANCE_PU), self.terms.sensor_nodes
        p, q = np.hsplit(self._injections, 2)
        self._supply = self.disturbances[:, :1].copy()
        model = flow.solve(p, q, nominal + self._supply[:, 0]).voltage_pu
        self.residuals = data.voltage - (sensor_nodes @ model.T).T
        middle = [np.median(each[::7], axis=0)[None].repeat(2, axis=0) for each in (p, q)]
        low, high = flow.solve(*middle, nominal + np.array([0, _SUPPLY_NUDGE])).voltage_pu
        supply = np.nan_to_num(sensor_nodes @ (high - low) / _SUPPLY_NUDGE, nan=1.0)
        self.responses, devices = self.terms.responses(self.factors.values)
        by_p, by_q = np.hsplit(self.responses, 2)
        flows = np.zeros((len(data.flow_shares), 1 + devices.shape[1]))
        self.patterns = np.block(
            [
                [supply[:, None], devices, -by_p - by_q * data.kvar_per_kw(), -by_q],
                [flows, data.flow_shares, 0 * data.flow_shares],
            ]
        )

    def _observe(self, lessons: int) -> None:
        bands, count = self._bands, self.disturbances.shape[1]
        moving = self.patterns[:, :count]
        # With the disturbances taken out first, a sensor's gaps do not distort its means.
        quiet = np.c_[self.residuals, self.data.flow]
        quiet -= self.disturbances[:, 1:] @ moving[:, 1:].T
        known = np.c_[self._supply, self.disturbances[:, 1:]]
        for part, own, moved in zip(
            self._parts, bands.split(quiet), bands.split(known), strict=True
        ):
            part.observe(own + moved @ moving.T, self.patterns, lessons)
        self.disturbances = bands.join([part.amounts()[:, :count] for part in self._parts])

    def _ignored(self, band: int) -> Floats:
        """Taps and capacitors answer the load, so what they can mimic is no evidence."""
        first = 0 if self._bands.lengths_s[band] >= _FOLLOWS_THE_DAY_S else 1
        return self.patterns[:, first : self.disturbances.shape[1]]

    def offsets(self) -> Floats:
        """(N,): by how much each sensor reads high. NaN if it read nothing."""
        level, offsets = self._parts[-1], np.full(len(self.patterns), np.nan)
        offsets[level.sensors] = level.variance[level.sensors] * level.weighed[0]
        return offsets[: len(self.data.sensors)]

    def noises(self) -> Floats:
        """(N,): each sensor's noise, on the shortest time scale that it shows."""
        noises = np.full(len(self.patterns), np.nan)
        for part, freedom in zip(self._parts[-2::-1], self._bands.freedom[-2::-1], strict=True):
            noises[part.sensors] = np.sqrt(part.variance[part.sensors] / max(freedom, 0.1))
        return noises[: len(self.data.sensors)]

    def state(self, random: np.random.Generator | None = None) -> tuple[Floats, Floats, Floats]:
        """The disturbances (T, 1 + D), and what the loads' p and q (T, S) lacked.

        A load changes only on the time scales that its meter did not show.
        """
        count, amounts = self.disturbances.shape[1], []
        for n, (part, unknown) in enumerate(zip(self._parts, self._unknown, strict=True)):
            changing = n < len(self._parts) - 1 and unknown.any()
            own = part.amounts(random if changing else None)
            own[:, count:] *= np.tile(unknown, 2)
            amounts.append(own)
        joined = self._bands.join(amounts)
        active, reactive = np.hsplit(joined[:, count:], 2)
        return joined[:, :count], active, reactive + active * self.data.kvar_per_kw()
