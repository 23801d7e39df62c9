"""Finding each controller's hosting capacity, by backtests at several sizes of the PV."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from datetime import datetime, timedelta
from functools import partial
from os import PathLike

from kernelvar._backtest import (
    BASELINES,
    TUNED,
    BacktestRecord,
    ConditionsName,
    GroundTruth,
    Hours,
    conditions_named,
    record_backtest,
    resolve_time,
)
from kernelvar._errors import PowerFlowError
from kernelvar._feeder import METHODS, Feeder
from kernelvar._hosting.result import Hosting
from kernelvar._hosting.scaling import scaled_feeder, scaled_readings
from kernelvar._hosting.search import Capacity, search
from kernelvar._hosting.span import sunniest_day, sunny_hours
from kernelvar._hosting.trial import Trial, judge_trial
from kernelvar._readings import Readings
from kernelvar._snapshots import Snapshots, align
from shared._errors import InputError

CONTROLLERS = ("none", "volt-var", TUNED, "rules")

Progress = Callable[[int, int], None]
_NO_PV = 1e-6  # an inverter cannot be rated zero


def hosting(
    feeder: Feeder,
    readings: Readings,
    *,
    controllers: Sequence[str] | None = None,
    share_percent: float = 1.0,
    max_factor: float = 10.0,
    tolerance_percent: float = 2.0,
    start: datetime | str | None = None,
    end: datetime | str | None = None,
    hours: Hours | str | None = None,
    conditions: ConditionsName = "exact",
    supply: str | PathLike[str] | None = None,
    seed: int = 0,
    progress: Callable[[str, float], AbstractContextManager[Progress | None]] | None = None,
    tried: Callable[[str, Trial], None] | None = None,
) -> Hosting:
    """Scale the PV until the band is left for more than `share_percent` of the scored time.

    `start` to `seed` are the backtest's, except that by default only the sunny hours of one sunny
    day are scored. `progress` is entered around each trial, with its controller and factor, and
    gives the backtest's `progress`. `tried` is called after each.
    """
    controllers = _checked_controllers(controllers, conditions)
    _check_numbers(share_percent, max_factor, tolerance_percent)
    real = GroundTruth(feeder, conditions_named(conditions), seed).feeder
    readings = readings.between(end=None if end is None else resolve_time(end, feeder))
    truth = align(feeder, readings)
    if not feeder.inverters or not (truth.pv_kw > 0).any():
        missing = "the readings show no PV" if feeder.inverters else "the feeder has no inverters"
        raise InputError(f"there is nothing to scale: {missing}")
    notes = [*readings.notes, *truth.coverage.notes, *_scaling_notes(feeder, truth)]
    if start is None:
        start, midnight = sunniest_day(feeder, truth)
        end = midnight if end is None else min(midnight, resolve_time(end, feeder))
        notes.append(
            "only the sunniest day of the readings' later half was scored; --from and --to "
            "choose others"
        )
    hours = sunny_hours(feeder, truth) if hours is None else hours
    replay = partial(
        record_backtest,
        start=start,
        end=end,
        hours=hours,
        conditions=conditions,
        supply=supply,
        seed=seed,
        gaps=False,  # far beyond today's PV, the optimum itself collapses
    )

    def run(name: str, factor: float) -> BacktestRecord:
        size = factor or _NO_PV
        with progress(name, factor) if progress else nullcontext() as advance:
            scaled = scaled_feeder(feeder, size), scaled_readings(real, readings, truth, size)
            return replay(*scaled, controllers=[name], progress=advance)

    def trial(name: str, factor: float) -> Trial:
        try:
            made = judge_trial(run(name, factor), name, factor, share_percent)
        except PowerFlowError:
            made = Trial(factor=factor, cause="no-solution")
        if tried:
            tried(name, made)
        return made

    # Without PV there are no inverters either, so this one trial stands for every controller.
    bare = run("none", 0.0)
    notes += _span_notes(truth, bare, controllers)
    without_pv = judge_trial(bare, "none", 0.0, share_percent)
    capacities: dict[str, Capacity] = {}
    hint = None
    for name in controllers:
        found = search(partial(trial, name), without_pv, hint, max_factor, tolerance_percent / 100)
        capacities[name], hint = found, found.held.factor if found.held else hint
    pv_kw, load_kw = (float(kw.sum(axis=1).max()) for kw in (truth.pv_kw, truth.load_kw))
    return Hosting(feeder, pv_kw, load_kw, share_percent, hours, bare, capacities, tuple(notes))


def _checked_controllers(names: Sequence[str] | None, conditions: ConditionsName) -> list[str]:
    """The backtest checks them too, but only once the earlier ones have taken their time."""
    known = [name for name in (*BASELINES, *METHODS) if name != TUNED or conditions != "linear"]
    if names is None:
        return [name for name in CONTROLLERS if name in known]
    unknown = ", ".join(repr(name) for name in names if name not in known)
    if unknown or not names:
        fault = (
            f"{conditions} conditions have no controller {unknown}"
            if names
            else "no controller is named"
        )
        raise InputError(f"{fault}; choose from {', '.join(known)}")
    return list(dict.fromkeys(names))


def _check_numbers(share: float, max_factor: float, tolerance: float) -> None:
    for what, value, low, high in (
        ("the share, in percent,", share, 0, 50),
        ("the largest factor", max_factor, 1, 10_000),
        ("the tolerance, in percent,", tolerance, 0.1, 100),
    ):
        if not low <= value <= high:
            raise InputError(f"{what} must be from {low:g} to {high:g}, not {value:g}")


def _scaling_notes(feeder: Feeder, truth: Snapshots) -> list[str]:
    notes = []
    if estimated := truth.coverage.sites_without_pv:
        notes.append(
            f"the PV of {len(estimated)} sites is not metered, and scaling multiplies the error of "
            "its estimate"
        )
    if feeder.network and feeder.network.generators:
        notes.append("the feeder file's generators keep their output; only sites' PV is scaled")
    return notes


def _span_notes(truth: Snapshots, bare: BacktestRecord, controllers: Sequence[str]) -> list[str]:
    scored = bare.snapshots
    if not (scored.pv_kw > 0).any():
        raise InputError("there is no sun in the chosen times; choose other --hours or days")
    notes = []
    if scored.step_s > 60:
        notes.append(
            f"readings {scored.step_s // 60} minutes apart hide the swings between them, so "
            "the capacities are too high"
        )
    designed = any(name in (TUNED, *METHODS) for name in controllers)
    if designed and scored.times[0] - truth.times[0] < timedelta(days=1):
        notes.append("curves and rules began with less than a day of readings to learn from")
    return notes
