"""A design as a function of what is stored. It reads, and writes nothing."""

from dataclasses import dataclass
from datetime import datetime
from functools import partial

from kernelvar._design import calibration_for, design_from_snapshots, history_start
from kernelvar._errors import DesignRefusedError
from kernelvar._snapshots import align
from operator_service._designing.availability import Availability
from operator_service._errors import DatabaseAwayError
from operator_service._store import (
    Database,
    FeederStore,
    Outcome,
    ReadingStore,
    pack_ranges,
    pack_rule,
)
from shared._clock import SystemClock
from shared._errors import KernelvarError


@dataclass(frozen=True)
class DesignInputs:
    """With these, the same database gives the same rules at any later time."""

    feeder_id: int
    revision: int
    batch: int
    at: datetime
    availability: Availability
    linear: bool = False  # as version 0.1.0 designed


def compute(database: Database, inputs: DesignInputs) -> Outcome:
    clock, at, availability = SystemClock(), inputs.at, inputs.availability
    try:
        model = FeederStore(database, clock).model_at(inputs.feeder_id, inputs.revision)
        start, store = history_start(model, at), ReadingStore(database, clock)
        readings = store.load(inputs.feeder_id, model, start, at, inputs.batch)
        snapshots = align(model, readings, start, at)
        design_without = partial(
            design_from_snapshots,
            model,
            snapshots,
            at,
            linear=inputs.linear,
            calibration=calibration_for(model, snapshots, linear=inputs.linear),
            without_load_meter=availability.without_load_meter,
            # The certificate does not count on shadow agents, and one may go live at any time.
            without_voltage={*availability.without_voltage, *availability.shadow},
        )
        live = model.agents.keys() - availability.left_out.keys() - set(availability.shadow)
        is_mixed = bool(live and availability.shadow)
        design = design_without(exclude=availability.left_out, curves=not is_mixed)
        rules = design.rules
        if is_mixed:
            # Shadow agents deliver nothing, so the others need rules that do without them.
            design = design_without(exclude=[*availability.left_out, *availability.shadow])
            rules = rules | design.rules
    except DatabaseAwayError:
        raise
    except DesignRefusedError as refusal:
        fit = refusal.calibration
        return Outcome("refused", str(refusal), calibration=fit and fit.model_dump(mode="json"))
    except KernelvarError as error:
        return Outcome("failed", str(error))
    packed = {site: pack_rule(rule) for site, rule in rules.items()}
    report = design.report.model_dump(mode="json")
    ranges = pack_ranges(snapshots.plausible_ranges or {}, readings)
    return Outcome("published", None, packed, report, report["calibration"], ranges)
