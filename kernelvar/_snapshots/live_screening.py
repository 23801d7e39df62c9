"""Holding live readings to their meters' plausible ranges, and saying what is wrong with one."""

import math
import re
from datetime import UTC, datetime
from typing import Literal, NamedTuple

import numpy as np

from kernelvar._readings import VOLTAGE, Rows
from kernelvar._snapshots.plausibility import STILL_KW, PlausibleRange, PlausibleRanges
from kernelvar._snapshots.voltage.faults import DEAD_PU, POSSIBLE_PU
from shared._types import Flags, Floats, Indices

MeterKind = Literal["site", "line", "bus", "inverter"]  # inverter: what its agent reports
Fault = Literal["silent", "unit", "placeholder", "spike", "sign", "frozen", "clock", "voltage"]

_VARS_OF = {"load_kw": "load_kvar", "net_kw": "net_kvar"}  # which share its unit and its sign
_LASTS_S = 300  # a fault is over once the meter has sent only other quantities for this long
_FULL_REGISTERS = re.compile(r"9{3,}|3276[78]|6553[56]|214748364[78]|429496729[56]")
_SIGNS = {
    "load_kw": "check the meter's direction, and send a net meter's power as net_kw",
    "pv_kw": "generation is positive",
    "flow_kw": "a flow is positive away from the source",
}


class MeterFault(NamedTuple):
    kind: MeterKind
    name: str
    fault: Fault
    since: datetime
    advice: str  # what it reads and what to check, as a sentence


def meter_fault(
    kind: MeterKind, name: str, fault: Fault, since_s: float, advice: str
) -> MeterFault:
    return MeterFault(kind, name, fault, datetime.fromtimestamp(int(since_s), UTC), advice)


def clock_fault(kind: MeterKind, name: str, arrival_s: float, ahead_s: float) -> MeterFault:
    advice = f"Its readings are dated {ahead_s / 60:.0f} minutes ahead: check its clock."
    return meter_fault(kind, name, "clock", arrival_s, advice)


class Screened(NamedTuple):
    sound: dict[str, Floats]  # the rows' powers, NaN where they are faulty
    needed: Flags  # the rows without which the next readings could not be judged or replaced
    faults: dict[str, MeterFault]  # by meter


class _Series:
    """One quantity's readings, by meter and then by time."""

    def __init__(self, rows: Rows, order: Indices, field: str) -> None:
        self.at = at = order[~np.isnan(rows.values[field][order])]  # into `rows`
        self.time, self.value, self.code = rows.time[at], rows.values[field][at], rows.code[at]
        series = self.code.astype(np.int64) << 32 | rows.interval[at]
        self.first = np.diff(series, prepend=-1) != 0
        # For each reading, the index of its meter's newest.
        self.newest = np.flatnonzero(np.roll(self.first, -1))[np.cumsum(self.first) - 1]

    def since_last(self, chosen: Flags) -> Flags:
        """Each meter's readings from its last chosen one on; all of them if it has none."""
        index = np.arange(len(self.at))
        return np.asarray(
            index >= np.maximum.accumulate(np.where(chosen | self.first, index, 0))[self.newest]
        )

    def standing(self) -> Flags:
        """Each meter's readings since its value last moved, if that value could be frozen."""
        still = self.since_last(np.diff(self.value, prepend=np.nan) != 0)
        return still & (np.abs(self.value) > STILL_KW)


class LiveScreening:
    def __init__(self, ranges: PlausibleRanges) -> None:
        names = dict.fromkeys(name for known in ranges.values() for name in known)
        self._position = {name: index for index, name in enumerate(names)}
        free = PlausibleRange(math.inf)  # also in the last place, for a meter that has no ranges
        self._ranges = {
            field: np.array([*(known.get(name, free) for name in names), free]).T
            for field, known in ranges.items()
        }

    def check(self, kind: MeterKind, rows: Rows, *, lasting: bool) -> Screened:
        """`rows` are in time order. With `lasting`, a fault that is over is not named."""
        order, position = np.lexsort((rows.interval, rows.code)), rows.positions(self._position)
        heard_s = np.zeros(len(rows.names), dtype=np.int64)
        np.maximum.at(heard_s, rows.code, rows.time)
        sound = {field: column.copy() for field, column in rows.values.items() if field != VOLTAGE}
        result = Screened(sound, np.zeros(len(rows), dtype=bool), {})
        for field in (f for f, column in rows.values.items() if not np.isnan(column).all()):
            own = _Series(rows, order, field)
            if field == VOLTAGE:
                # Only named, since its own screening needs it whole. Inverters read 0 at night.
                faulty = (own.value != own.value.clip(*POSSIBLE_PU)) & (own.value >= DEAD_PU)
            else:
                bounds = PlausibleRange(*self._ranges[field][:, position[own.at]])
                faulty = bounds.spikes(own.value) | (own.value < bounds.least)
                faulty |= bounds.frozen(own.time, own.value, own.first)
                for each in sound.keys() & {field, _VARS_OF.get(field)}:
                    sound[each][own.at[faulty]] = np.nan
                result.needed[own.at[own.standing() & np.isfinite(bounds.hold_s)]] = True
            latest = own.since_last(~faulty)
            result.needed[own.at[latest]] = True
            if lasting:
                faulty &= latest & (own.time[own.newest] >= heard_s[own.code] - _LASTS_S)
            found = np.flatnonzero(faulty)
            for at in found[np.diff(own.code[found], prepend=-1) != 0].tolist():
                name, value = rows.names[own.code[at]], own.value[own.newest[at] if lasting else at]
                fault, advice = self._diagnosis(name, field, float(value))
                result.faults.setdefault(name, meter_fault(kind, name, fault, own.time[at], advice))
        return result

    def _diagnosis(self, name: str, field: str, value: float) -> tuple[Fault, str]:
        """The likely cause of a value that was rejected."""
        reads = f"{field} reads {value:,.10g}"
        if field == VOLTAGE:
            return "voltage", f"{reads}: check its nominal voltage, and send volts as voltage_v."
        most, least, hold_s, *_ = self._ranges[field][:, self._position[name]]
        if abs(value) > most:
            if _FULL_REGISTERS.fullmatch(re.sub(r"\D", "", f"{value:.10g}")):
                advice = "likely a placeholder or an overflow: send no value where there is none"
                return "placeholder", f"{reads}, {advice}."
            reads += f", where {most:,.0f} is the most to be expected"
            if 2 * most < abs(value) <= 1000 * most:
                small, large = ("var", "kvar") if field.endswith("var") else ("W", "kW")
                return "unit", f"{reads}: it is likely in {small}, so send {large}."
            return "spike", f"{reads}: check the unit, and the sizes in the feeder file."
        if value < least:
            advice = _SIGNS.get(field, "import and injected vars are positive")
            return "sign", f"{reads}, and its sign looks flipped: {advice}."
        return "frozen", f"{reads}, as it has for over {hold_s / 60:.0f} minutes: check the meter."
