"""The one implementation of rule design, which backtest and operator both call."""

from collections.abc import Collection
from datetime import UTC, datetime, timedelta

import numpy as np
from threadpoolctl import threadpool_limits

from kernelvar._design import paper
from kernelvar._design.inputs import local_only, select_inputs
from kernelvar._design.learned.learner import learn_rules
from kernelvar._design.objective import Objective, Scenarios
from kernelvar._design.outputs import rule_outputs_kvar
from kernelvar._design.result import Design, DesignReport, HoldoutCheck
from kernelvar._errors import DesignRefusedError
from kernelvar._grid.feeder import Feeder
from kernelvar._readings.align import align
from kernelvar._readings.snapshots import Snapshots
from kernelvar._readings.table import Readings
from shared._errors import InputError
from shared._inverter import InverterLimits
from shared._kernel import KernelType
from shared._rule import Expansion, Rule
from shared._types import Floats

RULE_VALIDITY = timedelta(hours=2)
MIN_SNAPSHOTS = 10

# Site-minutes that one design reads at most. A large feeder's history is shortened to fit.
_MAX_HISTORY = 3_000_000
_STRAY_SHARE = 0.005
_PAPER_KERNELS: dict[str, KernelType] = {
    "paper-linear": "linear",
    "paper-polynomial": "polynomial",
    "paper-gaussian": "gaussian",
}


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

    Inverters in `exclude` get no rule and are taken to give no vars. Those in
    `without_load_meter` get a rule that does not use their load. `version` defaults to `at` in
    epoch seconds. Raises `DesignRefusedError` if the data is too thin or too old, or if the rules
    do worse than no control on recent readings that they were not trained on.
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
    """`design_rules` after alignment. Leaving out the `companion` does not change the rules."""
    inverters = {site: limits for site, limits in feeder.inverters.items() if site not in exclude}
    if not inverters:
        raise DesignRefusedError(
            "every inverter is offline or left out"
            if feeder.inverters
            else f"feeder {feeder.name!r} has no inverters; give at least one site an inverter"
        )
    snapshots = _usable(feeder, snapshots, at)
    sites, method = list(inverters), feeder.design.method
    names = select_inputs(feeder, sites, without_load_meter, snapshots.coverage.sites_without_load)
    if method == "rules-local":
        names = local_only(names)
    input_sets = [names]
    if companion and local_only(names) != names:
        input_sets.append(local_only(names))

    # BLAS sums in another order on each number of threads, and a design must be repeatable.
    with threadpool_limits(1):
        objective = Objective(feeder, sites)
        if method in _PAPER_KERNELS:
            training = snapshots.take(slice(-paper.SCENARIOS, None))
            trials = [
                paper.fit_paper(objective, training, inputs, _PAPER_KERNELS[method])
                for inputs in input_sets
            ]
            fits = [fit for fit, _ in trials]
            expansions = [fit.expansions() for fit in fits]
            check = _check(objective, objective.scenarios(training), trials[0][1])
        else:
            fits, training, unseen = learn_rules(objective, snapshots, at, input_sets)
            expansions = [fit.expansions() for fit in fits]
            outputs = _outputs(objective, unseen, expansions[0])
            check = _check(objective, objective.scenarios(unseen), outputs)
        outside = _nodes_outside_band(objective, training, expansions[0])

    rules = {
        site: Rule(
            **dict(expansions[0][n]),
            feeder=feeder.name,
            site=site,
            version=max(0, int(at.timestamp())) if version is None else version,
            valid_from=at,
            valid_until=at + valid_for,
            limits=InverterLimits(**limits.model_dump(include=set(InverterLimits.model_fields))),
            local=expansions[-1][n] if len(fits) > 1 and expansions[0][n].remote_inputs else None,
        )
        for n, (site, limits) in enumerate(inverters.items())
    }
    report = DesignReport(
        method=method,
        scenarios=len(training),
        coverage=snapshots.coverage,
        kernel=fits[0].kernel,
        mu=fits[0].mu,
        check=check,
        buses_outside_band=outside,
        excluded=tuple(site for site in feeder.inverters if site in exclude),
        warnings=(*snapshots.coverage.notes, *_band_warning(feeder, outside)),
    )
    return Design(feeder=feeder.name, time=at, report=report, rules=rules)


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


def _outputs(objective: Objective, snapshots: Snapshots, expansions: list[Expansion]) -> Floats:
    rules = dict(zip(objective.sites, expansions, strict=True))
    return rule_outputs_kvar(objective.feeder, snapshots, rules) / objective.feeder.base_kva


def _check(objective: Objective, unseen: Scenarios, outputs: Floats) -> HoldoutCheck:
    cost_rules = float(objective.cost(unseen, outputs).mean())
    cost_none = float(objective.cost(unseen, np.zeros_like(outputs)).mean())
    # On an idle feeder no control is optimal, so allow what 1 % of every rating would cost.
    negligible = 1e-4 * float(objective.rating @ np.abs(objective.g) @ objective.rating)
    if not cost_rules <= cost_none + negligible:
        raise DesignRefusedError(
            f"the rules did worse than no control on {len(unseen)} recent readings that they were "
            f"not trained on (cost {cost_rules:.3g} against {cost_none:.3g})"
        )
    return HoldoutCheck(snapshots=len(unseen), cost_rules=cost_rules, cost_none=cost_none)


def _nodes_outside_band(
    objective: Objective, training: Snapshots, expansions: list[Expansion]
) -> tuple[str, ...]:
    """Nodes that leave the band under the rules in more than a stray scenario, worst first."""
    outputs = _outputs(objective, training, expansions)
    voltage = objective.voltages(objective.scenarios(training), outputs)
    low, high = objective.feeder.objective.voltage_band_pu
    excess = np.quantile(np.maximum(voltage - high, low - voltage), 1 - _STRAY_SHARE, axis=1)
    return tuple(objective.model.nodes[m] for m in np.argsort(-excess) if excess[m] > 1e-6)


def _band_warning(feeder: Feeder, nodes: tuple[str, ...]) -> tuple[str, ...]:
    if not nodes:
        return ()
    low, high = feeder.objective.voltage_band_pu
    more = f" and {len(nodes) - 10} more" if len(nodes) > 10 else ""
    return (f"the rules cannot always hold {low}-{high} pu at buses {', '.join(nodes[:10])}{more}",)
