"""The report's charts."""

import math
from collections.abc import Collection, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from kernelvar._backtest import BacktestRecord, period_starts
from kernelvar._design import Gain
from kernelvar._report.charts import (
    Figure,
    TimeAxis,
    figure,
    line,
    time_layout,
    values,
    voltage_figure,
)
from kernelvar._report.controllers import describe
from shared._rule import DESIGN_PERIOD_S
from shared._types import Indices

SMALLEST_GAP_PERCENT = 0.001  # the foot of the logarithmic axis
_MAX_POINTS = 3000
_MAX_CUTS = 31
_SHORTEST_CUT_S = 3 * 3600


def gap_figure(result: BacktestRecord) -> Figure | None:
    """Each controller's gap in each design period that has one. None if there is none to show."""
    starts, first_rows = np.unique(period_starts(result.snapshots), return_index=True)
    gains = [result.gain_in(slice(*rows)) for rows in pairwise([*first_rows, None])]
    axis = TimeAxis(starts, DESIGN_PERIOD_S, result.times[0])
    data = []
    for name, trace in result.traces.items():
        changes = np.add.reduceat(trace.change, first_rows)
        gaps = np.array(list(map(Gain.gap_percent, gains, changes)), dtype=np.float64)
        if name != "optimal" and np.isfinite(gaps).any():
            shown = np.maximum(gaps, SMALLEST_GAP_PERCENT)
            width = 2.6 if name == "rules" else 1.4
            data.append(axis.line(name, shown, describe(name).colour, width=width))
    if not data:
        return None
    x_axis = _without_unscored_hours(axis, starts, DESIGN_PERIOD_S)
    return figure(data, x_axis, "Gap (%)", type="log", dtick=1, tickformat="~g", hoverformat=".3~g")


def envelope_figure(result: BacktestRecord, shown: Collection[str]) -> Figure:
    """The lowest and highest voltage on the feeder. Thinning a long run keeps every extreme."""
    snapshots = result.snapshots
    seconds = snapshots.times.astype("datetime64[s]").astype(np.intp)
    step_s = snapshots.step_s * math.ceil(len(seconds) / _MAX_POINTS)
    slots, first_rows = np.unique((seconds - seconds[0]) // step_s, return_index=True)
    starts = seconds[0] + slots * step_s
    axis = TimeAxis(starts, step_s, result.times[0])
    data = []
    for name, trace in result.traces.items():
        lowest = np.fmin.reduceat(trace.trajectory.ac.min_voltage_pu, first_rows)
        highest = np.fmax.reduceat(trace.trajectory.ac.max_voltage_pu, first_rows)
        for series in axis.envelope(name, lowest, highest, describe(name).colour, width=1.2):
            data.append(series | {"visible": True if name in shown else "legendonly"})
    x_axis = _without_unscored_hours(axis, starts, step_s)
    return voltage_figure(data, x_axis, result.feeder.objective.voltage_band_pu)


def trade_off_figure(sweep: Sequence[BacktestRecord]) -> Figure:
    """Voltage deviation against losses, with a point for each voltage weight."""
    weights = [f"weight {run.feeder.objective.voltage_weight:g}" for run in sweep]
    data = []
    for name in sweep[0].scores:
        scores = [run.scores[name] for run in sweep]
        losses = values([score.loss_kwh for score in scores])
        deviations = values([100 * score.rms_deviation_pu for score in scores])
        points = {
            "mode": "lines+markers",
            "marker": {"size": 8},
            "text": weights,
            "hovertemplate": "%{text}<br>%{x:,.4~r} kWh, %{y:.3f} %",
        }
        data.append(line(name, losses, deviations, describe(name).colour) | points)
    chart = figure(data, {"title": {"text": "Losses (kWh)"}}, "Voltage deviation (% RMS)")
    chart["layout"]["hovermode"] = "closest"
    return chart


def _without_unscored_hours(axis: TimeAxis, starts: Indices, step_s: int) -> dict[str, Any]:
    """Cut the nights out of the axis, unless they are so many that plotly would crawl."""
    cuts = [
        {"bounds": axis.labels([starts[row - 1] + step_s, starts[row]])}
        for row in axis.breaks
        if starts[row] - starts[row - 1] >= _SHORTEST_CUT_S
    ]
    if not 0 < len(cuts) <= _MAX_CUTS:
        return time_layout(axis.local)
    resumptions = [*axis.labels(starts[:1]), *(cut["bounds"][1] for cut in cuts)]
    ticks = resumptions[:: math.ceil(len(resumptions) / 7)]
    marks = {"tickvals": ticks, "tickformat": "%H:%M<br>%-d %b", "showgrid": True}
    return time_layout(axis.local) | marks | {"rangebreaks": cuts}
