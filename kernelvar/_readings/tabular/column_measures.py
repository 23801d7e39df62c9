"""What a table's columns of numbers measure, by their headers."""

from dataclasses import replace

from kernelvar._readings.containers.delimited import Row
from kernelvar._readings.errors import Problem, option
from kernelvar._readings.source import Source
from kernelvar._readings.tabular import headers
from kernelvar._readings.tabular.advice import is_like_power, mapping_advice
from kernelvar._readings.tabular.layout import Layout
from kernelvar._readings.tabular.mapping import values_measure
from kernelvar._readings.values.measures import Measure, VoltageMeasure
from shared._wording import listed


def assign_measures(layout: Layout, free: list[int], above: Row | None, source: Source) -> None:
    explicit = {(measure.quantity, measure.field) for measure in layout.measures.values()}
    named = [column for column in free if layout.header.cell(column)]
    found = _header_measures(layout, named, above, source)
    if "value" in layout.roles:
        if layout.export.columns:
            raise source.log.refusal(f"to map its columns freely, give {option('format', 'table')}")
        column = layout.roles["value"]
        if "quantity" not in layout.roles:
            _ask(layout, column, "has no column of quantities beside it", source)
        layout.measures[column] = Measure("", headers.header_unit(layout.name(column)))
    seen: dict[tuple[str, str, str | None], int] = {}
    for column in named:
        measure, name = found.get(column), layout.name(column)
        if isinstance(measure, VoltageMeasure):
            layout.voltages[column] = measure
            continue
        stated = headers.header_unit(layout.unit_cell(column))
        if measure and measure.unit and stated not in ("", measure.unit):
            _ask(layout, column, f"has the unit {layout.unit_cell(column)} below it", source)
            continue
        measure = measure and replace(measure, unit=measure.unit or stated)
        if measure is None or (measure.quantity, measure.field) in explicit:
            if not (explicit or layout.voltages) and (stated or headers.header_unit(name)):
                _ask(layout, column, "is not a known quantity", source)
            layout.unknown.append(name)
        elif not measure.unit and not ("unit" in layout.roles and len(found) == 1):
            _ask(layout, column, "has no unit", source)
        elif seen.setdefault((measure.quantity, measure.field, measure.meter), column) != column:
            first = seen[measure.quantity, measure.field, measure.meter]
            remedy = option("column", f"column {column + 1}=ignore")
            message = f"gives the same as column {first + 1}: leave one out, as in {remedy}"
            source.log.add(Problem(message, layout.header.number, name))
        else:
            layout.measures[column] = measure
            if measure.quantity == "load" and "load" not in name.lower() and measure.meter is None:
                source.notes.append(
                    f"{name} was read as the site's whole load. If it is what a net meter drew "
                    "from the grid, map it to import."
                )
    source.log.raise_if_any()


def account_for_unread(layout: Layout, source: Source) -> None:
    """Voltages alone will do, unless that would pass over what looks like power."""
    powers = [name for name in layout.unknown if is_like_power(name)]
    if layout.measures or (layout.voltages and not (layout.by_header and powers)):
        if layout.unknown:
            source.notes.append(f"Columns that were not read: {listed(layout.unknown)}.")
        return
    raise source.log.refusal(
        "no column is known to hold load_kw, pv_kw, net_kw or flow_kw. For each that does, "
        f"{mapping_advice((powers or ['HEADER'])[0])}. If there is a column for each site, "
        f"say what they all hold with {option('values', 'QUANTITY:UNIT')}",
        layout.header.number,
    )


def _header_measures(
    layout: Layout, columns: list[int], above: Row | None, source: Source
) -> dict[int, Measure]:
    cells = {column: layout.header.cell(column) for column in columns}
    is_long = bool(layout.roles.keys() & {"site", "line", "bus"})
    if (wide := values_measure(source)) is not None:
        if is_long:
            message = f"{option('values', '...')} is for tables with a column for each site"
            remedy = mapping_advice(next(filter(is_like_power, cells.values()), "HEADER"))
            raise source.log.refusal(f"{message}. For a column, {remedy}", layout.header.number)
        return {column: replace(wide, meter=cell) for column, cell in cells.items()}
    found = {c: measure for c, cell in cells.items() if (measure := headers.header_measure(cell))}
    if is_long or source.options.site:
        return found
    if not found and not layout.measures:
        named = {c: headers.named_measure(cell, source.knows) for c, cell in cells.items()}
        return {column: measure for column, measure in named.items() if measure}
    if above is not None and len(set(found.values())) < len(found):
        # Sites stand in the row above, each over the first of its columns.
        for column, measure in found.items():
            meter = next((cell for cell in above.cells[column::-1] if cell), None)
            found[column] = replace(measure, meter=meter)
    return found


def _ask(layout: Layout, column: int, fault: str, source: Source) -> None:
    name = layout.name(column)
    advice = mapping_advice(name, headers.header_unit(layout.unit_cell(column)))
    source.log.add(Problem(f"{fault}: {advice}", layout.header.number, name))
