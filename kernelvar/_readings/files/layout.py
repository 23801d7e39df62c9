"""Where a table's header is, and what each column is for."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from kernelvar._readings.files import headers
from kernelvar._readings.files.delimited import Row, Sheet
from kernelvar._readings.files.exports import Export, recognise_export
from kernelvar._readings.files.gauges import voltage_unit
from kernelvar._readings.files.mapping import EXAMPLE, column_mapping, values_measure
from kernelvar._readings.files.measures import Gauge, Measure
from kernelvar._readings.files.numbers import is_number
from kernelvar._readings.files.source import Source
from kernelvar._readings.files.spellings import read_time
from kernelvar._readings.problems import Problem, listed, option, quoted

_CELLS_JUDGED = 40
_LIKE_POWER = re.compile(
    r"power|energ|leistung|usage|consum|yield|verbrauch|ertrag|bezug|^pac|^e ?total|\b[km]?wh?\b"
)


@dataclass(eq=False)
class Layout:
    header: Row
    units: Row | None  # a second row of headers
    export: Export
    above: Row | None  # which may name the sites
    spare: list[int] = field(default_factory=list)  # columns that no option or format speaks of
    roles: dict[str, int] = field(default_factory=dict)
    measures: dict[int, Measure] = field(default_factory=dict)  # of power and energy
    gauges: dict[int, Gauge] = field(default_factory=dict)
    by_header: bool = False  # no option names the gauges
    labels: dict[str, Measure | None] = field(default_factory=dict)  # for a quantity column
    unknown: list[str] = field(default_factory=list)

    @property
    def unasked(self) -> bool:
        """Whether the voltages merely came beside power."""
        return bool(self.by_header and self.gauges and self.measures)

    @property
    def last_line(self) -> int:
        return (self.units or self.header).number

    def name(self, column: int) -> str:
        return self.header.cell(column) or f"column {column + 1}"

    def unit_cell(self, column: int) -> str:
        return self.units.cell(column) if self.units else ""

    def time_caption(self) -> str:
        """All that the headers say about the times."""
        columns = [self.roles[role] for role in ("date", "time") if role in self.roles]
        return " ".join(f"{self.header.cell(c)} {self.unit_cell(c)}" for c in columns)


def header_score(head: Sequence[Row], index: int) -> tuple[bool, bool, int, int, int]:
    """How much a row looks like the header. Title rows and rows of data score less."""
    row = head[index]
    cells = [cell for cell in row.cells[:_CELLS_JUDGED] if cell]
    known = sum(bool(headers.header_role(c) or headers.header_measure(c)) for c in cells)
    timed = any(read_time(cell) and not cell.isdigit() for cell in cells)
    data = next((below for below in head[index + 1 : index + 4] if _holds_data(below)), None)
    plausible = row.width > 1 and not timed and (known > 0 or not _holds_data(row))
    above_data = data is not None and len(data.cells) >= row.width >= data.width - 1
    return plausible and known > 1, plausible and above_data, plausible * known, len(cells), -index


def _holds_data(row: Row) -> bool:
    cells = row.cells[:_CELLS_JUDGED]
    return row.width > 1 and any(map(read_time, cells)) and any(map(is_number, cells))


def best_header(head: Sequence[Row]) -> int:
    """An index into `head`, which must not be empty."""
    scores = []
    for index in range(len(head)):
        scores.append(header_score(head, index))
        if all(scores[-1][:2]):
            break
    return scores.index(max(scores))


def find_layout(sheet: Sheet, source: Source) -> Layout:
    head = sheet.head
    export, index = recognise_export(head, source)
    if index is None:
        index = best_header(head)
        if not any(header_score(head, index)[:3]):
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
    _assign_measures(layout, free, layout.above, source)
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
    strangers = {}
    for header, meaning in column_mapping(source).items():
        columns = [i for i, name in enumerate(names) if header in (name, f"column {i + 1}")]
        given.update(dict.fromkeys(columns, meaning))
        if not columns:
            strangers[header] = meaning
    has_labels = "quantity" in (*given.values(), *map(headers.header_role, layout.header.cells))
    for header, meaning in strangers.items():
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
        if (meaning.quantity, meaning.field) in mapped if isinstance(meaning, Measure) else False:
            continue
        given.setdefault(column, meaning)
    for column, meaning in given.items():
        if isinstance(meaning, Gauge):
            layout.gauges[column] = meaning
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
    if not roles.keys() & {"time", "date", "end", "end-date"}:
        timed = [c for c in free if data and all(_is_date(row.cell(c)) for row in data[:3])]
        if len(timed) != 1:
            remedy = option("column", f"{layout.name((timed or [0])[0])}=time")
            message = f"no column is known to hold the time: name it, as in {remedy}"
            raise source.log.refusal(message, header.number, "time")
        roles["time"] = timed[0]
        free.remove(timed[0])


def _drop_remarks(layout: Layout, free: list[int], data: Sequence[Row], source: Source) -> None:
    """In a table with a column for each site, a column of words is no site's."""
    missing = {"", *source.options.missing}
    for column in list(free):
        cells = {row.cell(column) for row in data} - missing
        if cells and not any(map(is_number, cells)) and not source.knows(layout.name(column)):
            free.remove(column)
            layout.unknown.append(layout.name(column))


def _is_date(cell: str) -> bool:
    return read_time(cell) is not None and not is_number(cell)


def _assign_measures(layout: Layout, free: list[int], above: Row | None, source: Source) -> None:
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
        if isinstance(measure, Gauge):
            layout.gauges[column] = measure
            continue
        stated = headers.header_unit(layout.unit_cell(column))
        if measure and measure.unit and stated not in ("", measure.unit):
            _ask(layout, column, f"has the unit {layout.unit_cell(column)} below it", source)
            continue
        measure = measure and replace(measure, unit=measure.unit or stated)
        if measure is None or (measure.quantity, measure.field) in explicit:
            if not (explicit or layout.gauges) and (stated or headers.header_unit(name)):
                _ask(layout, column, "is not a known quantity", source)
            layout.unknown.append(name)
        elif not measure.unit and not ("unit" in layout.roles and len(found) == 1):
            _ask(layout, column, "has no unit", source, measure.quantity)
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
    powers = [name for name in layout.unknown if _LIKE_POWER.search(headers.folded(name))]
    if layout.measures or (layout.gauges and not (layout.by_header and powers)):
        if layout.unknown:
            source.notes.append(f"Columns that were not read: {listed(layout.unknown)}.")
        return
    remedy = option("column", f"{(powers or ['HEADER'])[0]}=QUANTITY:UNIT")
    raise source.log.refusal(
        "no column is known to hold load_kw, pv_kw, net_kw or flow_kw. Say what one holds with "
        f"{remedy}, such as {EXAMPLE}, import:Wh or voltage:V; or, if there is a column for each "
        f"site, what they all hold, as in {option('values', EXAMPLE)}",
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
            remedy = option("column", f"{next(iter(cells.values()), 'Usage')}={EXAMPLE}")
            raise source.log.refusal(f"{message}: give {remedy}", layout.header.number)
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


def _ask(layout: Layout, column: int, fault: str, source: Source, quantity: str = "load") -> None:
    name = layout.name(column)
    unit = headers.header_unit(name).replace("w", "W") or "kW"
    message = (
        f"{fault}: say what it holds, as in {option('column', f'{name}={quantity}:{unit}')}, "
        f"or leave it out with {quoted(f'{name}=ignore')}"
    )
    source.log.add(Problem(message, layout.header.number, name))
