"""Green Button, the Atom feed of NAESB's Energy Services Provider Interface."""

import io
import re
from dataclasses import dataclass, field
from xml.etree.ElementTree import Element, ParseError

import numpy as np
from defusedxml import DefusedXmlException
from defusedxml.ElementTree import DefusedXMLParser, iterparse

from kernelvar._readings.errors import Problem, quoted
from kernelvar._readings.file_account import Reason
from kernelvar._readings.limits import ABSURD_S, LONGEST_INTERVAL_S
from kernelvar._readings.raw_rows import UNNAMED, RawRows
from kernelvar._readings.source import Source
from kernelvar._readings.values.directions import with_usual_sign
from kernelvar._readings.values.measures import Measure
from kernelvar._readings.values.numbers import read_number
from kernelvar._readings.values.power import mean_power
from kernelvar._readings.values.series import Series

_UNITS = {"72": "wh", "38": "w", "73": "varh", "63": "var"}
_DIRECTIONS = {"": "import", "0": "import", "1": "import", "19": "export", "4": "net"}
_REGISTERS = ("1", "2", "3")  # accumulationBehaviour of a running total
_PART = "the interval readings"
_READING = re.compile(
    rb"<!--.*?-->|<!\[CDATA\[.*?\]\]>|<(?:[\w.-]+:)?(IntervalReading)[\s/>]", re.S
)


@dataclass(eq=False)
class _Entry:
    title: str = ""
    links: dict[str, list[str]] = field(default_factory=dict)
    kind: str = ""
    facts: dict[str, str] = field(default_factory=dict)
    readings: list[tuple[float, float, float, int]] = field(default_factory=list)

    def link(self, relation: str) -> str:
        return self.links.get(relation, [""])[0]

    def holds(self, child: "_Entry") -> bool:
        own = self.link("self")
        below = bool(own) and any(child.link(rel).startswith(f"{own}/") for rel in ("self", "up"))
        return below or child.link("up") in filter(None, self.links.get("related", ()))


def green_button_rows(text: bytes, source: Source) -> list[RawRows]:
    entries: dict[str, list[_Entry]] = {}
    for entry in _entries(text, source):
        entries.setdefault(entry.kind, []).append(entry)
    source.account.enter_rows(sum(bool(match[1]) for match in _READING.finditer(text)), _PART)
    if "IntervalBlock" not in entries:
        raise source.log.refusal(
            "it is XML without Green Button interval readings: download the usage again"
        )
    channels: dict[tuple[_Entry | None, _Entry], list[tuple[float, float, float, int]]] = {}
    for block in entries["IntervalBlock"]:
        meter = _owner(block, entries.get("MeterReading", []))
        types = entries.get("ReadingType", [])
        linked = [t for t in types if meter and t.link("self") in meter.links.get("related", ())]
        if len(linked or types) != 1:
            raise source.log.refusal("a block of readings has no ReadingType to give its unit")
        points = entries.get("UsagePoint", [])
        point = _owner(meter or block, points)
        if point is None and points:
            raise source.log.refusal("a block of readings belongs to none of the usage points")
        channels.setdefault((point, (linked or types)[0]), []).extend(block.readings)
    titles = [point.title for point in entries.get("UsagePoint", [])]
    raws = [
        _channel(_name(point, titles, source), kind.facts, np.array(readings), source)
        for (point, kind), readings in channels.items()
        if readings
    ]
    return [raw for raw in raws if raw is not None]


def _owner(child: _Entry, candidates: list[_Entry]) -> _Entry | None:
    only = candidates[0] if len(candidates) == 1 else None
    return only or next((each for each in candidates if each.holds(child)), None)


def _name(point: _Entry | None, titles: list[str], source: Source) -> str:
    """A usage point goes by its title or by the end of its address, whichever the feeder has."""
    if point is None:
        return UNNAMED
    names = [point.title] if point.title and titles.count(point.title) == 1 else []
    names += filter(None, [point.link("self").rpartition("/")[2], point.link("self")])
    return next((name for name in names if source.knows(name)), names[0] if names else UNNAMED)


def _channel(name: str, facts: dict[str, str], table: np.ndarray, source: Source) -> RawRows | None:
    unit = _UNITS.get(facts.get("uom", ""))
    direction = _DIRECTIONS.get(facts.get("flowDirection", ""))
    if unit is None or direction is None or facts.get("commodity", "1") not in ("0", "1", "2"):
        said = ", ".join(
            f"{k} {facts[k]}" for k in ("commodity", "uom", "flowDirection") if k in facts
        )
        source.notes.append(
            f"Readings that are not electric import or export were not read ({said})."
        )
        source.account.pass_over(Reason.OTHER_QUANTITY, table[:, 3].astype(np.int64), _PART)
        return None
    exponent = read_number(facts.get("powerOfTenMultiplier") or "0", ".")
    if exponent is None or abs(exponent) > 12:
        raise source.log.refusal(
            "is not a whole number from -12 to 12", field="powerOfTenMultiplier"
        )
    usual_s = read_number(facts.get("intervalLength", ""), ".") or 0
    table[:, 1] = np.nan_to_num(table[:, 1], nan=usual_s)
    is_counter = facts.get("accumulationBehaviour") in _REGISTERS
    is_long = (table[:, 1] > LONGEST_INTERVAL_S) & (not is_counter)
    if is_long.any():
        source.notes.append(f"Totals over more than a day were not read: {is_long.sum():,}.")
    start, duration, rows = table[:, [0, 1, 3]].clip(-ABSURD_S, ABSURD_S).astype(np.int64).T
    measure = Measure(direction, unit, "counter" if is_counter else "interval")
    time = start + duration if is_counter else start
    code = np.zeros(len(table), dtype=np.intp)
    value, omitted = table[:, 2] * 10**exponent, {Reason.LONG_TOTAL: is_long}
    series = Series("value", measure, (name,), code, time, duration, value, rows, omitted, _PART)
    return mean_power(with_usual_sign(series, source, defined=True), "start", source)


def _tag(element: Element) -> str:
    return element.tag.rpartition("}")[2]


def _leaves(element: Element) -> dict[str, str]:
    return {_tag(leaf): (leaf.text or "").strip() for leaf in element.iter() if not len(leaf)}


def _entries(text: bytes, source: Source) -> list[_Entry]:
    entries, entry, count = [], _Entry(), 0
    try:
        parser = DefusedXMLParser(encoding="utf-8")
        for _, element in iterparse(io.BytesIO(text), parser=parser):
            tag = _tag(element)
            if tag == "IntervalReading":
                count += 1
                source.limits.check_rows(count, source.log.origin)
                _add_reading(entry, _leaves(element), count, source)
                element.clear()
            elif tag in ("UsagePoint", "MeterReading", "ReadingType", "IntervalBlock"):
                entry.kind = tag
                entry.facts = {_tag(child): (child.text or "").strip() for child in element}
            elif tag == "entry":
                for child in element:
                    if _tag(child) == "title":
                        entry.title = (child.text or "").strip()
                    elif _tag(child) == "link":
                        address = child.get("href", "").rstrip("/")
                        entry.links.setdefault(child.get("rel", ""), []).append(address)
                entries.append(entry)
                entry = _Entry()
                element.clear()
    except ParseError as error:
        raise source.log.refusal(
            f"it is not well-formed XML ({error}): download it again"
        ) from None
    except DefusedXmlException:
        raise source.log.refusal(
            "it declares XML entities, which Green Button has none of"
        ) from None
    return entries


def _add_reading(entry: _Entry, leaves: dict[str, str], count: int, source: Source) -> None:
    found = []
    for name in ("start", "duration", "value"):
        number = read_number(leaves.get(name, ""), ".")
        if number is None and (name != "duration" or name in leaves):
            message = f"{quoted(leaves[name])} is not a number" if name in leaves else "is missing"
            source.log.add(Problem(message, count, name, part=_PART))
            return
        found.append(np.nan if number is None else number)
    entry.readings.append((found[0], found[1], found[2], count))
