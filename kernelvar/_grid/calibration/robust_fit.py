"""The fit, repeated without the meters and the hours that would mislead it."""

from dataclasses import dataclass

import numpy as np

from kernelvar._feeder import Feeder
from kernelvar._grid.calibration.bad_data import (
    USUAL_NOISE_AT_MOST_PU,
    BadMeters,
    ResidualTest,
    UnexplainedError,
    most_bad_meters,
)
from kernelvar._grid.calibration.fit import Fit
from kernelvar._grid.calibration.measurements import Measurements
from kernelvar._grid.calibration.sensitivity import Sensitivity
from shared._types import Flags, Floats

_HISTORY_BLOCK_S, _RECENT_BLOCK_S = 900, 180
_RECENT_S = (7200, 900)
_TRANSIENT_SHARE = 0.1  # of the history, which an event may spoil and then be forgotten
_TRANSIENT_EXCESS = 2.0
_LARGEST_OFFSET_PU, _LARGEST_METER_OFFSET_PU = 0.015, 0.0075
_LARGEST_NOISE_PU, _NOISE_OVER_USUAL = 0.002, 4.0
_WRONG_AT_LEAST_PU = 1e-4
# A line that is off by more than this factor is believed only if the fit is then clean.
_EXTREME_FACTOR, _CLEAN_FIT_PU, _CLEAN_ERROR = 2.5, 0.001, 1 / 3
_LARGEST_MISFIT = 0.3  # of how far the feeder's own flows move a voltage
_WRONG_SHARE, _WRONG_ERRORS = 0.3, 8.0  # of a load, and in standard errors


@dataclass(frozen=True, eq=False)
class RobustFit:
    first: Fit  # of all the measurements
    fit: Fit  # without the bad meters
    bad: BadMeters
    excluded: Flags  # (T,) times that the model does not explain
    unexplained: UnexplainedError | None = None
    since_s: float | None = None  # how long ago at most, if the older readings are explained


def robust_fit(feeder: Feeder, data: Measurements) -> RobustFit:
    terms = Sensitivity(feeder, data.sensors, data.load_sizes())
    first = fit = Fit(feeder, data, terms)
    bad, excluded, since_s = BadMeters(), np.zeros(len(data.seconds), dtype=bool), None
    try:
        history = ResidualTest(fit, _HISTORY_BLOCK_S)
        excess = history.excess(bad)
        usual = np.flatnonzero(excess <= np.quantile(excess, 1 - _TRANSIENT_SHARE))
        bad = history.identify(usual, bad) | _wrong_load_meters(fit)
        bad |= _outlying_sensors(fit, bad)
        if bad:
            fit = Fit(feeder, data.without(bad.sensors, bad.loads, excluded), terms)
            history = ResidualTest(fit, _HISTORY_BLOCK_S)
        _check_believable(fit, history.relative_errors(usual, bad))
        recent, known = ResidualTest(fit, _RECENT_BLOCK_S), len(bad)
        for since_s in _RECENT_S:
            late = data.seconds > data.seconds[-1] - since_s
            bad |= recent.identify(np.unique(recent.blocks[late]), bad, sudden=True)
    except UnexplainedError as error:
        return RobustFit(first, fit, bad, excluded, error, since_s)
    transient = (history.excess(bad) > _TRANSIENT_EXCESS)[history.blocks]
    excluded = transient & (transient.mean() <= 2 * _TRANSIENT_SHARE)
    if len(bad) > known or excluded.mean() > 0.01:
        fit = Fit(feeder, data.without(bad.sensors, bad.loads, excluded), terms)
    return RobustFit(first, fit, bad, excluded)


def _check_believable(fit: Fit, relative_errors: Floats) -> None:
    """Extreme factors can mimic another topology in part, whose misfit can pass for noise."""
    errors = fit.errors(fit.remainder)[1]
    usual = float(np.median(errors[errors > 0])) if errors.any() else 0.0
    swing = float((fit.data.injections() @ fit.responses.T).std(axis=0).mean())
    logs = np.log(fit.factors.values).reshape(2, -1)
    extreme = np.abs(logs) > np.log(_EXTREME_FACTOR)
    alone = np.abs(logs - np.log(fit.factors.common)[:, None]) > np.log(_EXTREME_FACTOR)
    allowed = (
        _CLEAN_FIT_PU if extreme.any() else max(USUAL_NOISE_AT_MOST_PU, _LARGEST_MISFIT * swing)
    )
    shown = np.abs(fit.terms.spread[:, (extreme & alone).ravel()[fit.terms.factor]])
    beyond = shown > 0.3 * shown.max(axis=0)
    if (
        usual > allowed
        or (relative_errors[beyond.any(axis=1)] > _CLEAN_ERROR).any()
        or (extreme & alone).any(axis=0).sum() > 1 + logs.size // 50
    ):
        raise UnexplainedError(errors)


def _outlying_sensors(fit: Fit, known: BadMeters) -> BadMeters:
    """Those far off or noisy. Many far off are a transformer's tap or a base that is wrong."""
    offsets, noises = np.abs(np.nan_to_num(fit.offsets())), np.nan_to_num(fit.noises())
    far = np.flatnonzero(
        offsets > np.where(fit.data.is_meter, _LARGEST_METER_OFFSET_PU, _LARGEST_OFFSET_PU)
    )
    if len(set(far.tolist()) - known.sensors) > most_bad_meters(len(offsets)):
        raise UnexplainedError(offsets)
    noisy = noises > max(_LARGEST_NOISE_PU, _NOISE_OVER_USUAL * float(np.median(noises)))
    return BadMeters(sensors=frozenset(np.r_[far, np.flatnonzero(noisy)].tolist()))


def _wrong_load_meters(fit: Fit) -> BadMeters:
    """Those of whose readings the residuals hold a multiple: a wrong ratio, sign or site.

    The effect may be too small to matter to a voltage, and still mislead the fit of a line.
    """
    sites = np.arange(fit.data.pv.shape[1])
    loads, sums = fit.scales.split(fit.data.load_p), np.zeros((2, len(sites)))
    for n, part in enumerate(fit.error_models[:-1]):
        if fit.scales.lengths_s[n] >= _HISTORY_BLOCK_S:  # faster changes suffer from clock errors
            sums += part.regress(fit.disturbances.shape[1] + sites, loads[n] * ~fit.unknown[n])
    pull, information = np.abs(sums)
    wrong = pull > np.maximum(_WRONG_SHARE * information, _WRONG_ERRORS * np.sqrt(information))
    effect = np.abs(fit.responses[:, sites]).max(axis=0) * fit.data.load_p.std(axis=0)
    wrong &= pull * effect > _WRONG_AT_LEAST_PU * information
    few = wrong.sum() <= 2 + len(sites) // 10  # more would share another cause
    return BadMeters(loads=frozenset(sites[wrong & few].tolist()))
