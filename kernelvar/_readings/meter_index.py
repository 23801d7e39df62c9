"""The site, line or bus that each name in a file stands for."""

import re
import unicodedata
from difflib import get_close_matches

import numpy as np

from kernelvar._feeder import Feeder
from kernelvar._grid import line_ids
from kernelvar._readings.errors import ProblemLog, quoted
from kernelvar._readings.raw_rows import RawRows

_SUGGESTIONS = 5
_UNKNOWN_LISTED = 1000
_SPREADSHEET_ID = re.compile(r"""(\d+)\.0|['`\u2019](\d\w*)'?|="(.+)"|=(\d+)""")


def _tidy(name: str) -> str:
    """One spelling of accents, without what a spreadsheet adds to digits or needs to keep them."""
    name = unicodedata.normalize("NFC", name)
    match = _SPREADSHEET_ID.fullmatch(name)
    return match[match.lastindex or 0] if match else name


def _folded(name: str) -> str:
    name = _tidy(unicodedata.normalize("NFKC", name).strip()).casefold()
    return name.lstrip("0") or "0" if name.isdigit() else name


class MeterIndex:
    """Finds the site, line or bus that a name stands for. Without a feeder, each is its own."""

    def __init__(self, feeder: Feeder | None, key: str) -> None:
        self._key = key
        self._open = feeder is None
        self.ids: tuple[str, ...] = ()
        self.inverters = frozenset(feeder.inverters if feeder else ())
        self._exact: dict[str, str] = {}
        self.loads: dict[str, set[str]] = {}  # of the sites that cover several
        if feeder is not None and key == "site":
            self.ids = tuple(site.id for site in feeder.sites)
            self._exact = {meter: site.id for site in feeder.sites for meter in site.meter_ids}
            self.loads = {s.id: {load.id for load in s.loads} for s in feeder.sites if s.loads}
            self._exact |= {load: site for site, loads in self.loads.items() for load in loads}
        elif feeder is not None:
            self.ids = line_ids(feeder) if key == "line" else feeder.voltage_meters
        self._exact.update(zip(self.ids, self.ids, strict=True))
        self._folded: dict[str, str | None] | None = None

    def spelling(self, name: str) -> str | None:
        """The id or meter id as the feeder spells it. Case counts only where it tells two apart."""
        if name in self._exact:
            return name
        if self._open:
            return _tidy(name) or None
        if self._folded is None:
            self._folded = {}
            for known in self._exact:
                folded = _folded(known)
                self._folded[folded] = None if folded in self._folded else known
        return self._folded.get(_folded(name))

    def owner(self, spelling: str) -> str:
        return self._exact.get(spelling, spelling)

    def unknown(
        self,
        raw: RawRows,
        log: ProblemLog,
        skip_hint: str = "",
        reported: set[tuple[str, ...]] | None = None,
    ) -> None:
        """Log each name that stands for nothing at its first row, unless `reported` has it."""
        reported = set() if reported is None else reported
        rows = raw.rows
        codes = [code for code, name in enumerate(rows.names) if self.spelling(name) is None]
        if not codes:
            return
        where = np.flatnonzero(np.isin(rows.code, codes))
        _, firsts, counts = np.unique(rows.code[where], return_index=True, return_counts=True)
        for at in np.argsort(firsts)[:_UNKNOWN_LISTED]:
            index = int(where[firsts[at]])
            name = rows.names[rows.code[index]]
            if (self._key, name) in reported:
                continue
            reported.add((self._key, name))
            suggest = len(reported) <= _SUGGESTIONS
            message = self._complaint(name, suggest=suggest) + (name and skip_hint)
            if counts[at] > 1:
                message += f" ({counts[at]:,} rows)"
            log.add(raw.problem(index, self._key, message))

    def _complaint(self, name: str, *, suggest: bool) -> str:
        if not name:
            return f"is missing: give the {self._key}'s id as text"
        close = get_close_matches(name[:100], self._exact, n=1, cutoff=0.75) if suggest else []
        hint = f" (did you mean {quoted(close[0])}?)" if close else ""
        if self._key == "line":
            return f"the feeder has no line {quoted(name)}{hint}: use the id of one of its lines"
        if self._key == "bus":
            return f"{quoted(name)} is not one of the feeder's voltage_meters{hint}: add it there"
        return (
            f"the feeder has no site or meter {quoted(name)}{hint}: "
            "correct it, or add it to a site's meter_ids"
        )
