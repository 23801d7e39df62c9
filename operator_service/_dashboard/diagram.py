"""The one-line diagram, coloured by voltage."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from kernelvar._feeder import Feeder, OneLine, one_line
from kernelvar._report import GREY, INK, Figure, Series, as_text
from operator_service._dashboard.layout import Point, map_layout, tree_layout
from shared._types import Floats

_MAX_LABELLED_BUSES = 40
_SITES_IN_TOOLTIP = 5
# The band is the middle three quarters of the scale, and the colour jumps where it ends.
_SCALE = [
    [0, "#3b1c8c"],
    [0.125, "#3b1c8c"],
    [0.125, "#2f7fc1"],
    [0.5, "#cfe3d4"],
    [0.875, "#f0961e"],
    [0.875, "#c1121f"],
    [1, "#c1121f"],
]


def diagram_figure(
    model: Feeder,
    measured_pu: Mapping[str, float],
    estimated_pu: Floats | None,
    site_link: Callable[[str], str],
) -> Figure:
    """`measured_pu` is by site and `estimated_pu` by node. A measurement hides an estimate."""
    diagram, band = one_line(model), model.objective.voltage_band_pu
    mapped = map_layout(diagram)
    points = mapped or tree_layout(diagram)
    inverters: dict[str, list[str]] = defaultdict(list)
    for site in model.sites:
        if site.inverter is not None:
            inverters[site.bus].append(site.id)
    at_sites = ((site.bus, measured_pu[site.id]) for site in model.sites if site.id in measured_pu)
    measured = _furthest_from_centre(at_sites, band)
    at_nodes = () if estimated_pu is None else zip(diagram.node_buses, estimated_pu, strict=True)
    estimated = _furthest_from_centre(at_nodes, band)
    size = max(4, min(16, 200 / len(points) ** 0.5))

    def markers(name: str, voltages: Mapping[str, float | None], **marker: Any) -> Series:
        buses = [bus for bus in voltages if bus in points]
        colours = {"color": [voltages[bus] for bus in buses], "coloraxis": "coloraxis"}
        return {
            "name": name,
            "mode": "markers+text" if len(points) <= _MAX_LABELLED_BUSES else "markers",
            "x": [points[bus][0] for bus in buses],
            "y": [points[bus][1] for bus in buses],
            "text": [as_text(bus if len(bus) <= 12 else f"{bus[:11]}…") for bus in buses],
            "textposition": "top right",
            "cliponaxis": False,
            "hovertext": [_tooltip(bus, voltages[bus], name, inverters[bus]) for bus in buses],
            "hoverinfo": "text",
            "customdata": [site_link(inverters[b][0]) if inverters[b] else None for b in buses],
            "marker": {"size": size} | (marker if "color" in marker else marker | colours),
        }

    unknown = dict.fromkeys(b for b in points if b not in measured and b not in estimated)
    only_estimated = {bus: value for bus, value in estimated.items() if bus not in measured}
    edge = {"color": INK, "width": 1.2 if size > 8 else 0.4}
    data = [
        _lines(diagram, points, square=mapped is None),
        markers("no data", unknown, color="#fff", line=edge | {"color": GREY}, size=0.7 * size),
        markers("estimated", only_estimated),
        markers("measured", measured, symbol="square", line=edge),
        {
            "name": "source",
            "mode": "markers",
            "x": [points[diagram.source][0]],
            "y": [points[diagram.source][1]],
            "hoverinfo": "skip",
            "marker": {"symbol": "diamond-open", "size": size + 10, "color": INK},
        },
    ]
    layout = {
        "xaxis": {"visible": False},
        "yaxis": {"visible": False} | ({"scaleanchor": "x"} if mapped else {}),
        "coloraxis": _colour_axis(band),
        "meta": {"large": len(points) > _MAX_LABELLED_BUSES},  # the page gives it more room
        "hovermode": "closest",
        "hoverlabel": {"bgcolor": "#fff"},
        "margin": {"l": 8, "r": 16, "t": 28, "b": 8},
        "showlegend": False,
    }
    return {"data": [series for series in data if series["x"]], "layout": layout}


def _furthest_from_centre(
    voltages: Iterable[tuple[str, float]], band: tuple[float, float]
) -> dict[str, float]:
    """A bus with several phases or sites shows its worst."""
    ranked = sorted(voltages, key=lambda pair: abs(pair[1] - sum(band) / 2))
    return {bus: round(float(voltage), 4) for bus, voltage in ranked}


def _tooltip(bus: str, voltage: float | None, kind: str, inverters: list[str]) -> str:
    lines = [f"Bus {bus}", kind if voltage is None else f"{voltage:.4f} pu, {kind}"]
    lines += [f"Inverter {site}" for site in inverters[:_SITES_IN_TOOLTIP]]
    if len(inverters) > _SITES_IN_TOOLTIP:
        lines.append(f"and {len(inverters) - _SITES_IN_TOOLTIP} more")
    return "<br>".join(map(as_text, lines))


def _lines(diagram: OneLine, points: Mapping[str, Point], *, square: bool) -> Series:
    path: list[Point | tuple[None, None]] = []
    for edge in diagram.edges:
        if edge.from_bus in points and edge.to_bus in points:
            near, far = sorted((points[edge.from_bus], points[edge.to_bus]))
            corner = [(near[0], far[1])] if square and near[1] != far[1] else []
            path += [near, *corner, far, (None, None)]
    return {
        "mode": "lines",
        "x": [x for x, _ in path],
        "y": [y for _, y in path],
        "line": {"color": "#9aa5b1", "width": 1.5 if len(points) < 200 else 0.8},
        "hoverinfo": "skip",
    }


def _colour_axis(band: tuple[float, float]) -> dict[str, Any]:
    low, high = band
    return {
        "colorscale": _SCALE,
        "cmin": low - (high - low) / 6,
        "cmax": high + (high - low) / 6,
        "colorbar": {
            "title": {"text": "pu"},
            "tickvals": [low, (low + high) / 2, high],
            "thickness": 10,
            "outlinewidth": 0,
            "len": 0.8,
        },
    }
