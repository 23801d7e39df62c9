"""The table that attaches inverters and meter ids to a feeder's sites."""

import csv
import io
import re
import unicodedata
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from kernelvar._errors import FeederError
from kernelvar._grid.documents import decode_text
from kernelvar._grid.feeder import Feeder, Inverter, Site
from kernelvar._grid.feeder_file import amend_feeder, read_bytes
from kernelvar._grid.topology import network_of

_INVERTER_COLUMNS = ("kva", "max_inject_kvar", "max_absorb_kvar", "min_active_kw")
_SITE_COLUMNS = ("nominal_load_kw", "power_factor")
_COLUMNS = ("site", "meter_id", "bus", "connection", *_INVERTER_COLUMNS, *_SITE_COLUMNS)
_ALIASES = {
    "id": "site",
    "site_id": "site",
    "load": "site",
    "meter": "meter_id",
    "meter_ids": "meter_id",
    "inverter_kva": "kva",
}
_HEADER_WITHIN = 20
_AMBIGUOUS = re.compile(r"[1-9]\d{0,2}([.,])\d{3}")
_GROUPED = re.compile(r"[1-9]\d{0,2}([., '])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+)?")


def apply_site_table(feeder: Feeder, path: Path) -> tuple[Feeder, list[str]]:
    """The feeder with each row applied to its site, and notes. Raises with every faulty row."""
    line, header, rows, delimiter = _read_table(path)
    editor = _SiteEditor(feeder, decimal_comma=delimiter == ";")
    problems = [] if any(map(any, rows)) else ["it has no rows below its header"]
    for number, cells in enumerate(rows, line + 1):
        row = {name: cell for name, cell in zip(header, cells, strict=False) if cell}
        try:
            if any(cells[len(header) :]):
                raise ValueError("it has more cells than the header")
            if any(cells):
                editor.apply(row)
        except ValidationError as error:
            problems += [f"line {number}: {e['loc'][-1]}: {e['msg']}" for e in error.errors()]
        except ValueError as error:
            problems.append(f"line {number}: {error}")
    if problems:
        raise FeederError(f"{path} is not valid", problems)
    unused = [name for name in header if name and name not in _COLUMNS]
    notes = [f"{path.name}: these columns are not used: {', '.join(unused)}"] if unused else []
    return amend_feeder(feeder, f"the feeder with {path}", sites=[*editor.sites.values()]), notes


def _column(cell: str) -> str:
    name = re.sub(r"[\s-]+", "_", cell.strip().lower())
    return _ALIASES.get(name, name)


def _read_table(path: Path) -> tuple[int, list[str], list[list[str]], str]:
    """The header's line number, the header, the rows below it and the delimiter."""
    data = read_bytes(path)
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise FeederError(f"{path} is a workbook; save the table as CSV")
    text = decode_text(data, str(path))
    for delimiter in ",;\t|":
        lines = io.StringIO(text, newline=None)
        try:
            reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
            rows = [[cell.strip() for cell in row] for row in reader]
        except csv.Error:
            continue
        for line, cells in enumerate(rows[:_HEADER_WITHIN], 1):
            header = [_column(cell) for cell in cells]
            known = [name for name in header if name in _COLUMNS]
            if "site" in known and len(known) > 1:
                if len(set(known)) < len(known):
                    raise FeederError(f"{path}, line {line}: a column appears twice")
                return line, header, rows[line:], delimiter
    raise FeederError(
        f"{path} needs a header with `site` and at least one of {', '.join(_COLUMNS[1:])}"
    )


class _SiteEditor:
    def __init__(self, feeder: Feeder, *, decimal_comma: bool) -> None:
        self.sites = {site.id: site for site in feeder.sites}
        self._folded = {site.id.casefold(): site.id for site in feeder.sites}
        buses = network_of(feeder).buses
        self._buses = {bus.id.casefold(): bus for bus in buses} | {bus.id: bus for bus in buses}
        self._decimal_comma = decimal_comma
        self._given: dict[tuple[str, str], str] = {}

    def apply(self, row: dict[str, str]) -> None:
        site = self._site(row)
        changes: dict[str, Any] = self._numbers(site, row, _SITE_COLUMNS)
        if ratings := self._numbers(site, row, _INVERTER_COLUMNS):
            before = dict(site.inverter or {})
            changes["inverter"] = None if ratings.get("kva") == 0 else Inverter(**before | ratings)
        if "meter_id" in row:
            changes["meter_ids"] = tuple(dict.fromkeys([*site.meter_ids, row["meter_id"]]))
        self.sites[site.id] = Site(**dict(site) | changes)

    def _site(self, row: dict[str, str]) -> Site:
        if not (name := row.get("site")):
            raise ValueError("the site is missing")
        folded = name.casefold()
        known = (name, self._folded.get(folded), self._folded.get(folded.removeprefix("load.")))
        site = next((self.sites[key] for key in known if key and key in self.sites), None)
        if "bus" not in row:
            if site is None:
                raise ValueError(f"unknown site {name!r}; give a bus to add it as a new one")
            return site
        bus_name, phases = row["bus"], ""
        if bus_name.casefold() not in self._buses:
            bus_name, _, phases = bus_name.partition(".")
        bus = self._buses.get(bus_name) or self._buses.get(bus_name.casefold())
        if bus is None:
            raise ValueError(f"unknown bus {row['bus']!r}")
        if site is not None:
            if site.bus != bus.id:
                raise ValueError(f"site {site.id!r} is at bus {site.bus!r}, not {bus.id!r}")
            return site
        kind = row.get("connection", "wye").lower()
        connection = {
            "kind": kind,
            "phases": phases.split(".") if phases else bus.phases,
            "neutral": bus.neutral if kind == "wye" else 0,
        }
        new = {"id": name, "bus": bus.id, "connection": connection, "nominal_load_kw": 0}
        return Site.model_validate(new)

    def _numbers(self, site: Site, row: dict[str, str], columns: tuple[str, ...]) -> dict[str, Any]:
        numbers = {}
        for column in (column for column in columns if column in row):
            cell = row[column]
            numbers[column] = _number(column, cell, "," if self._decimal_comma else ".")
            if self._given.setdefault((site.id, column), cell) != cell:
                raise ValueError(f"an earlier row gives site {site.id!r} another {column}")
        return numbers


def _number(column: str, cell: str, decimal_mark: str) -> float:
    text = unicodedata.normalize("NFKC", cell).replace("\N{MINUS SIGN}", "-")
    if either := _AMBIGUOUS.fullmatch(text):
        if either[1] != decimal_mark:
            mark = "comma" if either[1] == "," else "point"
            raise ValueError(f"{column} {cell!r} could be read two ways; leave out the {mark}")
    elif grouped := _GROUPED.fullmatch(text):
        text = text.replace(grouped[1], "")
    try:
        return float(text.replace(",", "."))
    except ValueError:
        raise ValueError(f"{column} {cell!r} is not a number") from None
