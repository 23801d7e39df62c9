"""What a column's header says of it."""

import re
import unicodedata
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache

from kernelvar._readings.values.dates import OFFSET
from kernelvar._readings.values.measures import UNITS, Measure

TIME_ROLES = ("time", "date", "end", "end-date")
ROLES = (*TIME_ROLES, "site", "line", "bus", "quantity", "value", "unit", "ignore")
INTERVAL_ROLES = {"interval_s": 1, "interval_min": 60}


def _set(words: str) -> frozenset[str]:
    return frozenset(words.split())


_QUANTITY_WORDS = {
    "load": _set("load consumption usage demand"),
    "pv": _set("pv solar generation production q"),
    "net": _set("net"),
    "import": _set("import imported"),
    "export": _set("export exported"),
    "flow": _set("flow"),
}
_COUNTER_WORDS = _set("counter cumulative lifetime")
_MEASURE_FILLERS = _set("active real reactive power energy mean avg average total in grid")
_MEASURE_WORDS = _MEASURE_FILLERS.union(_COUNTER_WORDS, UNITS, *_QUANTITY_WORDS.values())
_CLOCK_WORDS = _set("time timestamp datetime ts start starting beginning from zeit uhrzeit")
_DATE_WORDS = _set("date datum day")
_END_WORDS = _set("end ending to")
_TIME_FILLERS = _set(
    "utc gmt local interval period reading read of at and iso unix epoch stamp s ms "
    "dd mm yy yyyy hh ss"
)
_PHRASES = {
    "site": _set("site siteid sitename meter meterid meternumber nmi mpan dataid"),
    "line": _set("line lineid"),
    "origin": _set("origin"),
    "quantity": _set("quantity channel register variable measurement"),
    "value": _set("value"),
    "unit": _set("unit units uom"),
    "interval_s": _set("intervals intervalseconds durations durationseconds"),
    "interval_min": _set("intervalmin intervalminutes durationmin durationminutes"),
}
_WORD = re.compile(r"[^\W_]+")
_CAMEL = re.compile(r"(?<=[a-z]{2})(?=[A-Z])|(?<=PV)(?=[kK][wW])")
_ZONE = re.compile(rf"(?<![a-z])(?:utc|gmt)(?![a-z]) ?(?:{OFFSET})?", re.IGNORECASE)
_ORDER = re.compile(r"(dd?|mm?|yy(?:yy)?)[-/.](dd?|mm?)[-/.](dd?|yy(?:yy)?)")
_LONGEST = 200


def folded(header: str) -> str:
    """A header without the case and spacing that people vary."""
    return " ".join(unicodedata.normalize("NFKC", header).casefold().replace("_", " ").split())


def words(header: str) -> list[str]:
    found: list[str] = []
    for word in _WORD.findall(unicodedata.normalize("NFKC", header[:_LONGEST])):
        whole = word.casefold() in UNITS
        found += [word.casefold()] if whole else _CAMEL.sub(" ", word).casefold().split()
    return found


@lru_cache(maxsize=4096)
def header_role(header: str) -> str | None:
    said = words(header)
    for role, phrases in _PHRASES.items():
        if "".join(said) in phrases:
            return role
    own = {word for word in said if not word.isdigit()} - _TIME_FILLERS
    if not own or not own <= _CLOCK_WORDS | _DATE_WORDS | _END_WORDS:
        return None
    is_date = own & _DATE_WORDS and not own & {"time", "zeit", "uhrzeit"}
    if own & _END_WORDS:
        return "end-date" if is_date else "end"
    return "date" if is_date else "time"


def header_unit(header: str) -> str:
    """The one unit of power or energy that `header` names, or ""."""
    units = {word for word in words(header) if word in UNITS}
    return units.pop() if len(units) == 1 and "/" not in header else ""


def header_measure(header: str) -> Measure | None:
    """Of a header such as `Load (kW)`, in which every word is understood."""
    said = set(words(header))
    quantities = [name for name, known in _QUANTITY_WORDS.items() if said & known]
    if len(quantities) != 1 or not said <= _MEASURE_WORDS:
        return None
    measure = Measure(
        quantities[0], header_unit(header), "counter" if said & _COUNTER_WORDS else None
    )
    if "grid" in said and measure.quantity in ("load", "pv"):
        return None  # what is drawn from the grid, or fed into it, is neither
    if "q" in said and words(header) != ["q", "kvar"]:
        return None
    if measure.unit and "reactive" in said and "var" not in measure.unit:
        return None
    return None if measure.field == "flow_kvar" else measure


def named_measure(header: str, knows: Callable[[str, str], bool]) -> Measure | None:
    """Of a header that also names its site or line, such as `s632 load kW` or `pv_kw.s632`."""
    spans = list(_WORD.finditer(header[:_LONGEST]))
    understood = [span[0].casefold() in _MEASURE_WORDS for span in spans]
    if all(understood):
        return None
    first = understood.index(False)
    last = len(spans) - 1 - understood[::-1].index(False)
    found = []
    # A name may itself begin or end with such a word, as load_12 does.
    for left in range(first, max(first - 3, -1), -1):
        for right in range(last, min(last + 3, len(spans))):
            start, end = spans[left].start(), spans[right].end()
            if measure := header_measure(f"{header[:start]} {header[end:]}"):
                found.append(replace(measure, meter=header[start:end]))
    known = (measure for measure in found if knows(str(measure.meter), measure.key))
    return next(known, found[0] if found else None)


def stated_zone(header: str) -> str | None:
    match = _ZONE.search(header)
    return match[0] if match else None


def stated_order(header: str) -> str | None:
    """Of a header such as `Date (DD/MM/YYYY)`."""
    match = _ORDER.search(header.lower())
    order = "".join(part[0] for part in match.groups()) if match else None
    return order if order in ("dmy", "mdy", "ymd") else None
