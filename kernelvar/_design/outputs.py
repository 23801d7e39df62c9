"""What agents running given rules would output."""

from collections.abc import Mapping

import numpy as np

from kernelvar._design.inputs import input_values
from kernelvar._grid.feeder import Feeder
from kernelvar._readings.snapshots import Snapshots
from shared._rule import Evaluator, Expansion
from shared._types import Floats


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
