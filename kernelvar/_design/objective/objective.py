"""The cost, with its scenarios made from snapshots. Everything is per unit."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from kernelvar._design.objective.ac_scenarios import AC_TOLERANCE_PU, take_from_ac
from kernelvar._design.objective.cost import Cost, Scenarios
from kernelvar._design.objective.rough_optimum import rough_optimum
from kernelvar._feeder import Feeder
from kernelvar._grid import BatchFlow, var_ranges_kvar, with_autonomous
from kernelvar._snapshots import Snapshots
from shared._types import Floats


class Objective(Cost):
    """With `ac`, each scenario's h and voltages make J and v agree with AC power flow, in slope and
    in value, near that scenario's optimum. G and x are the linear model's either way.
    """

    def __init__(self, feeder: Feeder, sites: Sequence[str], *, ac: bool = False) -> None:
        super().__init__(feeder, sites)
        self._flow = BatchFlow(feeder, AC_TOLERANCE_PU) if ac else None

    def injections(self, snapshots: Snapshots) -> tuple[Floats, Floats]:
        """Net active and reactive injections (T, S) with no vars from `sites`.

        An inverter without an agent that is not among them counts as load, with what it gives when
        they are near their optimum.
        """
        base = self.feeder.base_kva
        p, q = (snapshots.pv_kw - snapshots.load_kw) / base, -snapshots.load_kvar / base
        if whole := self._with_autonomous:
            scenarios, others = whole.scenarios(snapshots), slice(len(self.sites), None)
            given = rough_optimum(whole, scenarios, np.zeros_like(scenarios.h))
            q[:, whole.columns[others]] += given[others].T
        return p, q

    @cached_property
    def _with_autonomous(self) -> "Objective | None":
        sites = with_autonomous(self.feeder, self.sites)
        return Objective(self.feeder, sites) if len(sites) > len(self.sites) else None

    def scenarios(self, snapshots: Snapshots, near: Floats | None = None) -> Scenarios:
        """AC power flow is taken at the outputs `near` (N, T), or else near the optimum.

        Where it has no solution, the linear model stands in.
        """
        scenarios = self._linear_scenarios(snapshots)
        if self._flow is not None:
            take_from_ac(self, self._flow, snapshots, self.injections(snapshots), scenarios, near)
        return scenarios

    def _linear_scenarios(self, snapshots: Snapshots) -> Scenarios:
        model, weight = self.model, self.feeder.objective.voltage_weight
        p, q = self.injections(snapshots)
        voltage = model.voltages_pu(p, q)
        if self._flow is not None and snapshots.supply_pu is not None and not self.regulators:
            voltage += np.outer(snapshots.supply_pu / self.feeder.source.voltage_pu - 1, model.v0)
        loss_slope = model.loss_qq[self.columns] @ q.T
        if model.loss_qp is not None:
            loss_slope += model.loss_qp[self.columns] @ p.T
        if model.loss_q is not None:
            loss_slope += model.loss_q[self.columns, None]
        h = weight * self.x.T @ (voltage - model.v_target).T + (1 - weight) * loss_slope
        ranges = var_ranges_kvar(self._limits, snapshots.pv_kw[:, self.columns].T)
        lower, upper = (limit / self.feeder.base_kva for limit in ranges)
        return Scenarios(h, lower, upper, voltage.T, self.guarded(voltage.T, lower, upper))
