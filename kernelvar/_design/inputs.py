"""The values of the inputs that rules take."""

from collections.abc import Sequence

import numpy as np

from kernelvar._feeder import Feeder
from kernelvar._snapshots import Snapshots
from shared._rule import (
    FEEDBACK_INPUTS,
    LOCAL_INPUTS,
    needs_voltage,
    parse_remote_input,
)
from shared._types import Floats

_LEAST_VOLTAGE_SCALE_PU = 0.002


def local_only(names: Sequence[Sequence[str]]) -> list[list[str]]:
    return [[name for name in own if name in LOCAL_INPUTS] for own in names]


def without_feedback(names: Sequence[Sequence[str]]) -> list[list[str]]:
    return [[name for name in own if name not in FEEDBACK_INPUTS] for own in names]


def input_values(
    feeder: Feeder,
    snapshots: Snapshots,
    sites: Sequence[str],
    names: Sequence[Sequence[str]],
    meter_pu: Floats | None = None,
) -> Floats:
    """Inputs (N, T, d) of the inverters at `sites`. Zeros pad those with fewer than d.

    `meter_pu` (V, T) is what the voltage meters show. The inputs that feed back are the loop's to
    give, and stay zero here.
    """
    site_column = {site.id: column for column, site in enumerate(feeder.sites)}
    flow_column = {line: column for column, line in enumerate(feeder.flow_meters)}
    inverters = feeder.inverters
    values = np.zeros((len(sites), len(snapshots), max(map(len, names), default=0)))
    for row, site in enumerate(sites):
        for position, name in enumerate(names[row]):
            source, field = (site, name) if name in LOCAL_INPUTS else parse_remote_input(name)
            if name in FEEDBACK_INPUTS:
                continue
            if field == "voltage_pu" and meter_pu is not None:
                series = meter_pu[feeder.voltage_meters.index(source)]
            elif field == "q_max_kvar":
                series = inverters[site].headroom_kvar(snapshots.pv_kw[:, site_column[site]])
            elif field == "flow_kw":
                series = snapshots.flow_kw[:, flow_column[source]]
            else:
                series = getattr(snapshots, field)[:, site_column[source]]
            values[row, :, position] = series
    return values


def standardise(
    values: Floats, kva: Floats, names: Sequence[Sequence[str]]
) -> tuple[Floats, Floats, Floats]:
    """Standardised inputs (N, T, d), with their offsets and scales (N, d).

    An input that barely moved gets a least scale, 1 % of the inverter's rating for a power, so that
    the rule does not amplify its noise when it starts to move.
    """
    offset = values.mean(axis=1)
    least = np.repeat(0.01 * kva[:, None], values.shape[2], axis=1)
    for row, own in zip(least, names, strict=True):
        row[: len(own)][[needs_voltage(name) for name in own]] = _LEAST_VOLTAGE_SCALE_PU
    scale = np.maximum(values.std(axis=1), least)
    return (values - offset[:, None]) / scale[:, None], offset, scale
