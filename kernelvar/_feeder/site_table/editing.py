"""Applying a site table to a feeder, row by row."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from kernelvar._errors import FeederError
from kernelvar._feeder.feeder import Feeder
from kernelvar._feeder.feeder_file import amend_feeder
from kernelvar._feeder.site import Inverter, Site
from kernelvar._feeder.site_groups import separated
from kernelvar._feeder.site_table.rows import (
    BEHAVIOUR_COLUMNS,
    COLUMNS,
    LOAD_COLUMNS,
    RATING_COLUMNS,
    cell_value,
    folded,
    read_table,
)
from kernelvar._feeder.site_table.shared_meters import join_sites
from kernelvar._feeder.topology import network_of
from shared._wording import some


def apply_site_table(feeder: Feeder, path: Path) -> tuple[Feeder, list[str]]:
    """The feeder with each row applied to its site, and notes. Raises with every faulty row."""
    header, rows, decimal_mark = read_table(path)
    named = [{c: cell for c, cell in zip(header, row, strict=False) if cell} for _, row in rows]
    editor = _SiteEditor(feeder, named, decimal_mark)
    problems = [] if rows else ["it has no rows below its header"]
    for (line, cells), row in zip(rows, named, strict=True):
        try:
            if any(cells[len(header) :]):
                raise ValueError("it has more cells than the header")
            editor.apply(row)
        except ValidationError as error:
            for fault in error.errors():
                what = [*map(str, fault["loc"][-1:]), fault["msg"].removeprefix("Value error, ")]
                problems.append(": ".join([f"line {line}", *what]))
        except ValueError as error:
            problems.append(f"line {line}: {error}")
    inverters_at = {site.id: site.connection for site in feeder.sites if site.inverter}
    sites, notes, faults = join_sites(editor.sites, editor.families, editor.buses, inverters_at)
    if problems or faults:
        raise FeederError(f"{path} is not valid", problems + faults)
    notes += [f"{what}: {some(dict.fromkeys(names))}" for what, names in editor.notes.items()]
    if unused := [name for name in header if name and name not in COLUMNS]:
        notes.append(f"these columns are not used: {', '.join(unused)}")
    amended = amend_feeder(feeder, f"the feeder with {path}", sites=sites)
    return amended, [f"{path.name}: {note}" for note in notes]


class _SiteEditor:
    """A site whose loads the table names is edited load by load, as one of `families`."""

    def __init__(self, feeder: Feeder, rows: Sequence[dict[str, str]], decimal_mark: str) -> None:
        ids = [part.id for site in feeder.sites for part in site.parts]
        self._ids = {folded(name): name for name in ids} | {name: name for name in ids}
        named = {self._id(row.get("site", "")) for row in rows}
        rated = {self._id(row.get("site", "")) for row in rows if "kva" in row}
        self.sites: dict[str, Site] = {}
        self.families: list[list[str]] = []
        self._hosts: dict[str, str] = {}
        for site in feeder.sites:
            members = [site]
            if any(load.id in named for load in site.loads if load.id != site.id):
                members = separated(site)
                self.families.append([member.id for member in members])
                hosts = (each.id for each in members if each.inverter or each.id in rated)
                self._hosts |= dict.fromkeys(self.families[-1], next(hosts, site.id))
            self.sites |= {member.id: member for member in members}
        buses = network_of(feeder).buses
        self.buses = {folded(bus.id): bus for bus in buses} | {bus.id: bus for bus in buses}
        self.notes: dict[str, list[str]] = {}
        self._decimal_mark = decimal_mark
        self._given: dict[str, dict[str, Any]] = {}

    def apply(self, row: dict[str, str]) -> None:
        site = self._site(row)
        changes = self._values(site, row, LOAD_COLUMNS)
        if "meter_id" in row:
            changes["meter_ids"] = tuple(dict.fromkeys([*site.meter_ids, row["meter_id"]]))
        self.sites[site.id] = site = Site(**dict(site) | changes)
        if "nominal_load_kw" in row and any(load.id == site.id for load in site.loads):
            self._note("nominal_load_kw is taken as that of all the loads together at", site)
        if "kva" not in row and site.inverter is None:  # then the row speaks of its home's
            site = self.sites[self._hosts.get(site.id, site.id)]
        if self._values(site, row, (*RATING_COLUMNS, *BEHAVIOUR_COLUMNS)):
            inverter = _inverter(site.inverter, self._given[site.id])
            self.sites[site.id] = site.model_copy(update={"inverter": inverter})
            idle = inverter and not (inverter.agent or inverter.curve or inverter.power_factor)
            if idle and "power_factor" in row:
                self._note(
                    "power_factor is the load's, not the inverter_power_factor, "
                    "so the inverter gives no vars at",
                    site,
                )

    def _note(self, what: str, site: Site) -> None:
        self.notes.setdefault(what, []).append(site.id)

    def _id(self, name: str) -> str:
        plain = folded(name)
        spellings = (name, plain, plain.removeprefix("load."), plain.removeprefix("pvsystem."))
        return next((self._ids[each] for each in spellings if each in self._ids), name)

    def _site(self, row: dict[str, str]) -> Site:
        if not (name := row.get("site")):
            raise ValueError("the site is missing")
        site = self.sites.get(self._id(name))
        if "bus" not in row:
            if site is None:
                raise ValueError(f"unknown site {name!r}; give a bus to add it as a new one")
            return site
        bus_name, phases = row["bus"], ""
        if folded(bus_name) not in self.buses:
            bus_name, _, phases = bus_name.partition(".")
        bus = self.buses.get(bus_name) or self.buses.get(folded(bus_name))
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

    def _values(self, site: Site, row: dict[str, str], columns: Sequence[str]) -> dict[str, Any]:
        values = {c: cell_value(c, row[c], self._decimal_mark) for c in columns if c in row}
        given = self._given.setdefault(site.id, {})
        for column, value in values.items():
            if given.setdefault(column, value) != value:
                raise ValueError(f"an earlier row gives site {site.id!r} another {column}")
        return values


def _inverter(before: Inverter | None, given: dict[str, Any]) -> Inverter | None:
    """From all that the table has said of it. A behaviour replaces the earlier one whole."""
    fields = {column: given[column] for column in RATING_COLUMNS if column in given}
    agent, curve, factor, excitation = map(given.get, BEHAVIOUR_COLUMNS)
    if given.get("kva") == 0 or not (before or fields or curve or factor or excitation):
        return None
    if before is None and "kva" not in fields:
        raise ValueError("the site has no inverter: give its kva")
    if factor is not None and not 0 < factor <= 1:
        raise ValueError(
            "inverter_power_factor must be above 0 and at most 1; "
            "its direction is the excitation, absorb or inject"
        )
    if excitation and factor is None:
        raise ValueError("an excitation needs an inverter_power_factor; power_factor is the load's")
    if agent or curve or factor:
        fields |= {"curve": curve, "power_factor": factor, "excitation": excitation}
    if agent is not None or curve or factor:
        fields |= {"agent": True} if agent else {"agent": False, "inputs": None}
    return Inverter(**dict(before or {}) | fields)
