"""Plotly figures as plain JSON. `static/charts.js` adds the common layout and draws them."""

import html
import math
from datetime import datetime
from itertools import groupby
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from shared._types import Floats, Indices

Figure = dict[str, Any]
Series = dict[str, Any]

# Okabe and Ito's palette, whose colours stay apart for colour-blind readers.
BLUE, SKY, GREEN, ORANGE, RED, PINK = (
    "#0072b2",
    "#56b4e9",
    "#009e73",
    "#e69f00",
    "#d55e00",
    "#cc79a7",
)
GREY, INK, ALARM = "#7b8794", "#1f2933", "#b0300b"


def as_text(name: str) -> str:
    """Plotly reads tags, links included, in every label. This keeps a name as it was typed."""
    return html.escape(name, quote=False)


def values(array: ArrayLike, decimals: int = 5) -> list[float | None]:
    """None, which breaks a line, wherever a value is not finite."""
    numbers = np.asarray(array, dtype=np.float64).tolist()
    return [round(number, decimals) if math.isfinite(number) else None for number in numbers]


def line(name: str, x: list[Any], y: list[float | None], colour: str, **style: Any) -> Series:
    """`style` is plotly's, for the line. A point with no neighbour to join gets a dot."""
    series = {
        "name": as_text(name),
        "x": x,
        "y": y,
        "mode": "lines",
        "line": {"color": colour, "width": 1.6} | style,
    }
    known = np.array([False, *(value is not None for value in y), False])
    if (alone := known[1:-1] & ~known[:-2] & ~known[2:]).any():
        series |= {"mode": "lines+markers", "marker": {"size": (5 * alone).tolist()}}
    return series


def time_layout(local: datetime) -> dict[str, Any]:
    zone = local.tzname() or "UTC"
    title = f"Time ({zone if zone.isalpha() else f'UTC{zone}'})"
    return {"type": "date", "title": {"text": title}, "hoverformat": "%-d %b %H:%M:%S"}


class TimeAxis:
    """Ascending epoch seconds, shown at the UTC offset of `local`, so that no hour comes twice.

    Lines break where two times are more than `max_step_s` apart.
    """

    def __init__(self, seconds: Indices, max_step_s: float, local: datetime) -> None:
        self.local = local
        self.breaks = np.flatnonzero(np.diff(seconds) > max_step_s) + 1
        self._x = self.labels(np.insert(seconds, self.breaks, seconds[self.breaks - 1]))

    def labels(self, seconds: ArrayLike) -> list[str]:
        offset = self.local.utcoffset()
        shifted = np.asarray(seconds, dtype=np.int64) + int(offset.total_seconds() if offset else 0)
        return [str(label) for label in np.datetime_as_string(shifted.astype("datetime64[s]"))]

    def line(self, name: str, y: Floats, colour: str, **style: Any) -> Series:
        return line(name, self._x, values(np.insert(y, self.breaks, np.nan)), colour, **style)

    def envelope(
        self, name: str, lowest: Floats, highest: Floats, colour: str, **style: Any
    ) -> list[Series]:
        """Two lines and the shade between them, which share one entry in the legend."""
        group = {"legendgroup": name}
        return [
            self._shade(lowest, highest, colour) | group,
            self.line(name, highest, colour, **style) | group,
            self.line(name, lowest, colour, **style) | group | {"showlegend": False},
        ]

    def _shade(self, lowest: Floats, highest: Floats, colour: str) -> Series:
        """An outline for each unbroken run, since plotly's fill between lines bridges gaps."""
        low, high = (values(np.insert(y, self.breaks, np.nan)) for y in (lowest, highest))
        x: list[str | None] = []
        y: list[float | None] = []
        points = zip(self._x, low, high, strict=True)
        for is_broken, run in groupby(points, key=lambda point: None in point):
            if not is_broken:
                times, lows, highs = zip(*run, strict=True)
                x += [*times, *reversed(times), None]
                y += [*highs, *reversed(lows), None]
        style = {"mode": "none", "fill": "toself", "fillcolor": f"{colour}22"}
        return {"x": x, "y": y, "hoverinfo": "skip", "showlegend": False} | style


def figure(data: list[Series], x_axis: dict[str, Any], y_title: str, **y_axis: Any) -> Figure:
    return {
        "data": data,
        "layout": {"xaxis": x_axis, "yaxis": {"title": {"text": y_title}} | y_axis},
    }


def voltage_figure(data: list[Series], x_axis: dict[str, Any], band: tuple[float, float]) -> Figure:
    """Voltages, with at least the nearer limit of the band in view."""
    known = [value for series in data for value in series["y"] if value is not None]
    lowest, highest = np.clip([min(known), max(known)], 0, 2).tolist()
    nearer = band[0] if lowest - band[0] < band[1] - highest else band[1]
    lowest, highest = min(lowest, nearer), max(highest, nearer)
    margin = max(0.12 * (highest - lowest), 0.002)
    # Unlike a `range`, these can change at a refresh without undoing the reader's zoom.
    span = {"minallowed": lowest - margin, "maxallowed": highest + margin}
    chart = figure(data, x_axis, "Voltage (pu)", autorangeoptions=span, hoverformat=".4f")
    chart["layout"]["shapes"] = [
        {
            "type": "line",
            "xref": "paper",
            "x0": 0,
            "x1": 1,
            "y0": limit,
            "y1": limit,
            "line": {"color": ALARM, "width": 1, "dash": "longdash"},
            "label": {
                "text": f"limit {limit:g}",
                "textposition": "start",
                "yanchor": anchor,
                "font": {"size": 11, "color": ALARM},
            },
        }
        for limit, anchor in zip(band, ("top", "bottom"), strict=True)
    ]
    return chart
