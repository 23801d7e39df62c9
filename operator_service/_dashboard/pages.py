"""The three pages: all feeders, one feeder and one inverter."""

from datetime import timedelta
from typing import Annotated
from zoneinfo import ZoneInfo

from fastapi import Query, Request, Response

from operator_service._dashboard.access import TheOperator, Viewer
from operator_service._dashboard.actions import Action, DesignId
from operator_service._dashboard.feeder_view import feeder_view
from operator_service._dashboard.inverter_order import current_voltage, inverters_worst_first
from operator_service._dashboard.inverter_view import (
    mode_history,
    rule_curves,
    tick_figures,
    volt_var_figure,
)
from operator_service._dashboard.rendering import link, page_router, paged, render
from operator_service._errors import NotFoundError
from operator_service._monitoring import (
    feeder_health,
    feeders_worst_first,
    heard_since,
    is_simulated,
)
from operator_service._store import VOLTAGE_FORMAT, unknown_inverter
from shared._rule import Evaluator

Hours = Annotated[int | None, Query(ge=1, le=24)]

router = page_router()

DEFAULT_HOURS = 6
_LARGE_FEEDER_SITES = 200  # opens on the last hour
_FEEDERS_SHOWN, _INVERTERS_SHOWN, _DESIGNS_SHOWN, _CURVES_SHOWN = 50, 15, 8, 12


@router.get("/")
def overview(
    request: Request, operator: TheOperator, _: Viewer, find: str = "", page: int = 1
) -> Response:
    feeders = feeders_worst_first(operator)
    found = [one for one in feeders if find.casefold() in one.status.feeder.casefold()]
    return render(
        request,
        "overview.html",
        now=operator.clock.now(),
        feeders=feeders,
        shown=paged(found, page, _FEEDERS_SHOWN),
        find=find,
    )


@router.get("/dashboard/feeder")
def feeder_page(
    request: Request,
    operator: TheOperator,
    _: Viewer,
    feeder: str,
    hours: Hours = None,
    find: str = "",
    page: int = 1,
    before: DesignId = None,
    done: Action | None = None,
) -> Response:
    state = operator.feeders.get(feeder)
    condition = feeder_health(operator, state)
    model, now = condition.model, condition.now
    hours = hours or (1 if len(model.sites) > _LARGE_FEEDER_SITES else DEFAULT_HOURS)
    inverters = inverters_worst_first(operator, state, condition)
    since = heard_since(operator, now)
    voltages = {one.site: current_voltage(one, condition.band, since) for one in inverters}
    measured_pu = {site: voltage for site, voltage in voltages.items() if voltage is not None}
    view = feeder_view(
        operator,
        state,
        timedelta(hours=hours),
        measured_pu,
        lambda site: link(request, "inverter", feeder=feeder, site=site),
    )
    found = [one for one in inverters if find.casefold() in one.site.casefold()]
    designs = operator.designs.history(state, before=before, limit=_DESIGNS_SHOWN + 1)
    return render(
        request,
        "feeder.html",
        now=now,
        feeder=state,
        health=condition,
        hours=hours,
        view=view,
        inverters=paged(found, page, _INVERTERS_SHOWN),
        without_feedback=[one for one in inverters if one.without_feedback],
        measured_pu=measured_pu,
        without_agent={site: one for site, one in model.inverters.items() if not one.agent},
        inverter_sites=voltages.keys(),
        simulated=condition.simulated,
        find=find,
        designs=designs[:_DESIGNS_SHOWN],
        has_older=len(designs) > _DESIGNS_SHOWN,
        has_newer=before is not None,
        done=done,
    )


@router.get("/dashboard/inverter")
def inverter_page(
    request: Request,
    operator: TheOperator,
    _: Viewer,
    feeder: str,
    site: str,
    hours: Hours = None,
    page: int = 1,
) -> Response:
    state, now, hours = operator.feeders.get(feeder), operator.clock.now(), hours or DEFAULT_HOURS
    model = operator.feeders.model(state)
    inverter = next((one for one in operator.status.inverters(state) if one.site == site), None)
    if inverter is None:
        raise unknown_inverter(state, site)
    rule_format = inverter.telemetry.rule_format if inverter.telemetry else VOLTAGE_FORMAT
    try:
        rule, why_no_rule = operator.rules.offered(state, site, now, rule_format), None
    except NotFoundError as error:
        rule, why_no_rule = None, str(error)
    swept = [name for name in rule.inputs if name != "q_kvar"] if rule else []
    inputs = paged(swept, page, _CURVES_SHOWN)
    ticks = operator.telemetry.between(state, now - timedelta(hours=hours), site=site)
    silence = now - heard_since(operator, now)
    band, local = model.objective.voltage_band_pu, now.astimezone(ZoneInfo(model.timezone))
    reactive, voltage = tick_figures(ticks, band, local, silence)
    own = model.inverters[site]
    curve = rule.curve if rule else own.own_curve
    return render(
        request,
        "inverter.html",
        now=now,
        feeder=state,
        model=model,
        simulated=is_simulated(model),
        site=next(one for one in model.sites if one.id == site),
        inverter=inverter,
        hours=hours,
        reactive=reactive,
        voltage=voltage,
        periods=mode_history(ticks, now, silence),
        rule=rule,
        feedback=rule and Evaluator(rule).feedback,
        why_no_rule=why_no_rule,
        volt_var=curve and volt_var_figure(curve, own.kva, "tuned curve" if rule else "its curve"),
        inputs=inputs,
        curves=rule_curves(rule, inputs.rows) if rule else [],
    )
