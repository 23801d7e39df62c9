"""What agents running given rules would output."""

import math
from collections.abc import Iterable, Mapping

import numpy as np

from kernelvar._design.inputs import input_values
from kernelvar._feeder import Feeder
from kernelvar._snapshots import Snapshots
from shared._errors import InputError
from shared._rule import Evaluator, Expansion, Rule, expansions_of, needs_voltage
from shared._sensor_checks import PLAUSIBLE_VOLTAGE_PU
from shared._types import Floats


def evaluate_rule(rule: Rule, inputs: Mapping[str, float]) -> float:
    """The setpoint in kvar, within the limits, for `pv_kw` and the rest of `rule.inputs` by name.

    `q_max_kvar` follows from `pv_kw`, and need not be given. A rule that feeds back takes
    `voltage_pu` with `q_kvar`, the output that was in force as it was read, and gives the setpoint
    for the next 30 seconds. Without a voltage that it takes, a companion that needs none answers.
    """

    def missing(names: Iterable[str]) -> list[str]:
        return [name for name in names if not math.isfinite(inputs.get(name, math.nan))]

    able = (e for e in expansions_of(rule) if not missing(filter(needs_voltage, e.inputs)))
    expansion = next(able, rule)
    needed = [name for name in dict.fromkeys(["pv_kw", *expansion.inputs]) if name != "q_max_kvar"]
    if lacking := missing(needed):
        raise InputError(f"the rule needs a finite value for {', '.join(lacking)}")
    low, high = PLAUSIBLE_VOLTAGE_PU
    for name in filter(needs_voltage, needed):
        if name != "q_kvar" and not low <= inputs[name] <= high:
            raise InputError(f"{name} is {inputs[name]:g}: give it in per unit, or leave it out")
    pv_kw = inputs["pv_kw"]
    headroom = float(rule.limits.headroom_kvar(pv_kw))
    wanted = Evaluator(expansion).kvar({**inputs, "q_max_kvar": headroom})
    if not math.isfinite(wanted):
        raise InputError("the inputs are too large for the rule to give a number")
    return float(rule.limits.clip_kvar(wanted, pv_kw))


def rule_outputs_kvar(
    feeder: Feeder, snapshots: Snapshots, rules: Mapping[str, Expansion]
) -> Floats:
    """Clipped outputs (N, T) of rules that take no voltage, given by site."""
    values = input_values(feeder, snapshots, list(rules), [rule.inputs for rule in rules.values()])
    column = {site.id: index for index, site in enumerate(feeder.sites)}
    inverters = feeder.inverters
    outputs = np.empty(values.shape[:2])
    for row, (site, rule) in enumerate(rules.items()):
        wanted = Evaluator(rule).series_kvar(values[row, :, : len(rule.inputs)])
        outputs[row] = inverters[site].clip_kvar(wanted, snapshots.pv_kw[:, column[site]])
    return outputs
