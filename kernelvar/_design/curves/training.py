"""A feeder's curves, trained on whole days and checked."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from kernelvar._design.calibrating import Calibration
from kernelvar._design.curves.descent import descend_curves
from kernelvar._design.curves.shapes import REFERENCE, Shapes
from kernelvar._design.holdout import Evaluation, Replay, unseen_blocks
from kernelvar._design.learned.loop_learner import MINUTES, training_loop, training_stretches
from kernelvar._design.objective.objective import Objective
from kernelvar._design.sensors import Sensors
from kernelvar._design.stability import SLOPE_PER_BUDGET, gain_budget
from kernelvar._errors import DesignRefusedError
from kernelvar._feeder import Feeder
from kernelvar._grid import CurveArrays, with_autonomous
from kernelvar._snapshots import Snapshots
from shared._curve import Curve, default_curve
from shared._types import Floats

LEAST_HOURS = 20
# An inverter that samples its voltage each second then moves 21 % of the way at a sample.
_RESPONSE_TIME_S = 10.0
# Curves meet weeks of supply, so it moves at least this much: in all, and from minute to minute.
_SUPPLY_SPREAD_PU = 0.005
_SUPPLY_STEP_PU = 0.001


@dataclass(frozen=True, eq=False)
class TrainedCurves:
    curves: dict[str, Curve]
    objective: Objective
    every: CurveArrays  # of each of the objective's inverters
    scenarios: int
    unseen: Evaluation  # on readings that they were not trained on
    cost_default: float  # of the default curve, on the same


def spans_a_day(snapshots: Snapshots) -> bool:
    return bool(snapshots.times[-1] - snapshots.times[0] >= np.timedelta64(LEAST_HOURS, "h"))


def train_curves(
    feeder: Feeder,
    snapshots: Snapshots,
    calibration: Calibration | None,
    sites: Sequence[str],
    tuned_sites: Collection[str],
    absent: Collection[str] = (),
    most_share: float = 1.0,
) -> TrainedCurves:
    """Curves for the `tuned_sites` among `sites`, which leave a share of the gain to `absent`.

    None asks for more than `most_share` of its inverter's rating.
    Raises `DesignRefusedError` unless they do as well as both no control and the default curve.
    """
    objective = Objective(feeder, with_autonomous(feeder, sites), ac=True)
    sensors, tuned = Sensors.of(objective, calibration), np.isin(objective.sites, [*tuned_sites])
    inverters = feeder.inverters
    names = [site for site, chosen in zip(objective.sites, tuned, strict=True) if chosen]
    capability = np.array([inverters[site].capability_kvar for site in names]) / feeder.base_kva
    capability = np.minimum(capability, most_share * objective.rating[tuned, None])
    steepest = SLOPE_PER_BUDGET * gain_budget(objective, names, absent)[tuned]
    absorbed, injected = capability.T
    shapes = Shapes(absorbed, injected, steepest, objective.rating[tuned], objective.band)

    unseen = unseen_blocks(snapshots)
    stretches, seen = training_stretches(objective, snapshots, np.where(unseen, 0.0, 1.0))
    stretches = replace(stretches, supply_pu=_moving_supply(feeder, stretches))
    shape = descend_curves(*training_loop(sensors, stretches), shapes, tuned)
    curves = dict(zip(names, _published(shapes, shape, feeder), strict=True))

    def every(own: Sequence[Curve]) -> CurveArrays:
        return objective.every_curve(tuned, CurveArrays.of(own, feeder.base_kva))

    replay, published = (
        Replay(sensors, snapshots, np.where(unseen, 1.0, 0.0)),
        every([*curves.values()]),
    )
    evaluation = replay.evaluate_curves(published)
    default = every([default_curve(inverters[site].kva) for site in names])
    check, cost_default = evaluation.check(), replay.evaluate_curves(default).check().cost_rules
    if check.cost_rules - min(check.cost_none, cost_default) > evaluation.negligible_cost:
        raise DesignRefusedError(
            f"tuned curves gain nothing on {check.snapshots} readings that they were not trained "
            f"on (cost {check.cost_rules:.3g}, against {cost_default:.3g} for the default curve "
            f"and {check.cost_none:.3g} for no control)"
        )
    return TrainedCurves(curves, objective, published, seen, evaluation, cost_default)


def _moving_supply(feeder: Feeder, stretches: Snapshots) -> Floats:
    """(T,): the supply, with as much random movement added as it lacks."""
    supply = stretches.supply_pu
    if supply is None:
        supply = np.full(len(stretches), feeder.source.voltage_pu)
    supply, random = supply.reshape(MINUTES, -1), np.random.default_rng(3)
    lacking = np.array([_SUPPLY_SPREAD_PU, _SUPPLY_STEP_PU]) ** 2
    lacking -= supply.var(), np.diff(supply, axis=0).var()
    spread, step = np.sqrt(np.maximum(lacking, 0.0))
    walk = random.normal(0, step, supply.shape).cumsum(axis=0)
    added = walk - walk.mean(axis=0) + random.normal(0, spread, supply.shape[1])
    return np.asarray(supply + added - added.mean()).ravel()


def _published(shapes: Shapes, shape: Floats, feeder: Feeder) -> list[Curve]:
    points = shapes.curves(shape, rounded=True)
    # To five digits of the rating, and towards zero, so that no limit is passed.
    digits = (4 - np.floor(np.log10(shapes.rating * feeder.base_kva))).astype(int).tolist()
    return [
        Curve.model_validate(
            {
                "reference_pu": round(reference, 4),
                "voltage_pu": voltage.round(4).tolist(),
                "q_kvar": (np.trunc(q * 10.0**places) / 10.0**places).round(places) + 0.0,
                "response_time_s": _RESPONSE_TIME_S,
            }
        )
        for reference, voltage, q, places in zip(
            shape[:, REFERENCE].tolist(),
            points.voltage,
            points.q * feeder.base_kva,
            digits,
            strict=True,
        )
    ]
