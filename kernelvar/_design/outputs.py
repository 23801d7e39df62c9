"""What agents running given rules would output."""

import math
from collections.abc import Mapping

import numpy as np

from kernelvar._design.inputs import input_values
from kernelvar._grid.feeder import Feeder
from kernelvar._readings.snapshots import Snapshots
from shared._errors import InputError
from shared._rule import Evaluator, Expansion, Rule
from shared._types import Floats


def evaluate_rule(rule: Rule, inputs: Mapping[str, float]) -> float:
    """The setpoint in kvar, within the limits, for `pv_kw` and the rest of `rule.inputs` by name.

    `q_max_kvar` follows from `pv_kw`, and need not be given.
    """
    needed = [name for name in dict.fromkeys(["pv_kw", *rule.inputs]) if name != "q_max_kvar"]
    if missing := [name for name in needed if not math.isfinite(inputs.get(name, math.nan))]:
        raise InputError(f"the rule needs a finite value for {', '.join(missing)}")
    pv_kw = inputs["pv_kw"]
    wanted = Evaluator(rule).kvar({**inputs, "q_max_kvar": float(rule.limits.headroom_kvar(pv_kw))})
    if not math.isfinite(wanted):
        raise InputError("the inputs are too large for the rule to give a number")
    return float(rule.limits.clip_kvar(wanted, pv_kw))


def rule_outputs_kvar(
    feeder: Feeder, snapshots: Snapshots, rules: Mapping[str, Expansion]
) -> Floats:
    """Clipped outputs (N, T) of the rules, given by site."""
    values = input_values(feeder, snapshots, list(rules), [rule.inputs for rule in rules.values()])
    column = {site.id: index for index, site in enumerate(feeder.sites)}
    inverters = feeder.inverters
    outputs = np.empty(values.shape[:2])
    for row, (site, rule) in enumerate(rules.items()):
        wanted = Evaluator(rule).series_kvar(values[row, :, : len(rule.inputs)])
        outputs[row] = inverters[site].clip_kvar(wanted, snapshots.pv_kw[:, column[site]])
    return outputs
