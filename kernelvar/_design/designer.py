"""The one implementation of rule design, which backtest and operator both call."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from datetime import datetime, timedelta
from typing import Any

from threadpoolctl import threadpool_limits

from kernelvar._design.calibrating import Calibration, calibrate
from kernelvar._design.curves.training import spans_a_day, train_curves
from kernelvar._design.history import history_before, usable_snapshots
from kernelvar._design.holdout import band_warning
from kernelvar._design.result import Design, DesignReport
from kernelvar._design.stability import certify
from kernelvar._design.training import (
    PAPER_KERNELS,
    DesignRequest,
    TrainedRules,
    train_on_ac,
    train_on_linear_model,
)
from kernelvar._errors import DesignRefusedError
from kernelvar._feeder import Feeder
from kernelvar._readings import Readings
from kernelvar._snapshots import Snapshots
from shared._inverter import InverterLimits
from shared._rule import Expansion, Rule, needs_voltage

RULE_VALIDITY = timedelta(hours=2)
_CAUTIOUS = (
    "the feeder file does not explain the measured voltages, so the rules are cautious: half "
    "strength, on local powers alone. Check whether the feeder has been switched"
)


def design_rules(
    feeder: Feeder,
    readings: Readings,
    at: datetime,
    *,
    version: int | None = None,
    valid_for: timedelta = RULE_VALIDITY,
    exclude: Collection[str] = (),
    without_load_meter: Collection[str] = (),
    without_voltage: Collection[str] = (),
) -> Design:
    """Design every inverter's rule from the readings before `at`, as `feeder.design` says.

    Where the readings hold voltages, the feeder's model is first fitted to them, and the rules of
    the inverters that measure one feed it back. Once the readings span a day, each rule comes with
    a tuned volt-var curve to fall back on. Inverters without an agent get no rule, and the rules
    count on what they will do.

    Inverters in `exclude` get no rule and are taken to give no vars. Those in
    `without_load_meter` get a rule that does not use their load, and those in `without_voltage` one
    in format 1, which takes no voltage. `version` defaults to `at` in epoch seconds. Raises
    `DesignError` if the data is too thin or too old, or if the rules do worse than no control on
    readings that they were not trained on.
    """
    at, snapshots = history_before(feeder, readings, at)
    return design_from_snapshots(
        feeder,
        snapshots,
        at,
        version=version,
        valid_for=valid_for,
        exclude=exclude,
        without_load_meter=without_load_meter,
        without_voltage=without_voltage,
    )


def design_from_snapshots(
    feeder: Feeder,
    snapshots: Snapshots,
    at: datetime,
    *,
    version: int | None = None,
    valid_for: timedelta = RULE_VALIDITY,
    exclude: Collection[str] = (),
    without_load_meter: Collection[str] = (),
    without_voltage: Collection[str] = (),
    companion: bool = True,
    curves: bool = True,
    linear: bool = False,
    calibration: Calibration | None = None,
) -> Design:
    """`design_rules` after alignment. The rules are the same without `companion` or `curves`.

    A `linear` design takes the file's linear model for the truth, as the paper's methods do, and
    has no curves. Designs on the same snapshots can share their `calibration_for`.
    """
    inverters = {site: limits for site, limits in feeder.agents.items() if site not in exclude}
    if not inverters:
        raise DesignRefusedError(
            "every inverter is offline or left out"
            if feeder.agents
            else f"no inverter of feeder {feeder.name!r} has an agent; design curves for them"
            if feeder.inverters
            else f"feeder {feeder.name!r} has no inverters; give at least one site an inverter"
        )
    request = DesignRequest(at, list(inverters), without_load_meter, without_voltage, companion)
    curves, linear = curves and not linear, linear or feeder.design.method in PAPER_KERNELS
    calibration = calibration or calibration_for(feeder, snapshots, linear=linear)
    fit = calibration.report if calibration else None
    # BLAS sums in another order on each number of threads, and a design must be repeatable.
    with threadpool_limits(1):
        try:
            trained = _checked_rules(feeder, snapshots, request, calibration, linear, curves)
        except DesignRefusedError as refusal:
            refusal.calibration = fit
            raise
        check, outside = trained.unseen.check(), trained.usual.nodes_outside_band()

    rules = {
        site: Rule(
            **_rule_fields([expansions[n] for expansions in trained.expansions]),
            feeder=feeder.name,
            site=site,
            version=max(0, int(at.timestamp())) if version is None else version,
            valid_from=at,
            valid_until=at + valid_for,
            limits=InverterLimits(**limits.model_dump(include=set(InverterLimits.model_fields))),
            voltage_band_pu=feeder.objective.voltage_band_pu,
            curve=trained.curves.get(site),
        )
        for n, (site, limits) in enumerate(inverters.items())
    }
    cautions = [_CAUTIOUS] if fit and fit.verdict == "unexplained" else []
    report = DesignReport(
        method=feeder.design.method,
        scenarios=trained.scenarios,
        coverage=snapshots.coverage,
        kernel=trained.fit.kernel,
        mu=trained.fit.mu,
        check=check,
        buses_outside_band=outside,
        excluded=tuple(site for site in feeder.agents if site in exclude),
        warnings=(
            *snapshots.coverage.notes,
            *cautions,
            *trained.warnings,
            *band_warning(feeder, outside, "rules"),
        ),
        calibration=fit,
        certificate=trained.certificate,
        without_feedback=tuple(s for s, rule in rules.items() if "voltage_pu" not in rule.inputs),
    )
    newest = max(rule.format_version for rule in rules.values())
    return Design(format_version=newest, feeder=feeder.name, time=at, report=report, rules=rules)


def calibration_for(
    feeder: Feeder, snapshots: Snapshots, *, linear: bool = False
) -> Calibration | None:
    """None if the design will take the feeder file as it is."""
    as_given = linear or feeder.design.method in PAPER_KERNELS or snapshots.voltages is None
    return None if as_given else calibrate(feeder, snapshots)


def _checked_rules(
    feeder: Feeder,
    snapshots: Snapshots,
    request: DesignRequest,
    calibration: Calibration | None,
    linear: bool,
    curves: bool,
) -> TrainedRules:
    if calibration is not None:
        feeder, snapshots = calibration.feeder, calibration.snapshots
    usable = usable_snapshots(feeder, snapshots, request.at)
    trained = (
        train_on_linear_model(feeder, usable, request)
        if linear
        else train_on_ac(feeder, usable, request, calibration)
    )
    if not trained.unseen.beats_no_control():
        check = trained.unseen.check()
        raise DesignRefusedError(
            f"the rules did worse than no control on {check.snapshots} readings that they were "
            f"not trained on (cost {check.cost_rules:.3g} against {check.cost_none:.3g})"
        )
    explained = calibration is None or calibration.report.verdict != "unexplained"
    if curves and explained and spans_a_day(usable):
        return _with_curves(feeder, usable, request, calibration, trained)
    return trained


def _with_curves(
    feeder: Feeder,
    snapshots: Snapshots,
    request: DesignRequest,
    calibration: Calibration | None,
    trained: TrainedRules,
) -> TrainedRules:
    """Curves stay within the rules' budget of gain, so that any agents may fall back on theirs."""
    able = [site for site in request.sites if site not in request.without_voltage]
    main = dict(zip(request.sites, trained.expansions[0], strict=False))
    tuned = [site for site in able if "voltage_pu" in main[site].inputs] or able
    if not tuned:
        return trained
    try:
        curves = train_curves(
            feeder, snapshots, calibration, request.sites, tuned, request.absent(feeder)
        )
    except DesignRefusedError as refusal:
        why = str(refusal)
    else:
        rules = trained.expansions if trained.certificate else []
        if certificate := certify(curves.objective, rules, curves.every):
            both = trained.certificate and certificate
            return replace(trained, curves=curves.curves, certificate=both)
        why = "no certificate of stability holds for tuned curves"
    return replace(
        trained, warnings=(*trained.warnings, f"the fallback is the default curve: {why}")
    )


def _rule_fields(expansions: Sequence[Expansion]) -> dict[str, Any]:
    """One inverter's expansions as a rule, with only the companions that it can need."""
    main, *others = expansions
    local = others[0] if others and main.remote_inputs else None
    feeds_back = any("voltage_pu" in each.inputs for each in (main, local) if each)
    return dict(main) | {
        "format_version": 2 if any(map(needs_voltage, main.inputs)) else 1,
        "local": local,
        "open_loop": others[-1] if others and feeds_back else None,
    }
