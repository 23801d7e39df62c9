"""The result in plain sentences, with the rules' losses told as readily as their gains."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from kernelvar._backtest import TUNED, Score
from kernelvar._feeder import METHODS
from kernelvar._report.controllers import describe
from kernelvar._report.numbers import amount, fixed

BASELINES = ("none", "volt-var")
_SAME_WITHIN = 5e-4  # of the baseline: what would print as 0.0 %


class Measure(NamedTuple):
    """Something of which less is better."""

    name: str
    unit: str
    of: Callable[[Score], float]
    is_count: bool = False

    def show(self, value: float) -> str:
        return fixed(value) if self.is_count else amount(value)

    def with_unit(self, value: float) -> str:
        unit = self.unit.removesuffix("s") if self.is_count and value == 1 else self.unit
        return f"{self.show(value)} {unit}"

    def difference(self, score: Score, baseline: Score) -> float:
        change = self.of(score) - self.of(baseline)
        negligible = 0 if self.is_count else _SAME_WITHIN * abs(self.of(baseline)) + 1e-6
        return change if abs(change) > negligible else 0


_OUTSIDE = Measure("time outside the band", "minutes", lambda s: s.minutes_outside_band, True)
_DEVIATION = Measure("voltage deviation", "% RMS", lambda s: 100 * s.rms_deviation_pu)
_LOSSES = Measure("losses", "kWh", lambda s: s.loss_kwh)
_REACTIVE = Measure("reactive energy", "kvarh", lambda s: s.reactive_kvarh)
_SWITCHING = Measure(
    "tap and capacitor wear", "moves", lambda s: s.tap_operations + s.capacitor_operations, True
)


@dataclass(frozen=True)
class Verdict:
    subject: str  # the controller that is judged
    baselines: list[str]
    measures: list[Measure]
    headline: list[str]
    sentences: list[str]


def judge(
    scores: Mapping[str, Score],
    band: tuple[float, float],
    minutes: int,
    why_no_gap: str | None = None,
) -> Verdict:
    """Judge the default rules, or the nearest thing to them that was scored."""
    preferred = (*METHODS, TUNED, "volt-var", *reversed(list(scores)))
    subject = next(name for name in preferred if name in scores)
    score, who = scores[subject], describe(subject).phrase
    others = (*BASELINES, TUNED)
    baselines = {name: scores[name] for name in others if name in scores and name != subject}
    measures = [_OUTSIDE, _DEVIATION, _LOSSES, _REACTIVE]
    if any(_SWITCHING.of(other) for other in (score, *baselines.values())):
        measures.append(_SWITCHING)

    def against(measure: Measure) -> str:
        parts = [_compare(measure, score, name, other) for name, other in baselines.items()]
        return f": {', and '.join(parts)}." if parts else "."

    sentences = [
        f"With {who}, voltage was outside {band[0]:g} to {band[1]:g} pu somewhere on the feeder "
        f"for {score.minutes_outside_band:,} of {minutes:,} minutes{against(_OUTSIDE)}",
        f"Voltage strayed from its target by {_DEVIATION.with_unit(_DEVIATION.of(score))}"
        + "".join(
            f"; with {describe(name).phrase}, by {amount(_DEVIATION.of(other))} %"
            for name, other in baselines.items()
        )
        + ".",
        f"The feeder lost {_LOSSES.with_unit(score.loss_kwh)}{against(_LOSSES)}",
        f"The inverters supplied or absorbed {_REACTIVE.with_unit(score.reactive_kvarh)} of "
        f"reactive energy{against(_REACTIVE)}",
    ]
    if why_no_gap:
        sentences.append(f"A gap to the best possible control has no meaning here: {why_no_gap}.")
    elif score.gap_percent is not None and subject not in ("none", "optimal"):
        sentences.append(
            f"On voltage deviation and losses together, the gap to the best possible control was "
            f"{amount(score.gap_percent)} %, where no control has 100 %."
        )
    if "optimal" in scores and subject not in ("none", "optimal"):
        sentences.append(
            f"At a tick the outputs moved by {fixed(score.move_percent, 2)} % of their rating, "
            f"and the optimum's by {fixed(scores['optimal'].move_percent, 2)} %."
        )
    if missing := [name for name in BASELINES if name not in scores]:
        sentences.append(f"For a full comparison, add {_listed(missing)} to the controllers.")
    outcomes: dict[str, list[str]] = {}
    for name, other in baselines.items():
        outcomes.setdefault(_weigh(measures, score, other), []).append(describe(name).phrase)
    headline = [f"Against {_listed(whom)}, {who} {outcome}." for outcome, whom in outcomes.items()]
    return Verdict(subject, list(baselines), measures, headline, sentences)


def _compare(measure: Measure, score: Score, name: str, baseline: Score) -> str:
    change, base = measure.difference(score, baseline), measure.of(baseline)
    whom = f"with {describe(name).phrase}"
    if not change:
        return f"the same as {whom}"
    share = f" ({fixed(100 * abs(change) / base, 1)} %)" if abs(change) < base else ""
    word = "more" if change > 0 else "fewer" if measure.is_count else "less"
    return f"{measure.with_unit(abs(change))}{share} {word} than {whom}"


def _weigh(measures: Sequence[Measure], score: Score, baseline: Score) -> str:
    changes = {measure.name: measure.difference(score, baseline) for measure in measures}
    sides = {
        "better": [measure for measure, change in changes.items() if change < 0],
        "worse": [measure for measure, change in changes.items() if change > 0],
    }
    parts = [f"{side} on {_listed(names)}" for side, names in sides.items() if names]
    return f"did {', but '.join(parts)}" if parts else "made no difference"


def _listed(words: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))
