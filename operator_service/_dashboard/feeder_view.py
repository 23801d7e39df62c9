"""The charts and figures on a feeder's page."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Any
from zoneinfo import ZoneInfo

import pandas as pd

from kernelvar._report import (
    BLUE,
    GREY,
    ORANGE,
    SKY,
    Figure,
    Series,
    TimeAxis,
    figure,
    time_layout,
    voltage_figure,
)
from operator_service._dashboard.diagram import diagram_figure
from operator_service._errors import DatabaseAwayError
from operator_service._monitoring import (
    ONE_AT_A_TIME,
    Effect,
    estimate_effect,
    load_snapshots,
    reported_until,
    sampling_minutes,
    site_minutes,
    voltage_envelope,
    whole_minutes,
)
from operator_service._service import Operator
from operator_service._store import FeederState
from shared._errors import KernelvarError

_BRIDGED_S = 300  # lines join measurements that are no further apart


@dataclass(frozen=True)
class FeederView:
    diagram: Figure
    estimated_at: datetime | None  # of the diagram's estimates
    voltage: Figure | None
    reactive: Figure | None
    reactive_kvarh: float
    effect: Effect | None
    estimate_error: str | None


def feeder_view(
    operator: Operator,
    feeder: FeederState,
    span: timedelta,
    measured_pu: Mapping[str, float],
    site_link: Callable[[str], str],
) -> FeederView:
    model, now = operator.feeders.model(feeder), operator.clock.now()
    start, every = now - span, sampling_minutes(model, span)
    local, step_s = now.astimezone(ZoneInfo(model.timezone)), 60 * every
    seconds, whole = whole_minutes(start, reported_until(operator, feeder, now), every)
    effect, estimate_error = None, None
    with ONE_AT_A_TIME:
        measured = voltage_envelope(operator.database, feeder.id, start, now)
        reports = site_minutes(operator.database, feeder.id, start, whole, every)
        try:
            snapshots = load_snapshots(operator, feeder, reports, start, now)
            effect = estimate_effect(model, snapshots, reports, seconds, every)
        except DatabaseAwayError:
            raise
        except KernelvarError as error:  # what was measured, and the Stop button, must still show
            estimate_error = str(error)

    voltages = _voltage_series(measured, effect, step_s, local)
    estimated_pu = effect.nodes_pu[-1] if effect else None
    reactive = _reactive_series(reports, step_s, local)
    x_axis, band = shared_time_axis(local, voltages, reactive), model.objective.voltage_band_pu
    return FeederView(
        diagram=diagram_figure(model, measured_pu, estimated_pu, site_link),
        estimated_at=datetime.fromtimestamp(effect.seconds[-1], UTC) if effect else None,
        voltage=voltage_figure(voltages, x_axis, band) if voltages else None,
        reactive=reactive_figure(reactive, x_axis) if reactive else None,
        reactive_kvarh=float(reports["q_kvar"].abs().sum()) * every / 60,
        effect=effect,
        estimate_error=estimate_error,
    )


def _voltage_series(
    measured: pd.DataFrame, effect: Effect | None, step_s: int, local: datetime
) -> list[Series]:
    data = []
    if effect is not None:
        axis = TimeAxis(effect.seconds, max(step_s, _BRIDGED_S), local)
        cases = [("estimated, no control", effect.without, GREY)]
        if effect.reported.any():
            cases.append(("estimated", effect.delivered, SKY))
        for name, voltages, colour in cases:
            data += axis.envelope(name, voltages.lowest, voltages.highest, colour, dash="3px,2px")
    if len(measured):
        axis = TimeAxis(measured["time"].to_numpy(), _BRIDGED_S, local)
        lowest, highest = measured["lowest"].to_numpy(), measured["highest"].to_numpy()
        data += axis.envelope("measured", lowest, highest, BLUE)
    return data


def _reactive_series(reports: pd.DataFrame, step_s: int, local: datetime) -> list[Series]:
    totals = reports.groupby("time")[["setpoint_kvar", "q_kvar"]].sum(min_count=1)
    if totals.isna().all(axis=None):
        return []
    axis = TimeAxis(totals.index.to_numpy(), max(step_s, _BRIDGED_S), local)
    return [
        axis.line("setpoints", totals["setpoint_kvar"].to_numpy(), ORANGE, width=3.5),
        axis.line("delivered, measured", totals["q_kvar"].to_numpy(), BLUE),
    ]


def shared_time_axis(local: datetime, *charts: list[Series]) -> dict[str, Any]:
    """From the first point of any chart until now, so that they line up and silence shows."""
    now = local.replace(tzinfo=None).isoformat(timespec="seconds")
    first = min((series["x"][0] for data in charts for series in data if series["x"]), default=now)
    return time_layout(local) | {"autorangeoptions": {"include": [first, now]}}


def reactive_figure(data: list[Series], x_axis: dict[str, Any]) -> Figure:
    return figure(data, x_axis, "Reactive power (kvar)", rangemode="tozero", hoverformat=",.2f")
