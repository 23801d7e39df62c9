"""The cost as a function of the inverters' reactive power. Everything is per unit."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from kernelvar._feeder import Feeder
from kernelvar._grid import CurveArrays, linear_model
from shared._types import Flags, Floats, Indices

# The penalty starts this far inside the band, to absorb the errors of the model and the rule.
BAND_MARGIN_PU = 0.002
# How much stiffer the penalty is than J itself at the node that is cheapest to move.
_BAND_STIFFNESS = 30.0


@dataclass(frozen=True, eq=False)
class Scenarios:
    """The parts of the cost that vary over T scenarios, for N inverters and M nodes."""

    h: Floats  # (N, T)
    lower: Floats  # (N, T)
    upper: Floats  # (N, T)
    voltage: Floats  # (M, T) with no reactive support
    guarded: Floats  # (M, T) the same as the penalty sees it

    def __len__(self) -> int:
        return int(self.h.shape[1])

    def take(self, columns: Indices | Flags | slice) -> "Scenarios":
        return replace(self, **{name: array[:, columns] for name, array in vars(self).items()})

    def clip(self, q: Floats) -> Floats:
        return np.asarray(np.clip(q, self.lower, self.upper))

    def holding(self, rows: Indices, q: Floats) -> "Scenarios":
        """With the inverters in `rows` held at their outputs in q (N, T)."""
        lower, upper = self.lower.copy(), self.upper.copy()
        lower[rows] = upper[rows] = q[rows]
        return replace(self, lower=lower, upper=upper)


class Cost:
    """J = w |v - v_target|^2 + (1 - w) losses = q'Gq + 2 h'q + constant, and the band penalty.

    q is the output of the inverters at `sites`. The penalty is `band_weight` times the squares
    by which the highest node is above `band` and the lowest below it, so it does not depend on how
    finely the feeder is modelled. Source: Garg et al. (2018), without the penalty.

    Inverters without an agent may be among `sites`. One at a fixed power factor has its output for
    both limits. Those that run `curves` are in the rows `on_curves`, and `settled` gives their q.
    """

    def __init__(self, feeder: Feeder, sites: Sequence[str]) -> None:
        self.feeder = feeder
        self.sites = tuple(sites)
        self.model = linear_model(feeder)
        column = {site.id: index for index, site in enumerate(feeder.sites)}
        self.columns = np.array([column[site] for site in sites], dtype=np.intp)
        inverters = feeder.inverters
        self._limits = [inverters[site] for site in sites]
        self.kva = np.array([limits.kva for limits in self._limits])
        self.rating = self.kva / feeder.base_kva
        self.x = self.model.x[:, self.columns]  # (M, N)
        self.terminals = self.model.site_nodes[self.columns]  # (N, M)
        self.has_agent = np.array([inverter.agent for inverter in self._limits])
        curves = [inverter.own_curve for inverter in self._limits]
        self.on_curves = np.flatnonzero([curve is not None for curve in curves])
        self.curves = CurveArrays.of([curve for curve in curves if curve], feeder.base_kva)

        weight = feeder.objective.voltage_weight
        losses = self.model.loss_qq[np.ix_(self.columns, self.columns)]
        self.g = weight * self.x.T @ self.x + (1 - weight) * (losses + losses.T) / 2
        self.prices = np.zeros((0, len(sites)))  # q costs |prices q|^2 beyond voltage and losses
        if self.model.switching is not None:  # so that the rules do not switch capacitors
            self.prices = self.model.switching[:, self.columns]
            self.g += self.prices.T @ self.prices
        self.curvatures = curvatures(self.g)
        self.regulators = len(feeder.network.regulators) if feeder.network else 0

        low, high = feeder.objective.voltage_band_pu
        margin = min(BAND_MARGIN_PU, (high - low) / 10)
        self.band = (low + margin, high - margin)
        self.band_weight = _BAND_STIFFNESS * self._least_stiffness()
        # With the source at the band's edge, nodes near it cannot keep the margin, nor need to.
        reach = np.abs(self.x) @ self.rating
        in_margin = np.clip(self.band_excess(self.model.v_target), -margin, margin)
        self._waived_margin = in_margin * (1 - reach / (reach.max() or 1.0))

    @cached_property
    def terminal_reactances(self) -> list[Floats]:
        """Each (N, N) slope of the inverters' voltages in q: with taps held, and following."""
        own, regulators = self.terminals, self.model.regulators
        following = own @ self.x
        if regulators is None:
            return [following]
        undone = own @ regulators.correction @ regulators.sensed[:, self.columns]
        return [following - undone, following]

    def _least_stiffness(self) -> float:
        """The least that J grows for each squared unit by which some node's voltage is moved."""
        ridge = self.curvatures * 1e-6
        root = linalg.cholesky(self.g + np.diag(ridge), lower=True)
        compliance = (linalg.solve_triangular(root, self.x.T, lower=True) ** 2).sum(axis=0).max()
        return float(1 / compliance) if compliance > 0 else 0.0

    def guarded(self, voltage: Floats, lower: Floats, upper: Floats) -> Floats:
        """What no inverter can mend is left out, or a hopeless node would hide all the others."""
        reach = np.abs(self.x) @ np.maximum(upper, -lower)
        low, high = self.band
        waived = (voltage.T - self._waived_margin).T
        return np.asarray(np.clip(waived, low - reach, high + reach))

    def settled(self, scenarios: Scenarios, q: Floats | float = 0.0) -> Floats:
        """The outputs (N, T) if the agents give their rows of q, and the others what they will."""
        q, rows = scenarios.clip(q * np.ones_like(scenarios.h)), self.on_curves
        if len(rows):
            q[rows], terminals = 0.0, self.terminals[rows]
            q[rows] = self.curves.settled(
                terminals @ self.voltages(scenarios, q),
                terminals @ self.x[:, rows],
                scenarios.lower[rows],
                scenarios.upper[rows],
            )
        return q

    def every_curve(self, chosen: Flags, curves: CurveArrays) -> CurveArrays:
        """A curve for each inverter: `curves` for the `chosen`, else its own or a level one."""
        voltage, q = np.tile(np.arange(4.0), (len(chosen), 1)), np.zeros((len(chosen), 4))
        for rows, own in ((self.on_curves, self.curves), (chosen, curves)):
            voltage[rows], q[rows] = own.voltage, own.q
        return CurveArrays(voltage, q)

    def change(self, scenarios: Scenarios, q: Floats) -> Floats:
        """J(q) - J(0) = q'Gq + 2 h'q in each scenario (T,), for outputs (N, T)."""
        return np.asarray((q * (self.g @ q + 2 * scenarios.h)).sum(axis=0))

    def voltages(self, scenarios: Scenarios, q: Floats) -> Floats:
        """v = v(0) + x q, (M, T), for outputs (N, T)."""
        return np.asarray(scenarios.voltage + self.x @ q)

    def band_excess(self, voltage: Floats) -> Floats:
        """By how much each voltage is above (positive) or below (negative) the penalty's band."""
        return np.asarray(voltage - np.clip(voltage, *self.band))

    def cost(self, scenarios: Scenarios, q: Floats) -> Floats:
        """`change` + band_weight (above^2 + below^2) in each scenario (T,), for outputs (N, T)."""
        voltage, (low, high) = scenarios.guarded + self.x @ q, self.band
        above = np.maximum(voltage.max(axis=0) - high, 0.0)
        below = np.maximum(low - voltage.min(axis=0), 0.0)
        return np.asarray(self.change(scenarios, q) + self.band_weight * (above**2 + below**2))


def curvatures(g: Floats) -> Floats:
    """G's diagonal, kept positive: an inverter at the source bus has no effect on J at all."""
    diagonal = np.diag(g)
    typical = diagonal.mean()
    return np.asarray(np.maximum(diagonal, 1e-3 * typical if typical > 0 else 1.0))
