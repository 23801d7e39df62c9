"""Installing a site's volt-var curve in its inverter, and putting the earlier one back."""

import math
from dataclasses import dataclass
from typing import Any

from inverter_agent._drivers import DeviceError
from inverter_agent._drivers.sunspec import (
    PendingError,
    RejectedError,
    Stored,
    VoltVarState,
    in_force,
    mode_name,
)
from inverter_agent._setup.curve_inverter import CurveInverter
from shared._curve import Curve
from shared._errors import InputError, KernelvarError

_RATING_TOLERANCE = 0.02
_VARS_FIRST = (
    "The inverter cannot be told to put active power first, so the curve may curtail it; "
    "--priority reactive accepts that"
)


@dataclass(frozen=True, kw_only=True)
class Installation:
    site: str
    curve: Curve
    rating_kva: float | None  # that it was designed for
    serial_number: str | None
    reactive_priority: bool
    replace_modes: bool
    max_error_percent: float
    dry_run: bool


def install(inverter: CurveInverter, job: Installation) -> dict[str, Any]:
    """Everything is checked, and the backup is on disk, before the first write."""
    kva = _check_inverter(inverter, job)
    inverter.require_no_agent()
    volt_var, saved = inverter.volt_var, inverter.backup.read()
    before = volt_var.state()
    if before.other_modes and not job.replace_modes:
        on = ", ".join(_other_modes(before))
        raise DeviceError(f"Switched on, and may override the curve: {on}. See --replace-modes")
    allowed_kvar = job.max_error_percent / 100 * kva
    forms = _forms(inverter, job, before, allowed_kvar)
    after = before.model_copy(update={"enabled": True, "timer_s": 0, "other_modes": {}})
    if before.live not in forms:
        if before.spare_number is None:
            raise DeviceError("The inverter has no curve that can be written: all are read-only")
        after = after.model_copy(update={"live": forms[0]})
    result = "unchanged" if after == before else "dry run" if job.dry_run else "installed"
    if result == "installed":
        if saved is None:
            inverter.backup.write(job.site, before)
        try:
            after = _write(inverter, job.curve, before, forms, allowed_kvar)
        except DeviceError as error:
            raise DeviceError(
                f"{error}. {_undo(inverter, before, error, saved is None)}"
            ) from error
    error_kvar = inverter.scaling.error_kvar(after.live, job.curve)
    warnings = _warnings(job, kva, before, after)
    if saved is not None and saved.site != job.site:
        warnings.append(f"this inverter was once given the curve of site {saved.site!r}")
    return {
        "result": result,
        "site": job.site,
        **inverter.describe(after),
        "largest_error_kvar": round(error_kvar, 6),
        "largest_error_percent": round(100 * error_kvar / kva, 4),
        "switched_off": _other_modes(before),
        "warnings": warnings,
    }


def restore(inverter: CurveInverter, *, dry_run: bool) -> dict[str, Any]:
    """The backup goes only once the inverter is as it says."""
    if (saved := inverter.backup.read()) is None:
        raise KernelvarError(
            f"There is no earlier curve of {inverter.name} in {inverter.backup.path}. "
            "If it was installed from elsewhere, give that --backup-file"
        )
    inverter.require_no_agent()
    state, warnings = saved.state, []
    if not dry_run:
        warnings = inverter.volt_var.restore(state)
        state = inverter.volt_var.state()
        inverter.backup.path.unlink()
    return {
        "result": "dry run" if dry_run else "restored",
        "saved_at": saved.time.isoformat(timespec="seconds"),
        **inverter.describe(state),
        "switched_on": _other_modes(saved.state),
        "warnings": warnings,
    }


def _other_modes(state: VoltVarState) -> list[str]:
    return list(dict.fromkeys(map(mode_name, state.other_modes)))


def _check_inverter(inverter: CurveInverter, job: Installation) -> float:
    """That it can be the one which the curve is meant for. Returns its rating in kVA."""
    if job.serial_number not in (None, inverter.serial_number):
        raise InputError(f"This is {inverter.name}, not serial number {job.serial_number}")
    if (limits := inverter.ratings.limits()) is None:
        raise DeviceError("The inverter shows no rating. If it sleeps, try by day")
    problems, slack = [], _RATING_TOLERANCE * limits.kva
    if job.rating_kva is not None and abs(job.rating_kva - limits.kva) > slack:
        problems.append(f"it is for {job.rating_kva:g} kVA, and the inverter has {limits.kva:g}")
    for verb, asked, most in zip(
        ("absorbs", "injects"),
        (-job.curve.q_kvar[-1], job.curve.q_kvar[0]),
        map(abs, map(float, limits.var_range_kvar(0.0))),
        strict=True,
    ):
        if asked > most + slack:
            problems.append(f"it {verb} up to {asked:g} kvar, and the inverter {most:g}")
    if problems:
        raise InputError(
            f"The curve of site {job.site!r} does not fit {inverter.name}. Check the site; or "
            "correct the inverter's ratings in the feeder file, and design again",
            problems,
        )
    if (inverter.measure().idle or "").startswith("far from its nominal"):
        raise DeviceError("The inverter's voltage is far from its nominal, which curves refer to")
    return limits.kva


def _forms(
    inverter: CurveInverter, job: Installation, before: VoltVarState, allowed_kvar: float
) -> list[Stored]:
    scaling, volt_var = inverter.scaling, inverter.volt_var
    settings = in_force(before.spare | before.live | {"ActPt": 0})
    if "Pri" in settings:
        settings["Pri"] = float(job.reactive_priority)
    elif not job.reactive_priority:
        raise DeviceError(_VARS_FIRST)
    forms = scaling.forms(job.curve, settings, volt_var.model.read(), volt_var.pairs)
    errors = [scaling.error_kvar(form, job.curve) for form in forms]
    if (least := min(errors, default=math.inf)) > allowed_kvar:
        raise DeviceError(
            f"With its {volt_var.pairs} points and its scale factors, the inverter would be off "
            f"the curve by up to {least:.3g} kvar; --max-error-percent allows {allowed_kvar:.3g}"
        )
    return [form for form, error in zip(forms, errors, strict=True) if error <= allowed_kvar]


def _write(
    inverter: CurveInverter,
    curve: Curve,
    before: VoltVarState,
    forms: list[Stored],
    allowed_kvar: float,
) -> VoltVarState:
    """The timer goes first, since it could end the new curve, and the enable last."""
    volt_var, held = inverter.volt_var, before.live
    if before.timer_s:
        volt_var.put(RvrtTms=0)
    rejections: list[RejectedError] = []
    for form in [] if held in forms else forms:
        try:
            held = volt_var.fill(before.spare_number or 0, form)
            if form.get("Pri") == 0 and held.get("Pri") != 0:
                raise DeviceError(_VARS_FIRST)
            if inverter.scaling.error_kvar(held, curve) > allowed_kvar or any(
                held.get(name) != form.get(name) for name in ("VRef", "VRefAutoEna", "RspTms")
            ):
                raise RejectedError("the inverter does not hold the curve that was written")
            volt_var.adopt(before.spare_number or 0, held)
            break
        except RejectedError as error:
            rejections.append(error)
    if len(rejections) == len(forms):
        raise RejectedError(
            f"{rejections[0]}. Is control over Modbus switched on in it? If so, it may insist on "
            "the standard's ranges round VRef (see --vref), or on --priority reactive"
        )
    volt_var.put_modes({point: raw & ~1 for point, raw in before.other_modes.items()})
    volt_var.put(Ena=1)
    after = volt_var.state()
    if not after.enabled or after.live != held or after.other_modes:
        raise DeviceError("the inverter did not keep the curve switched on, and the only var mode")
    if volt_var.model.read().raw("RvrtRem"):
        raise DeviceError("the inverter's reversion timer runs on, and would end the curve")
    return after


def _undo(inverter: CurveInverter, before: VoltVarState, cause: Exception, is_first: bool) -> str:
    try:
        left = inverter.volt_var.restore(before)
    except DeviceError as error:
        return f"It could not be put back ({error}): run `kernelvar-agent curve restore`"
    if isinstance(cause, PendingError):
        left.append("it may yet adopt a curve: look with `curve show`, and `curve restore` it")
    if is_first and not left:
        inverter.backup.path.unlink()
    return "; ".join(["Its var settings are as before", *left])


def _warnings(
    job: Installation, kva: float, before: VoltVarState, after: VoltVarState
) -> list[str]:
    warnings = []
    if after.live.get("Pri") != 0:
        left = math.sqrt(max(1 - (min(job.curve.q_kvar[-1], 0) / kva) ** 2, 0))
        warnings.append(
            f"vars come first: from {job.curve.voltage_pu[-1]:g} pu up, they leave {left:.0%} of "
            "the rating for active power"
        )
    if "RspTms" not in after.live:
        warnings.append(
            f"the response time cannot be set; see that it is at least "
            f"{job.curve.response_time_s:g} s, or a steep curve may oscillate"
        )
    if before.timer_s:
        warnings.append(f"the reversion timer of {before.timer_s} s is switched off")
    return warnings
