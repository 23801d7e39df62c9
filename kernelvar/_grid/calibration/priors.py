"""What is assumed of the errors on each time scale, before the data have their say.

The residuals are those of N voltage sensors and then F flow meters. Their causes, beside noise,
are the supply, D unseen devices, each site's active load and each site's reactive load.
"""

from enum import IntEnum

import numpy as np

from kernelvar._grid.calibration.error_model import FIXED, Prior
from kernelvar._grid.calibration.measurements import Measurements
from kernelvar._grid.calibration.time_scales import TimeScales
from shared._types import Flags, Floats

# A third of the limits: 1 % for an inverter in IEEE 1547, and 0.2 % for a revenue-class meter.
_SITE_OFFSET_PU, _METER_OFFSET_PU = 0.01 / 3, 0.002 / 3
_SITE_NOISE_PU, _METER_NOISE_PU, _LEAST_NOISE_PU = 0.001, 0.0003, 5e-6
# The supply's changes, and how near its mean is to the file's if that is a regulator's setpoint.
_SUPPLY_CHANGE_PU, _SUPPLY_LEVEL_PU = 0.002, 0.003
# As shares of the load's size, or of the flow's.
_METERED_ERROR, _UNMETERED_ERROR, _UNMETERED_VAR_ERROR, _FLOW_ERROR = 0.01, 0.4, 0.05, 0.005
_LOSSES = 0.05
_LONGEST_SPAN_S = 1e9
_METERED_ROWS = 0.1  # the share of a scale's rows from which a load counts as metered in it


class _Group(IntEnum):
    SITES = 0
    METERS = 1
    SUPPLY = 2
    FLOWS = 3
    METERED = 4
    UNMETERED = 5
    UNMETERED_VARS = 6


def time_scales_of(data: Measurements) -> TimeScales:
    """Blocks that fit the slow meters' intervals. Their means lean on the well metered times."""
    spans = np.r_[data.load_span_s[::7].ravel(), data.voltage_span_s[::7].ravel()]
    slow, counts = np.unique(spans[(spans > data.step_s) & (spans < np.inf)], return_counts=True)
    metered = np.isfinite(data.load_span_s).sum(axis=1)
    weights = 1e-3 + (metered / max(1, metered.max())) ** 8
    slow_s = int(slow[counts.argmax()]) if len(slow) else 0
    return TimeScales(data.seconds, data.step_s, slow_s, weights)


def too_slow(scales: TimeScales, spans_s: Floats) -> list[Flags]:
    """For each scale (rows, n): where the readings are missing, or too slow to show it."""
    slow = (spans_s > min(length, _LONGEST_SPAN_S) for length in scales.lengths_s)
    return [scales.means(own.astype(np.float64))[scale] > 0.5 for scale, own in enumerate(slow)]


def assumed_priors(
    data: Measurements, scales: TimeScales, unknown: list[Flags], slow: list[Flags], devices: int
) -> list[Prior]:
    """For each scale. `unknown` is `too_slow` of the loads, and `slow` of the voltages."""
    sizes, ratio, is_meter = data.load_sizes(), data.kvar_per_kw(), data.is_meter
    flow_sizes = np.abs(data.flow_shares) @ sizes + 1e-6
    read, flows = scales.means(data.voltage), scales.split(data.flow)
    active, reactive = scales.split(data.load_p), scales.split(data.load_q - ratio * data.load_p)
    found = []
    for scale, length in enumerate(scales.lengths_s):
        level = length == np.inf
        # A slow flow meter's mean was given the sum's shape, so it differs from that by nothing.
        known = np.c_[~np.isnan(read[scale]) & ~slow[scale], np.abs(flows[scale]) > 1e-12]
        missing = ~scales.accompanied(scale, known)
        metered = (~unknown[scale]).mean(axis=0) >= _METERED_ROWS
        site, meter, flow, supply = (
            (_SITE_OFFSET_PU, _METER_OFFSET_PU, _LOSSES, _SUPPLY_LEVEL_PU)
            if level
            else (_SITE_NOISE_PU, _METER_NOISE_PU, _FLOW_ERROR, _SUPPLY_CHANGE_PU)
        )
        deviation = np.r_[
            np.where(is_meter, meter, site),
            flow * flow_sizes,
            supply,
            np.ones(devices),
            np.where(metered, _METERED_ERROR, _UNMETERED_ERROR) * sizes,
            np.where(metered, 0, _UNMETERED_VAR_ERROR) * sizes,
        ]
        group = np.r_[
            np.where(is_meter, _Group.METERS, _Group.SITES),
            np.full(len(flow_sizes), _Group.FLOWS),
            _Group.SUPPLY,
            np.full(devices, FIXED),
            np.where(metered, _Group.METERED, _Group.UNMETERED),
            np.where(metered, FIXED, _Group.UNMETERED_VARS),
        ]
        start = deviation.copy()
        if level:
            group[group >= _Group.FLOWS] = FIXED
            # The majority decides at first, lest one faulty meter be taken at its word.
            start[: len(is_meter)], start[missing.shape[1]] = _SITE_OFFSET_PU, 0.1
        least = 1e-3 * deviation
        least[: len(is_meter)] = _LEAST_NOISE_PU
        # Where its meter missed it, a load is as uncertain as it is variable elsewhere.
        seen = ~unknown[scale] / np.maximum((~unknown[scale]).sum(axis=0), 1)
        swings = [(seen * part[scale] ** 2).sum(axis=0) for part in (active, reactive)]
        extra = np.r_[
            np.full(missing.shape[1], np.inf),
            np.zeros(1 + devices),
            np.concatenate(swings) + np.tile(_METERED_ERROR * sizes, 2) ** 2,
        ]
        gaps = np.tile(unknown[scale] & metered, 2)
        inflated = np.c_[missing, np.zeros((len(gaps), 1 + devices), dtype=bool), gaps]
        found.append(Prior(deviation**2, start**2, least**2, group, extra, inflated))
    return found
