"""The commissioning check: step the vars a little, and see what follows."""

import threading
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import Literal

from inverter_agent._drivers import DeviceError, Measurement
from inverter_agent._site import Site, device_warnings
from shared._clock import Clock
from shared._errors import KernelvarError

Sign = Literal["normal", "reversed"]

# Up, down, down, up: a steady drift in load or voltage cancels out.
_PATTERN = (1, -1, -1, 1)
_TOLERANCE = 0.35
_CLEAR_VOLTAGE_PU = 0.0005
_LEAST_STEP_SHARE = 0.01
_CLEAR_LOAD_SHARE = 0.05
_STEPPABLE_PU = (0.92, 1.08)
_NOT_PROVEN = (
    "the direction is not proven: the voltage moved too little to show it, and the setpoint and "
    "the var reading could both be reversed. To prove it, repeat with --step-percent 44 while "
    "load and sun are steady, or see on a power analyser that a positive setpoint injects vars"
)


@dataclass(frozen=True)
class Step:
    setpoint_kvar: float
    q_kvar: float | None
    meter_kvar: float | None
    voltage_pu: float | None


@dataclass(frozen=True)
class Commissioning:
    """`response` is the measured change over the commanded change; None if nothing measures it."""

    passed: bool
    obeyed: bool | None
    sign: Sign | None
    direction_proven: bool  # by the voltage; else `sign` rests on what the devices report
    response: float | None
    meter_sign: Sign | None
    voltage_rise_pu: float | None
    steps: list[Step]
    problems: list[str]
    warnings: list[str]


def commission(
    site: Site, clock: Clock, step_percent: float, settle_s: float, stop: threading.Event
) -> Commissioning:
    """Always hands the inverter back, whatever interrupts it."""
    timer = clock.timer("agent.2-control")
    try:
        before = latest = site.read()
        warnings = device_warnings(site.describe(), before)
        steps = []
        for direction in _PATTERN:
            setpoint_kvar = site.write(_step_kvar(latest, direction * step_percent))
            if not timer.wait_until(clock.monotonic() + settle_s, stop):
                raise KernelvarError("The check was interrupted")
            latest = site.read()
            meter_kvar = latest.load_kvar if latest.net_kvar is None else latest.net_kvar
            steps.append(Step(setpoint_kvar, latest.q_kvar, meter_kvar, latest.voltage_pu))
    finally:
        try:
            site.release()
        except DeviceError as error:
            raise DeviceError(
                f"The inverter was not handed back, and may hold its last setpoint: {error}. "
                "The next `commission` or `run` puts it back"
            ) from error
        finally:
            timer.close()
    return _judge(steps, before, warnings)


def _step_kvar(measured: Measurement, percent: float) -> float:
    if measured.idle or measured.pv_kw is None:
        raise DeviceError(f"The inverter is {measured.idle or 'not measuring'}: try in daylight")
    if (limits := measured.limits) is None:
        raise DeviceError("The inverter gives no rating: set --rating-kva")
    phases = filter(None, (measured.lowest_voltage_pu, measured.highest_voltage_pu))
    if bad := [x for x in phases if not _STEPPABLE_PU[0] <= x <= _STEPPABLE_PU[1]]:
        raise DeviceError(f"A phase is at {bad[0]:.3f} pu, which a step could worsen: try later")
    lowest, highest = limits.var_range_kvar(measured.pv_kw)
    if highest - lowest < 2 * _LEAST_STEP_SHARE * limits.kva:
        raise DeviceError("The inverter has no room for vars at its present output: try later")
    return float(limits.clip_kvar(percent / 100 * limits.kva, measured.pv_kw))


def _swing(values: Sequence[float | None]) -> float | None:
    """The mean after the upward steps, less the mean after the downward ones."""
    signed = [d * value for d, value in zip(_PATTERN, values, strict=True) if value is not None]
    return 2 * fmean(signed) if len(signed) == len(_PATTERN) else None


def _sign(ratio: float | None) -> Sign | None:
    if ratio is None or abs(abs(ratio) - 1) > _TOLERANCE:
        return None
    return "normal" if ratio > 0 else "reversed"


def _voltage_direction(steps: list[Step]) -> Sign | None:
    """Injecting raises the voltage. Trust that only if it stands clear of the voltage's wander."""
    volts = [step.voltage_pu for step in steps if step.voltage_pu is not None]
    rise = _swing([step.voltage_pu for step in steps])
    if rise is None:
        return None
    wander = max(abs(volts[0] - volts[3]), abs(volts[1] - volts[2]))
    if abs(rise) < max(_CLEAR_VOLTAGE_PU, 2 * wander):
        return None
    return "normal" if rise > 0 else "reversed"


def _judge(steps: list[Step], before: Measurement, warnings: list[str]) -> Commissioning:
    commanded = _swing([step.setpoint_kvar for step in steps])
    if not commanded:
        raise DeviceError("The step is too small for the inverter: raise --step-percent")
    own, metered = _swing([s.q_kvar for s in steps]), _swing([s.meter_kvar for s in steps])
    is_net = before.net_kvar is not None
    own_response = None if own is None else own / commanded
    meter_response = None if metered is None else -metered / commanded
    response = meter_response if own is None and is_net else own_response
    obeyed = None if response is None else _sign(response) is not None
    # The voltage is physics; the inverter's and the meter's readings are conventions.
    by_voltage = _voltage_direction(steps)
    sign = (by_voltage or _sign(response)) if obeyed is not False else None

    problems = []
    if obeyed is None:
        problems.append("neither the inverter nor a net meter reports vars, so nothing confirms it")
    elif not obeyed:
        problems.append(
            f"the inverter did not obey: its vars moved by {response:.0%} of the step. "
            "Check that it allows outside control, or allow more time with --settle-s"
        )
    if sign == "reversed":
        problems.append("the inverter takes its setpoint with reversed sign: invert `setpoint`")
    if sign and by_voltage is None:
        warnings.append(_NOT_PROVEN)
    if sign and _sign(own_response) not in (sign, None):
        problems.append("the inverter reports its vars with reversed sign: invert `vars`")

    meter_sign: Sign | None = None
    if sign and _sign(meter_response) and is_net:
        meter_sign = "normal" if _sign(meter_response) == sign else "reversed"
    elif sign and _sign(meter_response):
        problems.append("the meter sees the inverter's vars: set --meter-kind net")
    elif obeyed and is_net:
        problems.append(
            "the meter did not follow the inverter's vars: if the load was steady, "
            "set --meter-kind load"
        )
    if meter_sign == "reversed":
        problems.append("the meter counts vars with reversed sign: invert `meter-kvar`")
    if before.limits and (before.load_kw or 0.0) < -_CLEAR_LOAD_SHARE * before.limits.kva:
        warnings.append(
            "the load comes out negative: unless another generator is behind the meter, "
            "invert `meter-kw`"
        )
    if before.meter_problem:
        problems.append(f"the meter cannot be read: {before.meter_problem}")

    rise = _swing([step.voltage_pu for step in steps])
    proven = sign is not None and by_voltage is not None
    return Commissioning(
        not problems, obeyed, sign, proven, response, meter_sign, rise, steps, problems, warnings
    )
