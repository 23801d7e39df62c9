"""Designing the volt-var curves that a feeder's inverters keep for weeks."""

from datetime import datetime

import numpy as np
from threadpoolctl import threadpool_limits

from kernelvar._design.calibrating import calibrate
from kernelvar._design.curves.curve_file import CurveDesign, CurveReport
from kernelvar._design.curves.training import LEAST_HOURS, spans_a_day, train_curves
from kernelvar._design.history import history_before, usable_snapshots
from kernelvar._design.holdout import Replay, band_warning
from kernelvar._design.sensors import Sensors
from kernelvar._design.stability import certify
from kernelvar._errors import DesignRefusedError
from kernelvar._feeder import Feeder, Inverter
from kernelvar._readings import Readings
from kernelvar._snapshots import Snapshots
from shared._inverter import VOLT_VAR_SHARE, InverterLimits

_FEW_DAYS = 3
_STANDARD_SHARE = max(VOLT_VAR_SHARE)
_UNCALIBRATED = (
    "the readings hold no usable voltages, so the curves trust the feeder file's impedances and "
    "its source.voltage_pu. A supply that stands elsewhere will cost steady vars"
)


def design_curves(
    feeder: Feeder,
    readings: Readings,
    at: datetime,
    *,
    every_inverter: bool = False,
    reactive_priority: bool = False,
) -> CurveDesign:
    """Tune the inverters' IEEE 1547 volt-var curves together, from the days before `at`.

    Inverters that the feeder file gives a behaviour of their own (`agent: false`) keep it, and the
    others' curves count on it. With `every_inverter`, or if none has an agent, they get curves too.
    With `reactive_priority`, for inverters that give up active power for vars, no curve asks for
    more than the standard's 44 % of the rating.

    Raises `DesignError` if the readings are too few or too old or span less than a day, if the
    feeder file cannot explain their voltages, or if the curves gain nothing.
    """
    at, snapshots = history_before(feeder, readings, at)
    return curves_from_snapshots(
        feeder, snapshots, at, every_inverter=every_inverter, reactive_priority=reactive_priority
    )


def curves_from_snapshots(
    feeder: Feeder,
    snapshots: Snapshots,
    at: datetime,
    *,
    every_inverter: bool = False,
    reactive_priority: bool = False,
) -> CurveDesign:
    """`design_curves` after alignment."""
    if not feeder.inverters:
        raise DesignRefusedError(
            f"feeder {feeder.name!r} has no inverters; give at least one site an inverter"
        )
    # Calibration must know what the inverters ran while the readings were made.
    calibration = None if snapshots.voltages is None else calibrate(feeder, snapshots)
    fit = calibration.report if calibration else None
    if fit and fit.verdict == "unexplained":
        raise DesignRefusedError(
            "the feeder file does not explain the measured voltages, so curves made on it could "
            "do harm for weeks; `kernelvar feeder calibrate` shows where they part"
        )
    if calibration:
        feeder, snapshots = calibration.feeder, calibration.snapshots
    if every_inverter or not feeder.agents:
        feeder = _all_free(feeder)
    usable = usable_snapshots(feeder, snapshots, at)
    hours = float((usable.times[-1] - usable.times[0]) / np.timedelta64(1, "h"))
    if not spans_a_day(usable):
        raise DesignRefusedError(
            f"curves are trained on whole days, and the usable readings before {at.isoformat()} "
            f"span {hours:.1f} hours; give {LEAST_HOURS} or more"
        )
    sites, most_share = list(feeder.agents), _STANDARD_SHARE if reactive_priority else 1.0
    # BLAS sums in another order on each number of threads, and a design must be repeatable.
    with threadpool_limits(1):
        trained = train_curves(feeder, usable, calibration, sites, sites, most_share=most_share)
        replay = Replay(Sensors.of(trained.objective, calibration), usable, np.ones(len(usable)))
        outside = replay.evaluate_curves(trained.every).nodes_outside_band()
        certificate = certify(trained.objective, [], trained.every)
    if certificate is None:
        raise DesignRefusedError(
            "no certificate of stability holds beside the curves that the feeder file gives; "
            "flatten those, or design a curve for every inverter"
        )

    warnings = [*snapshots.coverage.notes, *band_warning(feeder, outside, "curves")]
    if not fit or fit.verdict != "explained":
        warnings.append(_UNCALIBRATED)
    if hours < 24 * _FEW_DAYS - 1:
        warnings.append(f"the readings span only {hours:.0f} hours; a week shows more weather")
    ratings = {site: inverter.kva for site, inverter in feeder.agents.items()}
    asked = max(max(map(abs, c.q_kvar)) / ratings[site] for site, c in trained.curves.items())
    if asked > _STANDARD_SHARE + 1e-6:
        warnings.append(
            f"the curves ask for up to {asked:.0%} of the rating in vars, and count on active "
            "power coming first. For inverters that put vars first, design with reactive priority"
        )
    check = trained.unseen.check()
    report = CurveReport(
        scenarios=trained.scenarios,
        coverage=snapshots.coverage,
        cost_curves=check.cost_rules,
        cost_default_curve=trained.cost_default,
        cost_none=check.cost_none,
        certificate=certificate,
        calibration=fit,
        buses_outside_band=outside,
        warnings=tuple(warnings),
    )
    return CurveDesign(
        feeder=feeder.name, curves=trained.curves, ratings_kva=ratings, time=at, report=report
    )


def _all_free(feeder: Feeder) -> Feeder:
    """With no inverter bound to a behaviour of its own."""
    limits = set(InverterLimits.model_fields)
    sites = [
        site.model_copy(update={"inverter": Inverter(**site.inverter.model_dump(include=limits))})
        if site.inverter
        else site
        for site in feeder.sites
    ]
    return feeder.model_copy(update={"sites": tuple(sites)})
