"""Which lines are most worth a flow meter."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import UTC, datetime

import numpy as np
from threadpoolctl import threadpool_limits

from kernelvar._design.inputs import input_values, local_only
from kernelvar._design.learned import sampling
from kernelvar._design.learned.learner import learn_rules
from kernelvar._design.objective.cost import curvatures
from kernelvar._design.objective.gap import Gain
from kernelvar._design.objective.objective import Objective
from kernelvar._design.objective.optimum import optimal_output
from kernelvar._design.outputs import rule_outputs_kvar
from kernelvar._feeder import Feeder, select_inputs
from kernelvar._grid import flow_shares, line_ids
from kernelvar._snapshots import Snapshots
from shared._errors import InputError
from shared._rule import flow_input
from shared._types import Floats

_MIN_SNAPSHOTS = 60
# Each scored scenario needs its optimum, whose cost grows with the cube of the inverters.
_SCORED_SCENARIOS = (120, 600)
_SCORING_BUDGET = 100_000
_RANKING_SCENARIOS = 2000
# On a large feeder only the lines that feed the most sites are tried.
_RANKING_BUDGET = 10_000_000
_FEWEST_CANDIDATES = 60
_AT_LIMIT_PU = 1e-9
_NEW_INFORMATION = 1e-7  # a flow with a smaller share unexplained says nothing new


@dataclass(frozen=True)
class MeterChoice:
    lines: tuple[str, ...]
    gap_percent: float | None
    why_no_gap: str | None


def suggest_meters(
    feeder: Feeder, snapshots: Snapshots, most: int, progress: Callable[[int, int], None]
) -> list[MeterChoice]:
    """Choices of 0 to `most` lines, each adding to the last, whatever meters the feeder has now.

    Each gap is that of rules on local inputs and those flows, on held-out blocks of time that are
    weighted towards the sunniest hours.
    """
    snapshots = snapshots.take(snapshots.trainable)
    sites = list(feeder.agents)
    if not sites or len(snapshots) < _MIN_SNAPSHOTS:
        raise InputError(
            f"suggesting meters needs an agent and readings at {_MIN_SNAPSHOTS} times or more; "
            f"there are {len(sites)} inverters with one, and {len(snapshots)} times"
        )
    at, held_out = _next_sunniest_time(snapshots), sampling.held_out_blocks(snapshots)
    count = int(np.clip(_SCORING_BUDGET // len(sites), *_SCORED_SCENARIOS))
    relevance = sampling.relevance(snapshots, at.timestamp())
    history = snapshots.take(~held_out)
    local = local_only(select_inputs(feeder, sites, (), snapshots.coverage.sites_without_load))

    seen = snapshots.take(sampling.draw(relevance * ~held_out, _RANKING_SCENARIOS))
    unseen = snapshots.take(sampling.draw(relevance * held_out, count))
    choices: list[MeterChoice] = []
    lines: tuple[str, ...] = ()
    with threadpool_limits(1):
        objective = Objective(feeder, sites)
        scenarios = objective.scenarios(unseen)
        best = objective.change(scenarios, optimal_output(objective, scenarios))
        gain = Gain.of(objective, best, _cost_without_control(objective, unseen))
        while True:
            metered = _with_meters(feeder, lines)
            names = [[*own, *map(flow_input, lines)] for own in local]
            past, seen, unseen = (_with_flows(metered, part) for part in (history, seen, unseen))
            fits, _ = learn_rules(Objective(metered, sites), past, at, [names])
            rules = dict(zip(sites, fits[0].expansions(), strict=True))
            q = rule_outputs_kvar(metered, unseen, rules) / feeder.base_kva
            gap = gain.gap_percent(float(objective.change(scenarios, q).sum()))
            choices.append(MeterChoice(lines, gap, gain.why_no_gap))
            progress(len(choices), most + 1)
            if len(lines) == most:
                return choices
            q = rule_outputs_kvar(metered, seen, rules) / feeder.base_kva
            line = _best_next_line(objective, seen, input_values(metered, seen, sites, names), q)
            if line is None:
                return choices
            lines = (*lines, line)


def _cost_without_control(objective: Objective, snapshots: Snapshots) -> Floats:
    """J (T,) on the linear model, where active power meets the resistances that vars do."""
    model, (p, q) = objective.model, objective.injections(snapshots)
    deviation = model.voltages_pu(p, q) - model.v_target
    losses = np.vecdot(p @ model.loss_qq, p) + np.vecdot(q @ model.loss_qq, q)
    weight = objective.feeder.objective.voltage_weight
    return np.asarray(weight * np.vecdot(deviation, deviation) + (1 - weight) * losses)


def _next_sunniest_time(snapshots: Snapshots) -> datetime:
    """The time of day around which the PV energy lies, after the last snapshot."""
    seconds = snapshots.times.astype("datetime64[s]").astype(np.float64)
    turn = 2j * np.pi / sampling.DAY_S
    noon_s = np.angle(snapshots.pv_kw.sum(axis=1) @ np.exp(turn * seconds)) / turn.imag
    return datetime.fromtimestamp(seconds[-1] + (noon_s - seconds[-1]) % sampling.DAY_S, UTC)


def _best_next_line(objective: Objective, seen: Snapshots, inputs: Floats, q: Floats) -> str | None:
    """The flow that would lower J most as one more linear input of rules with outputs q (N, T).

    Each inverter gets the part of the flow that its `inputs` (N, T, d) do not already show.
    """
    scenarios = objective.scenarios(seen)
    free = (q > scenarios.lower + _AT_LIMIT_PU) & (q < scenarios.upper - _AT_LIMIT_PU)
    slope = objective.g @ q + scenarios.h
    known = np.concatenate([np.ones((*q.shape, 1)), inputs], axis=2) * free[:, :, None]
    projector = np.linalg.pinv(known, rtol=_NEW_INFORMATION)

    lines = line_ids(objective.feeder)
    shares = flow_shares(objective.feeder, lines)
    distinct = np.sort(np.unique(shares, axis=0, return_index=True)[1])
    largest = distinct[np.argsort(-np.abs(shares[distinct]).sum(axis=1), kind="stable")]
    gains = {}
    for row in largest[: max(_FEWEST_CANDIDATES, _RANKING_BUDGET // len(q) ** 2)]:
        flow = ((seen.load_kw - seen.pv_kw) @ shares[row]) * free
        whole = flow - (known @ (projector @ flow[:, :, None]))[:, :, 0]
        if np.linalg.norm(whole) > _NEW_INFORMATION * np.linalg.norm(flow):
            curvature, pull = objective.g * (whole @ whole.T), np.vecdot(whole, slope)
            curvature += 1e-3 * np.diag(curvatures(curvature))
            gains[lines[row]] = float(pull @ np.linalg.solve(curvature, pull))
    return max(gains, key=gains.__getitem__, default=None)


def _with_meters(feeder: Feeder, lines: tuple[str, ...]) -> Feeder:
    """Also without input selections, which may name the meters that it had."""
    document = feeder.model_dump(exclude={"design": {"inputs"}}, by_alias=True)
    for site in document["sites"]:
        if site["inverter"]:
            site["inverter"]["inputs"] = None
    return Feeder.model_validate(document | {"flow_meters": lines})


def _with_flows(feeder: Feeder, snapshots: Snapshots) -> Snapshots:
    shares = flow_shares(feeder, feeder.flow_meters)
    return replace(snapshots, flow_kw=(snapshots.load_kw - snapshots.pv_kw) @ shares.T)
