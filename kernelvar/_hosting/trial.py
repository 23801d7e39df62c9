"""One controller at one size of the PV, judged by the time that it leaves the band."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from kernelvar._backtest import BacktestRecord
from shared._types import Floats

Cause = Literal["overvoltage", "undervoltage", "no-solution", "design-refused"]

_ROUNDING = 1e-9


@dataclass(frozen=True, kw_only=True)
class Trial:
    """A figure is None where a power flow without a solution or a refused design leaves none."""

    factor: float  # of today's PV
    cause: Cause | None  # why it fails, or None if it holds the band
    outside_percent: float | None = None  # of the time
    over_pu: float | None = None  # the `margin_pu` at the band's upper limit
    under_pu: float | None = None  # and at its lower
    min_voltage_pu: float | None = None
    max_voltage_pu: float | None = None
    loss_kwh: float | None = None
    reactive_kvarh: float | None = None
    refused_designs: int = 0
    notes: tuple[str, ...] = ()

    @property
    def holds(self) -> bool:
        return self.cause is None


def judge_trial(result: BacktestRecord, name: str, factor: float, share_percent: float) -> Trial:
    trace, score = result.traces[name], result.scores[name]
    ac, notes = trace.trajectory.ac, tuple(trace.notes())
    refused = len(trace.cycle.failures) if trace.cycle else 0
    if trace.cycle and not trace.cycle.designs:  # so the figures are those of the default curve
        return Trial(factor=factor, cause="design-refused", refused_designs=refused, notes=notes)
    low, high = result.feeder.objective.voltage_band_pu
    over, under, unsolved = ac.max_voltage_pu - high, low - ac.min_voltage_pu, np.isnan(ac.loss_kw)
    outside_percent = 100 * float(ac.outside_share.mean())
    cause: Cause | None = None
    if unsolved.any():  # however short, a collapse is not an excursion that the share allows
        cause = "no-solution"
    elif outside_percent > share_percent + _ROUNDING:
        mostly_over = 2 * ac.outside_share[over >= under].sum() >= ac.outside_share.sum()
        cause = "overvoltage" if mostly_over else "undervoltage"
    over_pu, under_pu = (
        None if unsolved.any() else margin_pu(excess, ac.outside_share, share_percent)
        for excess in (over, under)
    )
    return Trial(
        factor=factor,
        cause=cause,
        outside_percent=outside_percent,
        over_pu=over_pu,
        under_pu=under_pu,
        min_voltage_pu=score.min_voltage_pu,
        max_voltage_pu=score.max_voltage_pu,
        loss_kwh=None if unsolved.any() else score.loss_kwh,
        reactive_kvarh=score.reactive_kvarh,
        refused_designs=refused,
        notes=notes,
    )


def margin_pu(excess_pu: Floats, outside_share: Floats, share_percent: float) -> float:
    """How far voltage is beyond one limit, once the worst `share_percent` of the time is set aside.

    Each snapshot (T,) has its greatest `excess_pu` and the share of its time outside the band. The
    margin turns positive where the time beyond this limit passes `share_percent`. Unlike that time
    it also moves while the band is held, and smoothly.
    """
    worst_first = np.argsort(-excess_pu)
    time = np.cumsum(np.where(excess_pu > 0, outside_share, 1.0)[worst_first])
    allowed = np.searchsorted(time, (share_percent + _ROUNDING) / 100 * len(time), "right")
    return float(excess_pu[worst_first[allowed]]) if allowed < len(time) else 0.0
