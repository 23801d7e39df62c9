"""The pages' tables as CSV."""

import csv
import io
from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime, timedelta
from typing import Any

from fastapi import Response

from operator_service._dashboard.access import TheOperator, Viewer
from operator_service._dashboard.inverter_order import inverters_worst_first
from operator_service._dashboard.pages import DEFAULT_HOURS, Hours
from operator_service._dashboard.rendering import page_router
from operator_service._monitoring import feeder_health, feeders_worst_first
from operator_service._store import unknown_inverter
from shared._messages import Telemetry

router = page_router(prefix="/dashboard")

_FORMULA_STARTS = ("=", "+", "-", "@")
_MAX_DESIGNS = 10_000
_FEEDER_COLUMNS = (
    *("feeder", "problems", "rules_age_s", "coverage", "newest_reading"),
    *("min_voltage_pu", "max_voltage_pu", "rule", "local", "fallback", "offline", "unseen"),
    *("shadow", "simulated"),
)
_DESIGN_COLUMNS = (
    *("id", "at", "trigger", "status", "cause", "duration_s"),
    *("version", "valid_from", "valid_until", "restores"),
    *("verdict", "error_before_pu", "error_after_pu", "contraction"),
)


@router.get("/feeders.csv")
def feeders_csv(operator: TheOperator, _: Viewer) -> Response:
    rows = (
        {
            "feeder": one.status.feeder,
            "problems": ". ".join(alert.title for alert in one.alerts),
            "simulated": one.simulated,
            "rules_age_s": None if one.rules_age is None else int(one.rules_age.total_seconds()),
            "coverage": one.coverage,
            "newest_reading": one.status.newest_reading,
            "min_voltage_pu": one.voltage_pu and one.voltage_pu[0],
            "max_voltage_pu": one.voltage_pu and one.voltage_pu[1],
            **one.status.agents,
        }
        for one in feeders_worst_first(operator)
    )
    return _download("feeders", _FEEDER_COLUMNS, rows)


@router.get("/inverters.csv")
def inverters_csv(operator: TheOperator, _: Viewer, feeder: str) -> Response:
    state = operator.feeders.get(feeder)
    inverters = inverters_worst_first(operator, state, feeder_health(operator, state))
    rows = (dict(one) | dict(one.telemetry or ()) for one in inverters)
    columns = ["site", "state", "left_out", *Telemetry.model_fields, "without_feedback"]
    return _download("inverters", columns, rows)


@router.get("/designs.csv")
def designs_csv(operator: TheOperator, _: Viewer, feeder: str) -> Response:
    designs = operator.designs.history(operator.feeders.get(feeder), limit=_MAX_DESIGNS)
    rows = ((one.calibration or {}) | (one.certificate or {}) | dict(one) for one in designs)
    return _download("designs", _DESIGN_COLUMNS, rows)


@router.get("/telemetry.csv")
def telemetry_csv(
    operator: TheOperator, _: Viewer, feeder: str, site: str, hours: Hours = None
) -> Response:
    state = operator.feeders.get(feeder)
    if site not in operator.feeders.model(state).inverters:
        raise unknown_inverter(state, site)
    start = operator.clock.now() - timedelta(hours=hours or DEFAULT_HOURS)
    ticks = operator.telemetry.between(state, start, site=site)
    return _download("telemetry", ["site", *Telemetry.model_fields], map(dict, ticks))


def _cell(value: object) -> object:
    """A spreadsheet would run text that starts like a formula, unless an apostrophe leads it."""
    if isinstance(value, datetime):
        return value.isoformat()
    if isinstance(value, str) and value.lstrip().startswith(_FORMULA_STARTS):
        return f"'{value}"
    return value


def _download(name: str, columns: Sequence[str], rows: Iterable[Mapping[str, Any]]) -> Response:
    text = io.StringIO()
    # With all text quoted, a semicolon in a name starts no new cell where that is the separator.
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerow(columns)
    writer.writerows([_cell(row.get(column)) for column in columns] for row in rows)
    return Response(
        text.getvalue().encode("utf-8-sig", errors="replace"),
        headers={"Content-Disposition": f'attachment; filename="{name}.csv"'},
        media_type="text/csv",
    )
