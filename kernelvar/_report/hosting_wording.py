"""Hosting capacities in plain sentences, which the command's output and its report share."""

from itertools import pairwise

from kernelvar._hosting import Capacity, Cause, Hosting, Trial
from kernelvar._report.controllers import describe
from kernelvar._report.numbers import amount, counted

CAUSES: dict[Cause | None, str] = {
    None: "holds",
    "overvoltage": "overvoltage",
    "undervoltage": "undervoltage",
    "no-solution": "no power-flow solution",
    "design-refused": "design refused",
}


def hosting_criterion(result: Hosting) -> str:
    low, high = result.feeder.objective.voltage_band_pu
    return (
        f"A size holds if voltage is outside {low:g} to {high:g} pu, anywhere on the feeder, for "
        f"at most {result.share_percent:g} % of the scored time. Today's size is 1: a peak of "
        f"{amount(result.peak_kw)} kW, and {amount(result.kva)} kVA of inverters, beside a peak "
        f"load of {amount(result.peak_load_kw)} kW"
    )


def hosting_outcome(trial: Trial) -> str:
    share = "" if trial.outside_percent is None else f", {trial.outside_percent:.2f} % outside"
    return f"{CAUSES[trial.cause]}{share}"


def hosting_capacities(result: Hosting) -> list[str]:
    """Each controller's capacity, with all that makes it less than it seems."""
    return [
        f"With {describe(name).phrase}, {_capacity(found, result.peak_kw)}."
        for name, found in result.capacities.items()
    ]


def _capacity(found: Capacity, peak_kw: float) -> str:
    held, exceeded = found.held, found.exceeded
    if found.today.cause == "design-refused":
        return "the capacity is unknown: every design was refused at today's size, as a note says"
    if held is None:
        sizes = ", ".join(f"{trial.factor:g}" for trial in found.by_size)
        return (
            f"no size that was tried holds ({sizes}); today's fails: {hosting_outcome(found.today)}"
        )
    takes = f"{held.factor:g} times today's PV ({amount(held.factor * peak_kw)} kW)"
    if exceeded is None:
        text = f"the feeder takes at least {takes}: no limit was found up to there"
    else:
        text = f"the feeder takes {takes if held.factor else 'no PV'}"
        text += f", and not {exceeded.factor:g} times ({CAUSES[exceeded.cause]})"
    if not found.today.holds:
        text += f". Today's size fails: {hosting_outcome(found.today)}"
    for trial in filter(None, (held, exceeded)):
        if trial.refused_designs and trial.cause != "design-refused":
            text += (
                f". At {trial.factor:g} times, earlier rules or a curve stood in for "
                f"{counted(trial.refused_designs, 'refused design')}"
            )
    return text


def hosting_comparisons(result: Hosting) -> list[str]:
    """Each controller against the one before. Brackets that overlap show no difference."""
    sentences = []
    for (before, old), (name, new) in pairwise(result.capacities.items()):
        if old.held is None or new.held is None:
            continue
        more = old.exceeded is not None and new.held.factor >= old.exceeded.factor
        less = new.exceeded is not None and old.held.factor >= new.exceeded.factor
        if (more or less) and old.held.factor:
            change = abs(100 * (new.held.factor / old.held.factor - 1))
            bound = "" if old.exceeded and new.exceeded else "at least "
            effect = f"{bound}{change:.0f} % {'more' if more else 'less'} PV"
        elif more:
            effect = "some PV instead of none"
        elif old.exceeded and new.exceeded:
            effect = "no more PV, as far as the search resolves"
        else:
            continue
        if any(each.exceeded and each.exceeded.cause == "design-refused" for each in (old, new)):
            effect += "; one limit here is a refused design, not the band"
        sentences.append(
            f"With {describe(name).phrase} in place of {describe(before).phrase}, the feeder "
            f"takes {effect}."
        )
    return sentences
