"""The charts on an inverter's page: what it did, and what its rule says."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np

from kernelvar._report import (
    BLUE,
    GREY,
    ORANGE,
    SKY,
    Figure,
    TimeAxis,
    figure,
    line,
    values,
    voltage_figure,
)
from operator_service._dashboard.feeder_view import reactive_figure, shared_time_axis
from shared._curve import Curve as VoltVarCurve
from shared._curve import default_curve
from shared._messages import Telemetry
from shared._rule import (
    Evaluator,
    Expansion,
    Rule,
    expansions_of,
    needs_voltage,
    parse_remote_input,
)
from shared._types import Floats

_CURVE_POINTS = 61
_CURVE_DEVIATIONS = 2.5
_SMALLEST_SCALE = 0.05  # of the rating
_LABELS = {
    "pv_kw": "PV output (kW)",
    "q_max_kvar": "Var headroom (kvar)",
    "load_kw": "Load (kW)",
    "load_kvar": "Reactive load (kvar)",
    "flow_kw": "Line flow (kW)",
    "voltage_pu": "Voltage (pu)",
}


@dataclass
class ModePeriod:
    """A stretch of time in one mode, for one reason."""

    mode: str
    reason: str | None
    start: datetime
    end: datetime


@dataclass(frozen=True)
class Curve:
    label: str
    figure: Figure


def mode_history(ticks: Sequence[Telemetry], now: datetime, silence: timedelta) -> list[ModePeriod]:
    """Oldest first. A mode lasts until the next tick, unless that takes more than `silence`."""
    periods: list[ModePeriod] = []
    for tick, following in zip(ticks, [*(tick.time for tick in ticks[1:]), now], strict=False):
        if not periods or periods[-1].mode != tick.mode:
            periods.append(ModePeriod(tick.mode, tick.reason, tick.time, tick.time))
        silent = following - tick.time > silence
        periods[-1].end = tick.time if silent else max(following, tick.time)
        if silent:
            periods.append(ModePeriod("offline", "no telemetry", tick.time, following))
    return periods


def tick_figures(
    ticks: Sequence[Telemetry], band: tuple[float, float], local: datetime, silence: timedelta
) -> tuple[Figure | None, Figure | None]:
    """Reactive power and voltage over time. None where the agent reported nothing of the kind."""
    if not ticks:
        return None, None
    seconds = np.array([tick.time.timestamp() for tick in ticks]).astype(np.intp)
    axis = TimeAxis(seconds, silence.total_seconds(), local)

    def column(field: str) -> Floats:
        return np.array([getattr(tick, field) for tick in ticks], dtype=np.float64)

    setpoints, shadow = column("setpoint_kvar"), column("shadow") > 0
    data = axis.envelope("limits", column("q_min_kvar"), column("q_max_kvar"), GREY, width=1)
    for name, shown, colour in (("setpoint", ~shadow, ORANGE), ("shadow setpoint", shadow, SKY)):
        if shown.any():
            kvar = np.where(shown, setpoints, np.nan)
            data.append(axis.line(name, kvar, colour, shape="hv", width=3.5))
    data.append(axis.line("delivered, measured", column("q_kvar"), BLUE))
    x_axis = shared_time_axis(local, data)
    reactive, voltage = reactive_figure(data, x_axis), column("voltage_pu")
    lowest, highest = column("lowest_phase_pu"), column("highest_phase_pu")
    if np.isnan([voltage, lowest, highest]).all():
        return reactive, None
    measured = [axis.line("measured", voltage, BLUE)]
    if (highest > lowest).any() or np.isnan(voltage).all():
        measured[:0] = axis.envelope("highest and lowest phase", lowest, highest, SKY, width=1)
    return reactive, voltage_figure(measured, x_axis, band)


def rule_curves(rule: Rule, names: Sequence[str]) -> list[Curve]:
    """The settled output as each of these inputs moves, with the others at their training mean."""
    curves, largest_kvar = [], _SMALLEST_SCALE * rule.limits.kva
    for name in names:
        inputs = _sweep(rule, name)
        x, pv_kw = values(inputs[name]), inputs["pv_kw"]
        data = []
        for label, expansion, colour in (
            ("rule", rule, BLUE),
            ("local rule", rule.local, SKY),
            ("open-loop rule", rule.open_loop, ORANGE),
        ):
            if expansion is not None and name in expansion.inputs:
                output = rule.limits.clip_kvar(_settled_kvar(expansion, inputs), pv_kw)
                data.append(line(label, x, values(output), colour, width=2.2))
                largest_kvar = np.fmax.reduce(np.abs(output), initial=largest_kvar)
        for limit in rule.limits.var_range_kvar(pv_kw):
            data.append(line("limit", x, values(limit), GREY, width=1))
        x_axis = {"hoverformat": ".4f" if needs_voltage(name) else ",.2f"}
        chart = figure(data[::-1], x_axis, "kvar", hoverformat=",.2f")
        chart["layout"]["showlegend"] = False
        curves.append(Curve(_label(name), chart))
    for curve in curves:  # on one scale, the steepest curve is the input that matters most
        curve.figure["layout"]["yaxis"]["range"] = values([-1.2 * largest_kvar, 1.2 * largest_kvar])
    return curves


def volt_var_figure(curve: VoltVarCurve, kva: float, label: str) -> Figure:
    """Beside the standard's default."""
    default = default_curve(kva)
    points = [*curve.voltage_pu, *default.voltage_pu]
    voltage = np.unique([min(points) - 0.01, *points, max(points) + 0.01])
    data = [line("default curve", values(voltage), values(default.kvar(voltage)), GREY)]
    if curve != default:
        data.append(line(label, values(voltage), values(curve.kvar(voltage)), BLUE, width=2.2))
    x_axis = {"hoverformat": ".4f", "title": {"text": _LABELS["voltage_pu"]}}
    return figure(data, x_axis, "kvar", hoverformat=",.2f")


def _settled_kvar(expansion: Expansion, inputs: dict[str, Floats]) -> Floats:
    """Where q = f + memory q comes to rest while the other inputs stand still: f / (1 - memory)."""
    evaluator, from_zero = Evaluator(expansion), inputs | {"q_kvar": np.zeros(_CURVE_POINTS)}
    first = evaluator.series_kvar(np.column_stack([from_zero[own] for own in expansion.inputs]))
    return first / (1 - evaluator.feedback.memory)


def _sweep(rule: Rule, name: str) -> dict[str, Floats]:
    """Every input's values. PV and headroom lie on one circle, so each moves the other."""
    means: dict[str, float] = {}
    for expansion in reversed(expansions_of(rule)):
        means.update(zip(expansion.inputs, expansion.offset, strict=True))
    limits = rule.limits
    spread = _CURVE_DEVIATIONS * rule.scale[rule.inputs.index(name)]
    low, high = means[name] - spread, means[name] + spread
    if name in ("pv_kw", "q_max_kvar"):
        low, high = np.clip([low, high], 0, limits.kva)
    elif name.endswith(("pv_kw", "load_kw")) and means[name] >= 0:
        low = max(low, 0)
    inputs = {own: np.full(_CURVE_POINTS, mean) for own, mean in means.items()}
    inputs[name] = np.linspace(low, high, _CURVE_POINTS)
    if name == "q_max_kvar" or "pv_kw" not in inputs:
        headroom = inputs.get("q_max_kvar", np.full(_CURVE_POINTS, limits.kva))
        inputs["pv_kw"] = limits.headroom_kvar(headroom)
    else:
        inputs["q_max_kvar"] = limits.headroom_kvar(inputs["pv_kw"])
    return inputs


def _label(name: str) -> str:
    if name in _LABELS:
        return _LABELS[name]
    source, field = parse_remote_input(name)
    return f"{_LABELS[field]} at {source}"
