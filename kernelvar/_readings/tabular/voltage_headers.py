"""Which headers are of AC voltages, and which of those columns make a meter's voltage."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from kernelvar._readings.tabular.headers import folded
from kernelvar._readings.values.measures import VoltageMeasure
from kernelvar._readings.voltage_bases import DEAD_V
from shared._types import Flags, Floats, Indices
from shared._wording import listed

Column = tuple[str, VoltageMeasure, Floats]  # header, meaning, values

_UNITS = {"v": "v", "volt": "v", "volts": "v", "kv": "kv", "pu": "pu"}
_STATISTICS = {"min": "min", "max": "max", "avg": "mean", "ave": "mean", "mea": "mean"}
_PHASES = ("123", "abc", "rst")
# Every word of a header must be understood, so that no DC or battery voltage passes.
_TOKEN = re.compile(
    r"(?P<name>voltages?|volts?|(?:netz)?spannung|phv|kv|pu|v|u)"
    r"|(?P<statistic>min(?:imum)?|max(?:imum)?|avg|average|mean)"
    r"|(?P<between>ll)|(?P<neutral>neutral|l?n)"
    r"|ac|gridms|grid|mains|rms|line|phase|phs|leg|to|l|(?P<phase>[123abcrst])"
)
_DEVICE = re.compile(r"(.+?) ?\| ?(.*)|((?:spannung|voltage) ac l\d(?:-l\d)?) ([^\W\d]\w{3}.*)")
_OWN_NAME = r"voltage(?:[ _.(\[]+(?:pu|k?v)[)\]]?)?"
_NAMED = re.compile(rf"(.+?)[ _.:-]+({_OWN_NAME})|({_OWN_NAME})[ _.:-]+(.+)", re.IGNORECASE)


def voltage_unit(cell: str) -> str:
    """Of a cell such as `[V]` or `p.u.`; else ""."""
    return _UNITS.get(re.sub(r"[\W_]|er|nit", "", folded(cell)), "")


@lru_cache(maxsize=4096)
def header_voltage(header: str) -> VoltageMeasure | None:
    """Of a header such as `Uac1`, `VacRS(V)` or `a_avg_voltage`."""
    text, device = folded(header[:200]), ""
    if match := _DEVICE.fullmatch(text):
        text, device = match[1] or match[3], match[2] or match[4] or ""
    if re.search(r"%|[\[(]v\W?s[\])]|\buv\b|batt", f"{text} {device}"):  # [Vs] is a counter
        return None
    text = re.sub(r"p\.u\b|per unit", "pu", re.sub(r"(?<=phs[abc])2", "", text))
    said: dict[str | None, list[str]] = {}
    for word in re.findall(r"[^\W_]+", text):
        tokens = list(_TOKEN.finditer(word))
        if sum(len(token[0]) for token in tokens) < len(word):
            return None
        for token in tokens:
            said.setdefault(token.lastgroup, []).append(token[0])
    phases = said.get("phase", [])
    numbers = next(([f.index(p) for p in phases] for f in _PHASES if {*phases} <= {*f}), None)
    is_of_neutral = "n" in said.get("neutral", ()) or "neutral" in said.get("neutral", ())
    if "name" not in said or numbers is None or len(numbers) > 2 or len({*numbers}) < len(numbers):
        return None
    if is_of_neutral and not numbers and not re.search(r"\b(l|line|phase)\b", text):
        return None
    units = {_UNITS[name] for name in said["name"] if name in _UNITS}
    return VoltageMeasure(
        "voltage",
        next((unit for unit in ("pu", "kv", "v") if unit in units), ""),
        part="".join("ABC"[number] for number in numbers),
        between=len(numbers) == 2 or "between" in said,
        statistic=_STATISTICS[said["statistic"][0][:3]] if "statistic" in said else "",
        device=device,
    )


def named_voltage(header: str, knows: Callable[[str], bool]) -> VoltageMeasure | None:
    """Of a header that also names its meter, such as `s632_voltage_pu`."""
    match = _NAMED.fullmatch(header[:200])
    if match is None or not knows(meter := match[1] or match[4]):
        return None
    voltage = header_voltage(match[2] or match[3])
    return voltage and replace(voltage, meter=meter)


def chosen_columns(columns: Sequence[Column], meter: Indices, notes: list[str]) -> list[Column]:
    """For each meter, the columns of one kind, to be averaged. `meter` numbers each row's.

    Per unit goes before volts, a mean before a range, and phase to neutral before phase to phase.
    """
    kinds: dict[tuple[bool, bool, bool, bool, int], list[Column]] = {}
    devices = list(dict.fromkeys(voltage.device for _, voltage, _ in columns))
    for header, voltage, values in columns:
        if not voltage.unit:
            is_pu = np.count_nonzero(abs(values - 1) < 0.3) > np.count_nonzero(values > 2)
            voltage = replace(voltage, unit="pu" if is_pu else "v")
        ranged = voltage.statistic in ("min", "max")
        device = devices.index(voltage.device)
        rank = voltage.unit != "pu", ranged, voltage.between, not voltage.part, device
        kinds.setdefault(rank, []).append((header, voltage, values))
    chosen: list[Column] = []
    served = np.zeros(len(meter), dtype=bool)
    for rank in sorted(kinds):
        in_volts, ranged, *_ = rank
        own = list(_midpoints(kinds[rank]) if ranged else _one_of_each_phase(kinds[rank]))
        live = np.zeros(len(meter), dtype=bool)
        for header, voltage, values in own:
            held = _is_live(voltage, values) & ~served
            if held.any():
                # A lone column's zeros are a fault, which is reported later with its sensor.
                kept = held if len(own) > 1 and voltage.unit == "pu" else ~served
                chosen.append((header, voltage, np.where(kept, values, np.nan)))
            live |= held
        if ranged and live.any():
            names = listed(header for header, _, _ in own)
            notes.append(f"There is no mean voltage, so the midpoint was taken of {names}.")
        # A plain file may give some of a meter's rows in per unit and others in volts.
        served |= np.isin(meter, meter[live]) if in_volts else live
    return chosen


def _is_live(voltage: VoltageMeasure, values: Floats) -> Flags:
    return values >= (0.05 if voltage.unit == "pu" else DEAD_V / voltage.scale)


def _one_of_each_phase(columns: Sequence[Column]) -> Iterator[Column]:
    parts: dict[str, Column] = {}
    for column in sorted(columns, key=lambda column: column[1].statistic != "mean"):
        parts.setdefault(column[1].part, column)
    return iter(parts.values())


def _midpoints(columns: Sequence[Column]) -> Iterator[Column]:
    ends = {(column[1].part, column[1].statistic): column for column in columns}
    for (part, statistic), (header, voltage, least) in ends.items():
        if statistic == "min" and (part, "max") in ends:
            other, _, most = ends[part, "max"]
            middle = np.where(_is_live(voltage, least), (least + most) / 2, least)
            yield f"{header} and {other}", replace(voltage, statistic="mean"), middle
