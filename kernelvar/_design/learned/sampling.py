"""Which scenarios the default method trains on."""

from dataclasses import dataclass, replace

import numpy as np

from kernelvar._feeder import Feeder
from kernelvar._snapshots import Snapshots
from shared._rule import DESIGN_PERIOD_S
from shared._types import Flags, Floats, Indices

DAY_S = 86_400
_AHEAD_S = DESIGN_PERIOD_S // 2  # the middle of the period that the rules are for
_SAME_HOUR_S = 2.5 * 3600
_RECENT_S = 3600
_RECENT_WEIGHT = 3.0
_DAYLIGHT_WEIGHT = 0.1
_ANY_TIME_WEIGHT = 0.01
_HELD_OUT_EVERY = 4
_LOAD_SPREAD = 0.8  # of the logarithm: a home that has been quiet so far may not stay so
_SKY_FACTORS = (0.05, 1.4)
# Near the rating an inverter has no vars left. Such costly scenarios must have occurred.
_INVENTED_PV_SHARE = 0.9
_SHORT_HISTORY_S = 6 * 3600
_SUPPLY_SPREAD_PU = 0.005  # a supply that has been steady so far may not stay so
_LONGEST_HOLE = 3  # in snapshots
_LONGEST_HOLD = 3  # in minutes


@dataclass(frozen=True)
class Mix:
    """The shares of scenarios that did not happen, but could have. The grid model prices them.

    In a `recombined` scenario each site has its load from a different time. A `widened` one is
    recombined from other sites' loads, under a darker or brighter sky that differs between roofs by
    `roof_spread`. It prepares a short history for the first cloud and the first kettle.
    """

    recombined: float
    widened: float
    roof_spread: float


def candidate_mixes(snapshots: Snapshots) -> tuple[Mix, Mix]:
    """One near the history and one far. No held-out block shows what has yet to happen, so the
    shorter the history, the more even the near one is widened."""
    widened = 0.4 * min(1.0, _SHORT_HISTORY_S / (len(snapshots) * snapshots.step_s))
    return Mix(0.55, widened, 0.2), Mix(0.3, 0.45, 0.7)


def relevance(snapshots: Snapshots, at_s: float, recent_weight: float = _RECENT_WEIGHT) -> Floats:
    """How much each snapshot says about the period from `at_s`: most if recent or at that hour."""
    age_s = at_s - snapshots.times.astype("datetime64[s]").astype(np.float64)
    apart_s = (age_s + _AHEAD_S + DAY_S / 2) % DAY_S - DAY_S / 2
    pv_kw = snapshots.pv_kw.sum(axis=1)
    return np.asarray(
        np.exp(-0.5 * (apart_s / _SAME_HOUR_S) ** 2)
        + recent_weight * np.exp(-age_s / _RECENT_S)
        + _DAYLIGHT_WEIGHT * (pv_kw > 0.02 * pv_kw.max())
        + _ANY_TIME_WEIGHT
    )


def draw(weights: Floats, count: int) -> Indices:
    """`count` rows, each as often as its weight says, at even steps through the weights' sum."""
    total = np.cumsum(weights)
    return np.asarray(np.searchsorted(total, (np.arange(count) + 0.5) * total[-1] / count))


def held_out_blocks(
    snapshots: Snapshots, block_s: int = DESIGN_PERIOD_S, every: int = _HELD_OUT_EVERY
) -> Flags:
    """The newest block of time and one in `every` before it. Single minutes would leak."""
    count = len(snapshots)
    length = max(1, min(block_s // snapshots.step_s, count // (2 * every)))
    return np.asarray(np.arange(count)[::-1] // length % every == 0)


def stretches(snapshots: Snapshots, weights: Floats, count: int, minutes: int) -> Indices:
    """Rows (minutes, count) of stretches of time, which start as often as `weights` say.

    A stretch stands still from where the snapshots or their weights end.
    """
    rows = np.arange(len(snapshots))
    apart = np.diff(snapshots.times) > np.timedelta64(_LONGEST_HOLE * snapshots.step_s, "s")
    ends = rows[np.r_[apart | (weights[1:] == 0), True]]
    last = ends[np.searchsorted(ends, rows)]
    # A slow meter's value holds for several ticks, in which the loop settles.
    steps = np.arange(minutes) // min(snapshots.step_s // 60, _LONGEST_HOLD)
    whole = np.minimum((last - rows + 1) / (steps[-1] + 1), 1.0)
    starts = draw(weights * whole**2, count)
    return np.asarray(np.minimum(starts + steps[:, None], last[starts]))


def mixed(
    feeder: Feeder, drawn: Snapshots, flow_shares: Floats, mix: Mix, minutes: int = 1
) -> Snapshots:
    """`drawn` with a share of it replaced as `mix` says. `flow_shares` is (meters, sites).

    Stretches of `minutes`, which stand minute by minute, are replaced whole.
    """
    count, sites = len(drawn) // minutes, drawn.load_kw.shape[1]
    random = np.random.default_rng(0)
    rows = _evenly(np.arange(count), mix.recombined + mix.widened)
    wide = np.isin(rows, _evenly(rows, mix.widened / (mix.recombined + mix.widened)))

    size_kw = np.abs(drawn.load_kw).mean(axis=0)
    donor_time = random.integers(count, size=(len(rows), sites))
    donor = np.tile(np.arange(sites), (len(rows), 1))
    if size_kw.any():
        donor[wide] = random.choice(np.flatnonzero(size_kw), size=(wide.sum(), sites))
    resize = np.divide(size_kw, size_kw[donor], out=np.ones(donor.shape), where=size_kw[donor] > 0)
    resize[wide] *= random.lognormal(-(_LOAD_SPREAD**2) / 2, _LOAD_SPREAD, (wide.sum(), sites))
    series = np.array([drawn.load_kw, drawn.load_kvar, drawn.pv_kw])
    load, _, pv = by_minute = series.reshape(3, minutes, count, sites)
    by_minute[:2, :, rows] = by_minute[:2, :, donor_time, donor] * resize

    ratings = np.array([site.inverter.kva if site.inverter else 0.0 for site in feeder.sites])
    ceiling_kw = np.maximum(_INVENTED_PV_SHARE * ratings, drawn.pv_kw.max(axis=0))
    sky = random.uniform(*_SKY_FACTORS, size=(wide.sum(), 1))
    roofs = random.uniform(1 - mix.roof_spread, 1 + mix.roof_spread / 3, size=(wide.sum(), sites))
    pv[:, rows[wide]] = np.minimum(pv[:, rows[wide]] * sky * roofs, ceiling_kw)

    more_kw = (load - pv).reshape(-1, sites) - (drawn.load_kw - drawn.pv_kw)
    flow_kw = drawn.flow_kw + more_kw @ flow_shares.T
    invented = replace(
        drawn, load_kw=series[0], load_kvar=series[1], pv_kw=series[2], flow_kw=flow_kw
    )
    if drawn.supply_pu is None:
        return invented
    supply = drawn.supply_pu.reshape(minutes, count).copy()
    supply[:, rows] = supply[:, random.integers(count, size=len(rows))]
    shift = random.normal(0, _SUPPLY_SPREAD_PU, wide.sum())
    supply[:, rows[wide]] += shift - shift.sum() / max(len(shift), 1)
    return replace(invented, supply_pu=supply.ravel())


def _evenly(rows: Indices, share: float) -> Indices:
    return rows.compress(np.diff(np.floor(np.arange(len(rows) + 1) * share)) > 0)
