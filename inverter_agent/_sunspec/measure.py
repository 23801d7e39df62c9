"""Measurements from the inverter and meter models."""

import math
from statistics import fmean

from inverter_agent._driver import Measurement
from inverter_agent._sunspec.model import Block
from inverter_agent._sunspec.ratings import kilo

ASLEEP = "asleep"

# Numbered as in models 101-113. Standby is not here: it is where inverters give vars at night.
_IDLE_STATES = {1: "off", 2: ASLEEP, 3: "starting", 6: "shutting down", 7: "in fault"}
_PHASE_VOLTS = ("LNV",), ("VL1", "VL2", "VL3"), ("PhVphA", "PhVphB", "PhVphC")
_LINE_VOLTS = ("LLV",), ("VL1L2", "VL2L3", "VL3L1"), ("PPVphAB", "PPVphBC", "PPVphCA")
_SPLIT_PHASE_V = (200, 202, 220, 230, 240)  # nominals across two opposite legs


def inverter_measurement(block: Block, nominal_v: float | None) -> Measurement:
    phase_v, line_v = _volts(block, _PHASE_VOLTS), _volts(block, _LINE_VOLTS)
    watts = block.value("W")
    idle = _idle_state(block)
    if not phase_v and not line_v:
        if watts is None:
            return Measurement(idle=idle or ASLEEP)
        reads_zero_volts = any(
            block.raw(name) == 0 for names in _PHASE_VOLTS + _LINE_VOLTS for name in names
        )
        if reads_zero_volts and watts == 0:  # some devices send all zeros when they are busy
            return Measurement(idle=idle)
    return Measurement(
        pv_kw=kilo(watts),
        q_kvar=kilo(block.value("Var" if "Var" in block.points else "VAr")),
        voltage_v=fmean(phase_v or line_v) if phase_v or line_v else None,
        voltage_pu=_per_unit(phase_v, line_v, nominal_v),
        idle=idle,
    )


def meter_power(block: Block) -> tuple[float | None, float | None]:
    """kW and kvar, in the meter's own sign."""
    watts, volts = block.value("W"), [block.raw("PhV"), block.raw("PhVphA")]
    if watts == 0 and 0 in volts and not any(volts):
        return None, None
    return kilo(watts), kilo(block.value("VAR"))


def _idle_state(block: Block) -> str | None:
    if "InvSt" not in block.points:
        return _IDLE_STATES.get(int(block.raw("St") or 0))
    state = block.raw("InvSt")
    if state is not None:
        return _IDLE_STATES.get(int(state) + 1)
    return "off" if block.raw("St") == 0 else None


def _volts(block: Block, sources: tuple[tuple[str, ...], ...]) -> list[float]:
    """The first source's live phases; single-phase devices put zero in the others."""
    for names in sources:
        if live := [volts for volts in map(block.value, names) if volts and volts > 0]:
            return live
    return []


def _per_unit(phase_v: list[float], line_v: list[float], nominal_v: float | None) -> float | None:
    """SunSpec does not say whether the nominal voltage is to neutral or between phases."""
    candidates = [fmean(volts) for volts in (phase_v, line_v) if volts]
    if nominal_v is None or not candidates:
        return None
    if not line_v:
        is_split = len(phase_v) < 3 and round(nominal_v) in _SPLIT_PHASE_V
        candidates.append(candidates[0] * (2 if is_split else math.sqrt(3)))
    elif not phase_v:
        candidates.append(candidates[0] / math.sqrt(3))
        if len(line_v) == 1 and round(2 * nominal_v) in _SPLIT_PHASE_V:
            candidates.append(candidates[0] / 2)
    return min((volts / nominal_v for volts in candidates), key=lambda pu: abs(math.log(pu)))
