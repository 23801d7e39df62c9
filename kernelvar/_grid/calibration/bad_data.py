"""Bad-data detection: whether the residuals show nothing, a few bad meters, or another feeder."""

from dataclasses import dataclass

import numpy as np

from kernelvar._grid.calibration.fit import Fit
from kernelvar._grid.calibration.gaussian import Gaussian, resolution
from shared._types import Floats, Indices

# An error matters from this size, or this share of how far the feeder's own flows move a voltage.
_MATTERS_PU, _MATTERS_SHARE = 0.0015, 0.1
USUAL_NOISE_AT_MOST_PU = 0.003  # a sensor that rounds 120 V to whole volts has 0.0024
_ANY_SUPPLY_PU, _METERED_ERROR, _VAR_ERROR, _FLOW_ERROR = 0.1, 0.02, 0.2, 0.05
_ONE_CAUSE = 0.9  # how alike two explanations are when they are really one
_ROWS_FOR_A_LINE, _LARGEST_CHANGE = 96, 5.0


@dataclass(frozen=True)
class BadMeters:
    sensors: frozenset[int] = frozenset()
    loads: frozenset[int] = frozenset()

    def __len__(self) -> int:
        return len(self.sensors) + len(self.loads)

    def __or__(self, other: "BadMeters") -> "BadMeters":
        return BadMeters(self.sensors | other.sensors, self.loads | other.loads)


class UnexplainedError(Exception):
    """`errors_pu` (N,) is each sensor's. `section` may be the lines that have changed."""

    def __init__(self, errors_pu: Floats, section: int | None = None) -> None:
        self.errors_pu, self.section = errors_pu, section


def most_bad_meters(sensors: int) -> int:
    """How many may be put down to the meters, with a majority left to outvote them."""
    return min(2 + sensors // 20, (sensors - 1) // 2)


class ResidualTest:
    """The residuals' means over blocks of at least `length_s`, against what would matter.

    Unlike the fit it does not learn the errors' sizes, which would excuse any error.
    """

    def __init__(self, fit: Fit, length_s: float) -> None:
        data, scales, devices = fit.data, fit.scales, fit.disturbances.shape[1] - 1
        scale = min(int(np.searchsorted(scales.lengths_s, length_s)), len(scales.lengths_s) - 2)
        self.blocks, self._terms, self._sites = scales.blocks(scale), fit.terms, data.pv.shape[1]
        rows = scales.means(np.c_[fit.residuals - fit.offsets(), data.flow])[scale]
        self._missing = np.isnan(rows)
        self._missing[:, : len(data.sensors)] |= fit.slow[scale]
        self._rows = np.where(self._missing, 0.0, rows)
        self._injections = scales.means(data.injections())[scale]
        self._unknown = fit.unknown[scale]
        unmoved = np.zeros((len(rows), 1 + devices), dtype=bool)
        self._inflated = np.c_[self._missing, unmoved, self._unknown, self._unknown]

        swing = (self._injections @ fit.responses.T).std(axis=0)
        noise = min(np.median(np.nan_to_num(fit.noises())), USUAL_NOISE_AT_MOST_PU)
        noise /= np.sqrt(np.bincount(self.blocks).mean())
        self._limit = np.hypot(np.maximum(_MATTERS_PU, _MATTERS_SHARE * swing), 3 * noise)
        sizes = data.load_sizes()
        flows = np.abs(data.flow_shares) @ (sizes + data.pv.std(axis=0)) + 1e-6
        sensors = np.r_[self._limit / 3, _FLOW_ERROR * flows]
        causes = np.r_[_ANY_SUPPLY_PU, np.ones(devices), _METERED_ERROR * sizes, 0 * sizes]
        self._gaussian = Gaussian(fit.patterns, np.r_[sensors, causes] ** 2)
        self._columns = np.c_[np.eye(len(sensors)), fit.patterns]
        self._first_load = len(sensors) + 1 + devices
        free = np.r_[np.full(len(sensors), np.inf), np.zeros(1 + devices)]
        self._extra = np.r_[free, sizes, _VAR_ERROR * sizes] ** 2
        self._loads, pv = (scales.means(power)[scale] for power in (data.load_p, data.pv))
        self._largest = [-np.sort(-np.abs(power), axis=0) for power in (self._loads, pv)]
        self._faulty = np.r_[free, 100 * sizes, 100 * sizes] ** 2

    def excess(self, known: BadMeters) -> Floats:
        """(blocks,): the largest error in each, as a multiple of what matters."""
        weighed = self._weigh(np.arange(len(self._rows)), known)[0][:, : len(self._limit)]
        return np.asarray(np.abs(weighed * self._limit / 9).max(axis=1))

    def relative_errors(self, rows: Indices, known: BadMeters) -> Floats:
        """(N,): each sensor's RMS error in these blocks, as a multiple of what matters."""
        return np.asarray(self._errors(rows, self._weigh(rows, known)[0]) / self._limit)

    def identify(self, rows: Indices, known: BadMeters, *, sudden: bool = False) -> BadMeters:
        """The fewest further faults that explain these blocks. Raises `UnexplainedError`.

        A load meter that fails `sudden`ly looks too much like a lateral that was switched.
        """
        count, found, chosen = len(self._limit), BadMeters(), list[int]()
        weighed, total = first = self._weigh(rows, known)
        errors = left = self._errors(rows, weighed)
        while (left > self._limit).any():
            seen = resolution(total, self._columns).clip(min=0) / len(rows)
            gains = ((weighed @ self._columns) ** 2).sum(axis=0)
            best = int((gains / (seen + 1 / self._faulty.clip(1e-30, 1e3))).argmax())
            section = self._changed_section(rows, weighed, total, best)
            if section is not None or len(chosen) >= most_bad_meters(count) or best in chosen:
                raise UnexplainedError(errors, section)
            chosen.append(best)
            if best < self._first_load:
                found |= BadMeters(sensors=frozenset({best}))
            else:
                found |= BadMeters(loads=frozenset({(best - self._first_load) % self._sites}))
            weighed, total = self._weigh(rows, known | found)
            left = self._errors(rows, weighed)
        if chosen and not self._plausible(chosen, len(rows), *first):
            raise UnexplainedError(errors)
        # A load that nobody measured has no meter to blame.
        metered = np.flatnonzero(~self._unknown[rows].all(axis=0))
        found = BadMeters(found.sensors & {*range(count)}, found.loads & {*metered.tolist()})
        widespread = (errors > self._limit).sum() > count // 50
        if sudden and ((found.loads and widespread) or self._loads_generate(rows, weighed)):
            raise UnexplainedError(errors)
        return found

    def _loads_generate(self, rows: Indices, weighed: Floats) -> bool:
        """Whether a load that was not measured would have to be well below zero."""
        own = slice(self._first_load, self._first_load + self._sites)
        patterns, variance = self._columns[:, own], self._extra[own]
        lacking = variance * (self._unknown[rows] * (weighed @ patterns)).mean(axis=0)
        matters = (self._limit < np.abs(patterns[: len(self._limit)] * lacking).T).any(axis=1)
        least = np.minimum(self._loads.min(axis=0), 0) - np.sqrt(variance)
        return bool((matters & (self._loads[rows].mean(axis=0) + lacking < least)).any())

    def _plausible(self, chosen: list[int], rows: int, weighed: Floats, total: Floats) -> bool:
        """Whether these faults are unrelated, and no larger than a meter could make them."""
        patterns = self._columns[:, chosen]
        amounts = np.linalg.lstsq(patterns.T @ total @ patterns / rows, (weighed @ patterns).T)[0]
        sizes = np.sqrt(np.mean(amounts**2, axis=1)) + 1e-300
        alike = np.abs(np.triu(amounts @ amounts.T / np.outer(sizes, sizes) / rows, 1))
        if len(chosen) > len(self._limit) // 50 and (alike > _ONE_CAUSE).any():
            return False
        # A reversed meter errs by twice the load, and one on the wrong site by a usual load.
        load, pv = (np.sqrt(np.mean(each[:rows] ** 2, axis=0)) for each in self._largest)
        most = 2.2 * np.maximum(load, np.median(load)) + pv
        most = np.r_[np.full(self._first_load, np.inf), most, most]
        return bool((sizes <= most[chosen]).all())

    def _weigh(self, rows: Indices, bad: BadMeters) -> tuple[Floats, Floats]:
        inflated, extra = self._inflated[rows], self._extra.copy()
        loads = self._first_load + np.array(sorted(bad.loads), dtype=np.intp)
        wrong = np.r_[sorted(bad.sensors), loads, loads + self._sites].astype(np.intp)
        inflated[:, wrong], extra[wrong] = True, self._faulty[wrong]
        return self._gaussian.weigh(self._rows[rows], inflated, extra, np.ones(len(rows)))

    def _errors(self, rows: Indices, weighed: Floats) -> Floats:
        """(N,): the RMS of what is left at each sensor, which is its noise's variance times W e."""
        squares = (weighed**2).sum(axis=0) / np.maximum((~self._missing[rows]).sum(axis=0), 1)
        return np.asarray((self._limit / 3) ** 2 * np.sqrt(squares[: len(self._limit)]))

    def _changed_section(
        self, rows: Indices, weighed: Floats, total: Floats, column: int
    ) -> int | None:
        """The lines before several sensors whose change would explain as much as this fault."""
        terms, suspect, count = self._terms, self._columns[:, column], len(self._limit)
        amounts = np.abs(weighed @ suspect)
        large = np.flatnonzero(amounts > 0.3 * amounts.max())[-_ROWS_FOR_A_LINE:]
        by_fault = (amounts[large] ** 2).sum() * len(rows) / (suspect @ total @ suspect + 1e-30)
        drops = self._injections[rows[large]] @ terms.drops.T
        pulls = (drops * (weighed[large, :count] @ terms.spread)).sum(axis=0)
        reach = total[:count, :count] @ terms.spread / len(rows)
        gains = np.zeros(len(terms.sections))
        for section in range(len(gains)):
            own = terms.factor % len(gains) == section
            spread = terms.spread[:, own]
            seen = ((spread.T @ reach[:, own]) * (drops[:, own].T @ drops[:, own])).sum()
            shown = np.abs(spread).sum(axis=1)
            if (shown > 0.3 * shown.max()).sum() > 1 and seen > 0:
                change = np.clip(pulls[own].sum() / seen, -1, _LARGEST_CHANGE)
                gains[section] = 2 * change * pulls[own].sum() - change**2 * seen
        return int(gains.argmax()) if gains.max(initial=0) > _ONE_CAUSE * by_fault else None
