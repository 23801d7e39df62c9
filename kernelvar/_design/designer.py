"""The one implementation of rule design, which backtest and operator both call."""

from collections.abc import Collection, Sequence
from datetime import UTC, datetime, timedelta
from typing import Any

from threadpoolctl import threadpool_limits

from kernelvar._design.calibrating import Calibration, calibrate
from kernelvar._design.drafting import PAPER_KERNELS, Draft, Order, ac_draft, linear_draft
from kernelvar._design.result import Design, DesignReport
from kernelvar._errors import DesignRefusedError
from kernelvar._grid.feeder import Feeder
from kernelvar._readings.align import align
from kernelvar._readings.snapshots import Snapshots
from kernelvar._readings.table import Readings
from shared._errors import InputError
from shared._inverter import InverterLimits
from shared._rule import Expansion, Rule, needs_voltage

RULE_VALIDITY = timedelta(hours=2)
MIN_SNAPSHOTS = 10

# Site-minutes that one design reads at most. A large feeder's history is shortened to fit.
_MAX_HISTORY = 3_000_000
_CAUTIOUS = (
    "the feeder file does not explain the measured voltages, so the rules are cautious: half "
    "strength, on local powers alone. Check whether the feeder has been switched"
)


def history_start(feeder: Feeder, at: datetime) -> datetime:
    """A design at `at` reads only readings from this time up to `at`."""
    affordable_days = max(1, _MAX_HISTORY // (len(feeder.sites) * 24 * 60))
    return at - timedelta(days=min(feeder.design.history_days, affordable_days))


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
    the inverters that measure one feed it back.

    Inverters in `exclude` get no rule and are taken to give no vars. Those in
    `without_load_meter` get a rule that does not use their load, and those in `without_voltage` one
    in format 1, which takes no voltage. `version` defaults to `at` in epoch seconds. Raises
    `DesignError` if the data is too thin or too old, or if the rules do worse than no control on
    readings that they were not trained on.
    """
    if at.utcoffset() is None:
        raise InputError("the design time needs a UTC offset")
    at = at.astimezone(UTC)
    snapshots = align(feeder, readings, history_start(feeder, at), at)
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
    linear: bool = False,
) -> Design:
    """`design_rules` after alignment. Leaving out the `companion` does not change the rules.

    A `linear` design takes the file's linear model for the truth, as the paper's methods do.
    """
    inverters = {site: limits for site, limits in feeder.inverters.items() if site not in exclude}
    if not inverters:
        raise DesignRefusedError(
            "every inverter is offline or left out"
            if feeder.inverters
            else f"feeder {feeder.name!r} has no inverters; give at least one site an inverter"
        )
    order = Order(at, list(inverters), without_load_meter, without_voltage, companion)
    linear = linear or feeder.design.method in PAPER_KERNELS
    calibration = None if linear or snapshots.voltages is None else calibrate(feeder, snapshots)
    fit = calibration.report if calibration else None
    # BLAS sums in another order on each number of threads, and a design must be repeatable.
    with threadpool_limits(1):
        try:
            draft = _checked_draft(feeder, snapshots, order, calibration, linear)
        except DesignRefusedError as refusal:
            refusal.calibration = fit
            raise
        check, outside = draft.unseen.check(), draft.usual.nodes_outside_band()

    rules = {
        site: Rule(
            **_rule_fields([expansions[n] for expansions in draft.expansions]),
            feeder=feeder.name,
            site=site,
            version=max(0, int(at.timestamp())) if version is None else version,
            valid_from=at,
            valid_until=at + valid_for,
            limits=InverterLimits(**limits.model_dump(include=set(InverterLimits.model_fields))),
            voltage_band_pu=feeder.objective.voltage_band_pu,
        )
        for n, (site, limits) in enumerate(inverters.items())
    }
    cautions = [_CAUTIOUS] if fit and fit.verdict == "unexplained" else []
    report = DesignReport(
        method=feeder.design.method,
        scenarios=draft.scenarios,
        coverage=snapshots.coverage,
        kernel=draft.fit.kernel,
        mu=draft.fit.mu,
        check=check,
        buses_outside_band=outside,
        excluded=tuple(site for site in feeder.inverters if site in exclude),
        warnings=(
            *snapshots.coverage.notes,
            *cautions,
            *draft.warnings,
            *_band_warning(feeder, outside),
        ),
        calibration=fit,
        certificate=draft.certificate,
        without_feedback=tuple(s for s, rule in rules.items() if "voltage_pu" not in rule.inputs),
    )
    newest = max(rule.format_version for rule in rules.values())
    return Design(format_version=newest, feeder=feeder.name, time=at, report=report, rules=rules)


def _checked_draft(
    feeder: Feeder,
    snapshots: Snapshots,
    order: Order,
    calibration: Calibration | None,
    linear: bool,
) -> Draft:
    if calibration is not None:
        feeder, snapshots = calibration.feeder, calibration.snapshots
    usable = _usable(feeder, snapshots, order.at)
    draft = (
        linear_draft(feeder, usable, order)
        if linear
        else ac_draft(feeder, usable, order, calibration)
    )
    if not draft.unseen.beats_no_control():
        check = draft.unseen.check()
        raise DesignRefusedError(
            f"the rules did worse than no control on {check.snapshots} readings that they were "
            f"not trained on (cost {check.cost_rules:.3g} against {check.cost_none:.3g})"
        )
    return draft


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


def _usable(feeder: Feeder, snapshots: Snapshots, at: datetime) -> Snapshots:
    """The snapshots that are fit to train on, if there are enough and they are recent enough."""
    settings, coverage = feeder.design, snapshots.coverage
    usable = snapshots if snapshots.trainable.all() else snapshots.take(snapshots.trainable)
    if len(usable) < MIN_SNAPSHOTS:
        raise DesignRefusedError(
            f"the data is too thin: a design needs usable readings at {MIN_SNAPSHOTS} times or "
            f"more, and there are {len(usable)} from {history_start(feeder, at).isoformat()} "
            f"to {at.isoformat()}"
        )
    if coverage.measured_share < settings.min_coverage:
        raise DesignRefusedError(
            f"the data is too thin: {coverage.measured_share:.0%} of it was measured and "
            f"design.min_coverage is {settings.min_coverage:.0%}"
        )
    age_minutes = (at.timestamp() - usable.times[-1].astype("datetime64[s]").astype(float)) / 60
    if age_minutes > settings.max_data_age_minutes:
        raise DesignRefusedError(
            f"the data is too old: the newest usable reading is {age_minutes:.0f} minutes old and "
            f"design.max_data_age_minutes is {settings.max_data_age_minutes:.0f}"
        )
    return usable


def _band_warning(feeder: Feeder, nodes: tuple[str, ...]) -> tuple[str, ...]:
    if not nodes:
        return ()
    low, high = feeder.objective.voltage_band_pu
    more = f" and {len(nodes) - 10} more" if len(nodes) > 10 else ""
    return (f"the rules cannot always hold {low}-{high} pu at buses {', '.join(nodes[:10])}{more}",)
