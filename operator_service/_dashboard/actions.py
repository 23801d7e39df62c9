"""What an admin can do to a feeder: a page that asks, then a form that does it."""

from typing import Annotated, Literal

from fastapi import Depends, Query, Request, Response
from fastapi.responses import RedirectResponse

from operator_service._dashboard.access import Admin, TheOperator, genuine_form
from operator_service._dashboard.rendering import link, page_router, render
from operator_service._store.schema import MAX_ID
from shared._errors import InputError

Action = Literal["design", "stop", "resume", "roll-back"]
DesignId = Annotated[int | None, Query(ge=1, le=MAX_ID)]

router = page_router(prefix="/dashboard")


@router.get("/confirm")
def confirm(
    request: Request,
    operator: TheOperator,
    _: Admin,
    feeder: str,
    action: Action,
    design: DesignId = None,
) -> Response:
    state = operator.feeders.get(feeder)
    chosen = operator.designs.get(state, _required(design)) if action == "roll-back" else None
    made_for = (chosen and chosen.feeder_revision) or state.revision
    return render(
        request,
        "confirm.html",
        action=action,
        status=operator.status.feeder(state),
        zone=operator.feeders.model(state).timezone,
        design=chosen,
        other_grid=not operator.feeders.same_grid(state.id, made_for, state.revision),
    )


@router.post("/confirm", dependencies=[Depends(genuine_form)])
def act(
    request: Request,
    operator: TheOperator,
    admin: Admin,
    feeder: str,
    action: Action,
    design: DesignId = None,
) -> Response:
    actor = admin.token.actor
    match action:
        case "design":
            operator.design_now(feeder, actor=actor)
        case "stop":
            operator.stop(feeder, actor=actor)
        case "resume":
            operator.resume(feeder, actor=actor)
        case "roll-back":
            operator.roll_back(feeder, _required(design), actor=actor)
    return RedirectResponse(link(request, "feeder", feeder=feeder, done=action), 303)


def _required(design: int | None) -> int:
    if design is None:
        raise InputError("choose the design to roll back to from the feeder's list of designs")
    return design
