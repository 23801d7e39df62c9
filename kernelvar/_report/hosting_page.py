"""Hosting capacities as one HTML file that needs nothing else."""

from os import PathLike
from typing import Any

import numpy as np

from kernelvar._hosting import Hosting
from kernelvar._report.charts import ALARM, INK, Figure, Series, as_text, figure, line, values
from kernelvar._report.controllers import describe
from kernelvar._report.hosting_wording import (
    CAUSES,
    hosting_capacities,
    hosting_comparisons,
    hosting_criterion,
    hosting_outcome,
)
from kernelvar._report.numbers import amount
from kernelvar._report.page import Sources, write_page
from kernelvar._report.wording import describe_conditions, describe_supply

_SIZE = "Size of the PV (times today's)"


def write_hosting_report(result: Hosting, path: str | PathLike[str], *, sources: Sources) -> None:
    write_page(
        "hosting.html",
        path,
        sources,
        feeder=result.feeder,
        summary=result.summary(),
        criterion=hosting_criterion(result),
        capacity_sentences=hosting_capacities(result),
        comparisons=hosting_comparisons(result),
        causes=CAUSES,
        conditions=describe_conditions(result.without_pv),
        supply=describe_supply(result.without_pv),
        capacities=_capacity_figure(result),
        trials=_trials_figure(result),
    )


def _capacity_figure(result: Hosting) -> Figure:
    """A bar up to each capacity, and a pale one on to the size that fails."""
    names, sizes, brackets, labels = list(result.capacities), [], [], []
    for found in result.capacities.values():
        size = found.held.factor if found.held else 0.0
        sizes.append(size)
        brackets.append(found.exceeded.factor - size if found.exceeded else 0.0)
        label = f"{size:g} \N{MULTIPLICATION SIGN}, {amount(size * result.peak_kw)} kW"
        bound = "" if found.exceeded else "at least "
        labels.append(f"{bound}{label}" if found.held else "none found")
    colours = [describe(name).colour for name in names]
    bar = {"type": "bar", "orientation": "h", "y": list(map(as_text, names)), "hoverinfo": "skip"}
    outside = {"text": labels, "textposition": "outside", "cliponaxis": False}
    data: list[Series] = [
        bar | {"name": "holds", "x": sizes, "marker": {"color": colours}},
        bar | outside | {"x": values(brackets), "marker": {"color": colours, "opacity": 0.35}},
    ]
    widest = max(1.0, *map(sum, zip(sizes, brackets, strict=True)))
    x_axis = {"title": {"text": _SIZE}, "range": [0, 1.02 * widest], "showgrid": True}
    chart = figure(data, x_axis, "", autorange="reversed", showgrid=False)
    today = {"yref": "paper", "x0": 1, "x1": 1, "y0": 0, "y1": 1}
    chart["layout"] |= {
        "barmode": "stack",
        "bargap": 0.4,
        "showlegend": False,
        "margin": {"l": 8, "r": 140, "t": 20, "b": 8},
        "shapes": [_mark(today, "today", INK, textposition="end", textangle=0, yanchor="bottom")],
    }
    return chart


def _trials_figure(result: Hosting) -> Figure:
    """Each trial's margin at the nearer limit, which is zero at the capacity."""
    data = []
    for name, found in result.capacities.items():
        trials = [trial for trial in found.by_size if trial.over_pu is not None]
        points = {
            "mode": "lines+markers",
            "marker": {"size": 8, "symbol": ["circle" if t.holds else "x" for t in trials]},
            "text": list(map(hosting_outcome, trials)),
            "hovertemplate": "%{x} times: %{text}",
        }
        sizes = [trial.factor for trial in trials]
        margins = values(np.max(np.array([[t.over_pu, t.under_pu] for t in trials], float), axis=1))
        data.append(line(name, sizes, margins, describe(name).colour, dash="dot") | points)
    chart = figure(data, {"title": {"text": _SIZE}}, "Beyond the band (pu)", zeroline=False)
    limit = {"xref": "paper", "x0": 0, "x1": 1, "y0": 0, "y1": 0}
    mark = _mark(limit, "limit", ALARM, textposition="start", yanchor="bottom")
    chart["layout"] |= {"hovermode": "closest", "shapes": [mark]}
    return chart


def _mark(ends: dict[str, Any], text: str, colour: str, **place: Any) -> dict[str, Any]:
    label = {"text": text, "font": {"size": 11, "color": colour}} | place
    style = {"color": colour, "width": 1, "dash": "longdash"}
    return {"type": "line", "line": style, "label": label} | ends
