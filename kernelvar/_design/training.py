"""Every inverter's rule and companions, trained and checked, by each kind of design."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime

import numpy as np

from kernelvar._design import paper
from kernelvar._design.calibrating import Calibration
from kernelvar._design.fit import Fit, constant_expansion
from kernelvar._design.holdout import Evaluation, Replay, unseen_blocks
from kernelvar._design.inputs import local_only, without_feedback
from kernelvar._design.learned import sampling
from kernelvar._design.learned.learner import learn_rules
from kernelvar._design.learned.loop_learner import learn_loop_rules
from kernelvar._design.objective.objective import Objective
from kernelvar._design.outputs import rule_outputs_kvar
from kernelvar._design.result import Certificate
from kernelvar._design.sensors import Sensors
from kernelvar._design.stability import certify, gain_budget
from kernelvar._feeder import Feeder, select_inputs
from kernelvar._grid import with_autonomous
from kernelvar._snapshots import Snapshots
from shared._curve import Curve
from shared._kernel import KernelType
from shared._rule import FEEDBACK_INPUTS, Expansion, needs_voltage

PAPER_KERNELS: dict[str, KernelType] = {
    "paper-linear": "linear",
    "paper-polynomial": "polynomial",
    "paper-gaussian": "gaussian",
}
_LINEAR_UNSEEN_S = 5 * 60
# Half of a step still gains if the right step was only a quarter of it.
_CAUTIOUS_SHARE = 0.5


@dataclass(frozen=True)
class DesignRequest:
    """What a design is asked for."""

    at: datetime
    sites: Sequence[str]
    without_load_meter: Collection[str]
    without_voltage: Collection[str]
    companions: bool

    def absent(self, feeder: Feeder) -> set[str]:
        """The agents that are left out. One may be out of reach, and still run its last rule."""
        return set(feeder.agents) - {*self.sites, *self.without_voltage}


@dataclass(frozen=True, eq=False)
class TrainedRules:
    fit: Fit  # of the main rules
    # The main rules, then each set of companions: by inverter, those of the request first.
    expansions: list[list[Expansion]]
    scenarios: int
    unseen: Evaluation  # of the main rules, on readings that they were not trained on
    usual: Evaluation  # on readings like those that they were trained on
    certificate: Certificate | None = None
    warnings: tuple[str, ...] = ()
    curves: dict[str, Curve] = field(default_factory=dict)


def train_on_linear_model(
    feeder: Feeder, snapshots: Snapshots, request: DesignRequest
) -> TrainedRules:
    """On the linear model of the file, with no regard to voltages."""
    objective, method = Objective(feeder, request.sites), feeder.design.method
    input_sets = _input_sets(feeder, snapshots, request, {})

    def evaluation(snapshots: Snapshots, fit: Fit) -> Evaluation:
        rules = dict(zip(request.sites, fit.expansions(), strict=True))
        q = rule_outputs_kvar(feeder, snapshots, rules) / feeder.base_kva
        return Evaluation(objective, objective.scenarios(snapshots), q, len(snapshots))

    if method in PAPER_KERNELS:
        training = snapshots.take(slice(-paper.SCENARIOS, None))
        trials = [
            paper.fit_paper(objective, training, x, PAPER_KERNELS[method]) for x in input_sets
        ]
        fits = [fit for fit, _ in trials]
        unseen = Evaluation(objective, objective.scenarios(training), trials[0][1], len(training))
    else:
        newest = max(2, min(_LINEAR_UNSEEN_S // snapshots.step_s, len(snapshots) // 10))
        fits, training = learn_rules(
            objective, snapshots.take(slice(-newest)), request.at, input_sets
        )
        unseen = evaluation(snapshots.take(slice(-newest, None)), fits[0])
    expansions = [fit.expansions() for fit in fits]
    return TrainedRules(fits[0], expansions, len(training), unseen, evaluation(training, fits[0]))


def train_on_ac(
    feeder: Feeder, snapshots: Snapshots, request: DesignRequest, calibration: Calibration | None
) -> TrainedRules:
    """On AC power flow, and in closed loop for the inverters whose voltage was calibrated."""
    objective = Objective(feeder, with_autonomous(feeder, request.sites), ac=True)
    sensors = Sensors.of(objective, calibration)
    cautious = calibration is not None and calibration.report.verdict == "unexplained"
    meters = sensors.meter_inputs()
    voltages = {
        site: [*meters, *(FEEDBACK_INPUTS if np.isfinite(offset) else ())]
        for site, offset in zip(request.sites, sensors.own_offset_pu, strict=False)
        if site not in request.without_voltage and not cautious
    }
    input_sets = _input_sets(feeder, snapshots, request, voltages)
    if cautious:  # a line's flow means something else on a feeder that was switched
        input_sets = [local_only(input_sets[0])]
    closed = [
        site for site, own in zip(request.sites, input_sets[0], strict=True) if "voltage_pu" in own
    ]

    autonomous = len(objective.sites) - len(request.sites)
    input_sets = [[*names, *[[]] * autonomous] for names in input_sets]

    unseen = unseen_blocks(snapshots)
    takes_voltage = any(needs_voltage(name) for own in input_sets[0] for name in own)
    if takes_voltage or len(objective.on_curves):
        budget = gain_budget(objective, closed, request.absent(feeder))
        fits, scenarios = learn_loop_rules(
            sensors, snapshots, unseen, request.at, input_sets, budget
        )
    else:
        fits, training = learn_rules(objective, snapshots.take(~unseen), request.at, input_sets)
        scenarios = len(training)
    if cautious:
        fits = [replace(fit, a=fit.a * _CAUTIOUS_SHARE, b=fit.b * _CAUTIOUS_SHARE) for fit in fits]
    expansions = [fit.expansions() for fit in fits]

    relevance = sampling.relevance(snapshots, request.at.timestamp(), recent_weight=0.0)
    replay, warnings = Replay(sensors, snapshots, relevance * unseen), []
    for index in range(1, len(expansions)):
        if not replay.evaluate(expansions[index]).beats_no_control():
            expansions[index] = [constant_expansion(0.0)] * len(objective.sites)
            lost = "voltage" if input_sets[index] == without_feedback(input_sets[index]) else "link"
            warnings.append(
                f"an agent that loses its {lost if closed else 'link'} will give no vars: rules "
                "for that case did worse than no control"
            )
    certificate = certify(objective, expansions) if closed else None
    if closed and certificate is None:
        barred = replace(request, without_voltage={*request.without_voltage, *closed})
        trained = train_on_ac(feeder, snapshots, barred, calibration)
        warning = "the rules do not feed back: no certificate of stability holds for them"
        return replace(trained, warnings=(*trained.warnings, warning))
    if len(objective.on_curves) and not closed and certify(objective, []) is None:
        warnings.append(
            "the curves of the inverters without an agent are too steep for a certificate of "
            "stability on this feeder, and may oscillate"
        )
    usual = Replay(sensors, snapshots, relevance).evaluate(expansions[0])
    checked = replay.evaluate(expansions[0])
    return TrainedRules(
        fits[0], expansions, scenarios, checked, usual, certificate, tuple(warnings)
    )


def _input_sets(
    feeder: Feeder, snapshots: Snapshots, request: DesignRequest, voltages: dict[str, list[str]]
) -> list[list[list[str]]]:
    """Each inverter's inputs: for its rule, without the link, and without its voltage too."""
    unreported = snapshots.coverage.sites_without_load
    names = select_inputs(feeder, request.sites, request.without_load_meter, unreported, voltages)
    input_sets = [local_only(names) if feeder.design.method == "rules-local" else names]
    for fewer in (local_only(names), without_feedback(local_only(names))):
        if request.companions and fewer not in input_sets:
            input_sets.append(fewer)
    return input_sets
