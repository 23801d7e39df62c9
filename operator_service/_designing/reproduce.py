"""Making a past design again from what is stored, and comparing."""

from importlib.metadata import version

import numpy as np
from pydantic import BaseModel

from operator_service._designing.availability import Availability
from operator_service._designing.compute import DesignInputs, compute
from operator_service._errors import ConflictError
from operator_service._service import Operator
from operator_service._store import unpack_rule
from shared._curve import Curve
from shared._rule import Evaluator, Expansion, Rule, expansions_of

# Another processor rounds differently, and the solver carries that into the last digits.
_TOLERANCE_OF_RATING = 1e-3
_PLAUSIBLE_DEVIATIONS = 3  # a scenario that carries a rule's linear part lies far beyond


class Reproduction(BaseModel):
    feeder: str
    design: int
    matches: bool
    identical: bool
    status: str
    cause: str | None
    largest_difference_kvar: float | None  # None if the outcomes or the rules' inputs differ
    software_then: str | None
    software_now: str
    rules: dict[str, Rule]


def reproduce(operator: Operator, name: str, design_id: int) -> Reproduction:
    feeder = operator.feeders.get(name)
    record = operator.designs.get(feeder, design_id)
    row = operator.designs.row(record.restores or design_id)
    if row is None or row.batch is None or not record.finished:
        raise ConflictError(f"design {design_id} has not read any data: it is {record.status}")
    availability = Availability(*(getattr(row, name) for name in Availability._fields))
    linear = row.report is not None and "certificate" not in row.report  # a report of 0.1.0
    inputs = DesignInputs(feeder.id, row.feeder_revision, row.batch, row.at, availability, linear)
    outcome = compute(operator.database, inputs)
    then = operator.rules.of_design(row.id)
    now = {site: unpack_rule(rule.document) for site, rule in outcome.rules.items()}
    if linear:  # its rules had no band
        now = {
            site: rule.model_copy(update={"voltage_band_pu": None}) for site, rule in now.items()
        }
    comparable = outcome.status == row.status and _shape(then) == _shape(now)
    differences = {
        site: max(
            *map(_difference_kvar, expansions_of(then[site]), expansions_of(now[site])),
            _curve_difference_kvar(then[site].curve, now[site].curve),
        )
        for site in then
        if comparable
    }
    return Reproduction(
        feeder=name,
        design=design_id,
        matches=comparable
        and all(differences[site] <= _TOLERANCE_OF_RATING * then[site].limits.kva for site in then),
        identical=comparable and then == now,
        status=outcome.status,
        cause=outcome.cause,
        largest_difference_kvar=max(differences.values(), default=None),
        software_then=row.software,
        software_now=version("kernelvar"),
        rules=now,
    )


def _shape(rules: dict[str, Rule]) -> dict[str, object]:
    return {
        site: ([each.inputs for each in expansions_of(rule)], rule.curve is None)
        for site, rule in rules.items()
    }


def _curve_difference_kvar(then: Curve | None, now: Curve | None) -> float:
    """Two curves are furthest apart at a point of one of them."""
    if then is None or now is None:
        return 0.0
    points = [*then.voltage_pu, *now.voltage_pu]
    one, other = (np.interp(points, curve.voltage_pu, curve.q_kvar) for curve in (then, now))
    return float(np.abs(one - other).max())


def _difference_kvar(then: Expansion, now: Expansion) -> float:
    """The largest difference in output, at the stored rule's scenarios and around their mean."""
    width = len(then.inputs)
    standardised = np.vstack([*then.scenarios, np.zeros(width), np.eye(width)])
    standardised = standardised.clip(-_PLAUSIBLE_DEVIATIONS, _PLAUSIBLE_DEVIATIONS)
    inputs = standardised * then.scale + then.offset
    difference = Evaluator(then).series_kvar(inputs) - Evaluator(now).series_kvar(inputs)
    return float(np.abs(difference).max())
