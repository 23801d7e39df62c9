"""A table's layout, from the options, its named format and its headers."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from kernelvar._readings.containers.delimited import Row, Sheet
from kernelvar._readings.errors import Problem, option, quoted
from kernelvar._readings.source import Source
from kernelvar._readings.tabular import headers
from kernelvar._readings.tabular.column_measures import assign_measures
from kernelvar._readings.tabular.header_row import best_header, header_score, is_time
from kernelvar._readings.tabular.known_exports import recognise_export
from kernelvar._readings.tabular.layout import Layout
from kernelvar._readings.tabular.mapping import column_mapping
from kernelvar._readings.tabular.voltage_headers import voltage_unit
from kernelvar._readings.values.dates import read_period, read_time
from kernelvar._readings.values.measures import Measure, VoltageMeasure
from kernelvar._readings.values.numbers import is_number
from shared._wording import listed


def find_layout(sheet: Sheet, source: Source) -> Layout:
    head = sheet.head
    export, index = recognise_export(head, source)
    if index is None:
        index = best_header(head, named := column_mapping(source))
        is_named = any(headers.folded(cell) in named for cell in head[index].cells)
        if not is_named and not any(header_score(head, index)[:3]):
            raise source.log.refusal(
                "no header was found above rows of times and numbers. The first row of a plain "
                "file is time,site,load_kw,load_kvar,pv_kw",
                head[0].number,
            )
    below = head[index + 1 :]
    skipped = export.rows_above_units
    units = below[skipped] if len(below) > skipped and _is_units(below[skipped]) else None
    layout = Layout(head[index], units, export, head[index - 1] if index else None)
    layout.spare = _assign_given(layout, source)
    free = [] if export.columns else list(layout.spare)
    data = [row for row in below if row.number > layout.last_line]
    _assign_roles(layout, free, data, source)
    if source.options.values:
        _drop_remarks(layout, free, data, source)
    assign_measures(layout, free, layout.above, source)
    return layout


def _is_units(row: Row) -> bool:
    if any(read_time(cell) or is_number(cell) for cell in row.cells):
        return False
    judges = (headers.header_unit, voltage_unit, headers.stated_order)
    return any(judge(cell) for cell in row.cells for judge in judges)


def _assign_given(layout: Layout, source: Source) -> list[int]:
    """Apply the options' mapping and the named format's. Returns the columns that are left."""
    names = [headers.folded(cell) for cell in layout.header.cells]
    given: dict[int, str | Measure] = {}
    unknown = {}
    for header, meaning in column_mapping(source).items():
        columns = [i for i, name in enumerate(names) if header in (name, f"column {i + 1}")]
        given.update(dict.fromkeys(columns, meaning))
        if not columns:
            unknown[header] = meaning
    has_labels = "quantity" in (*given.values(), *map(headers.header_role, layout.header.cells))
    for header, meaning in unknown.items():
        if has_labels and (isinstance(meaning, Measure) or meaning == "ignore"):
            layout.labels[header] = meaning if isinstance(meaning, Measure) else None
        else:
            message = f"there is no column {quoted(header)}, only {listed(layout.header.cells, 12)}"
            source.log.add(Problem(message, layout.header.number))
    source.log.raise_if_any()

    mapped = Counter((m.quantity, m.field) for m in given.values() if isinstance(m, Measure))
    for column, meaning in given.items():
        if isinstance(meaning, Measure) and mapped[meaning.quantity, meaning.field] > 1:
            given[column] = replace(meaning, part=f"column {column + 1}")
    for column, meaning in layout.export.columns.items():
        if not isinstance(meaning, Measure) or (meaning.quantity, meaning.field) not in mapped:
            given.setdefault(column, meaning)
    for column, meaning in given.items():
        if isinstance(meaning, VoltageMeasure):
            layout.voltages[column] = meaning
        elif isinstance(meaning, Measure):
            layout.measures[column] = meaning
        elif meaning != "ignore":
            layout.roles.setdefault(meaning, column)
    return [column for column in range(layout.header.width) if column not in given]


def _assign_roles(layout: Layout, free: list[int], data: Sequence[Row], source: Source) -> None:
    header, roles = layout.header, layout.roles
    claims: dict[str, list[int]] = {}
    for column in free:
        role = headers.header_role(header.cell(column))
        if role and role not in roles:
            claims.setdefault(role, []).append(column)
    if "quantity" not in (*claims, *roles):
        claims.pop("value", None)
    if "value" not in (*claims, *roles) and "quantity" not in roles:
        claims.pop("quantity", None)
    for role, columns in claims.items():
        plain = [c for c in columns if headers.folded(header.cell(c)) == role]
        zoned = [c for c in columns if headers.stated_zone(header.cell(c))]
        chosen = zoned[:1] or plain or columns
        if len(chosen) > 1:
            remedy = option("column", f"{layout.name(chosen[0])}={role}")
            names = listed(map(layout.name, chosen))
            message = f"each of {names} may be the {role}: choose, as in {remedy}"
            raise source.log.refusal(message, header.number)
        roles[role] = chosen[0]
        free.remove(chosen[0])
    if not roles.keys() & headers.TIME_ROLES:
        timed = [c for c in free if data and all(is_time(row.cell(c)) for row in data[:3])]
        if len(timed) != 1:
            remedy = option("column", f"{layout.name(timed[0]) if timed else 'HEADER'}=time")
            message = f"no column is known to hold the time: name it, as in {remedy}"
            raise source.log.refusal(message, header.number, "time")
        roles["time"] = timed[0]
        free.remove(timed[0])
    elif "date" in roles and not roles.keys() & {"time", "end"} and data:
        timed = [c for c in free if all(_is_clock_period(row.cell(c)) for row in data[:2])]
        if len(timed) == 1:
            roles["time"] = free.pop(free.index(timed[0]))


def _is_clock_period(cell: str) -> bool:
    return ":" in cell and read_period(f"2000-01-01 {cell}") is not None


def _drop_remarks(layout: Layout, free: list[int], data: Sequence[Row], source: Source) -> None:
    """In a table with a column for each site, a column of words is no site's."""
    missing = {"", *source.options.missing}
    for column in list(free):
        cells = {row.cell(column) for row in data} - missing
        if cells and not any(map(is_number, cells)) and not source.knows(layout.name(column)):
            free.remove(column)
            layout.unknown.append(layout.name(column))
