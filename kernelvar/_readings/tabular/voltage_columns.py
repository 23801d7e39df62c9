"""A table's voltages. They are found last, so that they change nothing about its powers."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from kernelvar._readings.source import Source
from kernelvar._readings.tabular.body import Body
from kernelvar._readings.tabular.headers import folded, words
from kernelvar._readings.tabular.layout import Layout
from kernelvar._readings.tabular.voltage_headers import (
    Column,
    chosen_columns,
    header_voltage,
    named_voltage,
    voltage_unit,
)
from kernelvar._readings.values.measures import VoltageMeasure
from shared._wording import listed

_OWN_HEADERS = ("voltage pu", "voltage v")


def find_voltages(layout: Layout, source: Source) -> None:
    """Add the voltages and their bus from the columns left over, unless an option names some."""
    taken = {*layout.roles.values(), *layout.measures, *layout.voltages}
    cells = {column: layout.header.cell(column) for column in layout.spare if column not in taken}
    buses = [column for column, cell in cells.items() if words(cell) in (["bus"], ["bus", "id"])]
    if not layout.voltages:
        is_long = bool(buses or layout.roles.keys() & {"site", "line", "bus"})
        layout.voltages, layout.by_header = _by_header(cells, layout, is_long, source), True
    # Beside one meter's power, a bus only says where that meter is.
    of_one_site = "site" not in layout.roles and any(
        measure.key == "site" and measure.quantity for measure in layout.measures.values()
    )
    if buses and (layout.voltages or "quantity" in layout.roles) and not of_one_site:
        layout.roles.setdefault("bus", buses[0])
    used = {layout.name(column) for column in (*layout.voltages, *layout.roles.values())}
    layout.unknown = [name for name in layout.unknown if name not in used]


def _by_header(
    cells: Mapping[int, str], layout: Layout, is_long: bool, source: Source
) -> dict[int, VoltageMeasure]:
    meters = {measure.meter for measure in layout.measures.values()} - {None}
    phases = {measure.part for measure in layout.measures.values()}

    def knows(name: str) -> bool:
        return name in meters or source.knows(name) or source.knows(name, "bus")

    may_name = bool(meters) or not (layout.measures or is_long or source.options.site)
    found = {}
    for column, cell in cells.items():
        voltage = (named_voltage(cell, knows) if may_name else None) or header_voltage(cell)
        unit = voltage_unit(layout.unit_cell(column))
        if voltage is None or (layout.unit_cell(column) and not unit):
            continue
        if meters and voltage.meter is None:
            above = layout.above.cells[column::-1] if layout.above else []
            voltage = replace(voltage, meter=next(filter(None, above), ""))
            if voltage.meter not in meters:
                continue
        if not voltage.part and len(phases) == 1 and min(phases).startswith("phase "):
            # Each phase has its own file.
            voltage = replace(voltage, part=min(phases).removeprefix("phase "))
        found[column] = replace(voltage, unit=unit or voltage.unit)
    if any(voltage.part == "B" for voltage in found.values()):
        return found
    # Without a VB beside it, VA is apparent power.
    return {
        c: voltage for c, voltage in found.items() if not re.search(r"\bk?va\b", folded(cells[c]))
    }


def voltage_columns(
    columns: list[Column], body: Body, source: Source
) -> Iterator[tuple[str, Column]]:
    """The columns to use, each for "site" and "bus". A row that names a site is that site's."""
    if not columns:
        return
    by_meter: dict[str | None, list[Column]] = {}
    for column in columns:
        by_meter.setdefault(column[1].meter, []).append(column)
    meter = body.meters(("site", "bus"))
    chosen = [c for own in by_meter.values() for c in chosen_columns(own, meter, source.notes)]
    if others := [header for header, _, _ in chosen if not folded(header).endswith(_OWN_HEADERS)]:
        source.notes.append(f"The voltage was read from {listed(dict.fromkeys(others))}.")
    elif not chosen and any(not np.isnan(values).all() for _, _, values in columns):
        names = listed(header for header, _, _ in columns)
        source.notes.append(f"No mean voltage above zero was found in {names}.")
    of_bus = np.full(len(body.rows), "bus" in body.texts)
    if of_bus.any() and "site" in body.texts:
        sites, code = body.texts["site"]
        of_bus = np.array([not name for name in sites])[code]
    for header, voltage, values in chosen:
        yield "site", (header, voltage, np.where(of_bus, np.nan, values))
        yield "bus", (header, voltage, np.where(of_bus, values, np.nan))


def voltage_stamp(voltage: VoltageMeasure, layout: Layout) -> str | None:
    """A mean voltage beside energy is of that energy's interval. Else it is timed as a power is."""
    if voltage.statistic != "mean":
        return None
    by_interval = any(m.is_energy and m.kind != "counter" for m in layout.measures.values())
    return layout.export.mean_stamp or ("start" if by_interval else None)
