"""A table's values by quantity, whether each has its own column or its own rows."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from kernelvar._readings.errors import Problem, quoted
from kernelvar._readings.file_account import Reason
from kernelvar._readings.raw_rows import UNNAMED
from kernelvar._readings.source import Source
from kernelvar._readings.tabular import headers
from kernelvar._readings.tabular.advice import mapping_advice
from kernelvar._readings.tabular.body import Body
from kernelvar._readings.tabular.layout import Layout
from kernelvar._readings.tabular.voltage_headers import header_voltage, voltage_unit
from kernelvar._readings.values.measures import UNIT_NAMES, Measure, VoltageMeasure
from shared._types import Floats, Indices
from shared._wording import listed

_MOST_LABELS = 200


def meter_names(
    body: Body, measure: Measure, key: str, source: Source
) -> tuple[tuple[str, ...], Indices]:
    if measure.meter is None and key in body.texts:
        return body.texts[key]
    if measure.meter is None and key == "line":
        raise source.log.refusal("flows need a column that names their line: add it", field="line")
    return (measure.meter or UNNAMED,), np.zeros(len(body.rows), dtype=np.int32)


def quantities(body: Body, layout: Layout, source: Source) -> Iterator[tuple[str, Measure, Floats]]:
    """Header, measure and values of each column, or of each label in a column of quantities."""
    if layout.export.derive is not None:
        columns = [(measure, body.values[c]) for c, measure in layout.measures.items()]
        _, site = meter_names(body, Measure("load", "kw"), "site", source)
        for measure, values in layout.export.derive(columns, site):
            yield measure.field, measure, values
        return
    nothing = (("",), np.zeros(len(body.rows), dtype=np.int32))
    for column, measure in layout.measures.items():
        is_stacked = len(layout.measures) == 1 and body.texts.keys() & {"quantity", "unit"}
        if measure.quantity and measure.unit and not is_stacked:
            yield layout.name(column), measure, body.values[column]
            continue
        labels, label = body.texts.get("quantity", nothing)
        units, unit = body.texts.get("unit", nothing)
        group = np.where(
            np.isnan(body.values[column]), -1, label.astype(np.intp) * len(units) + unit
        )
        groups, firsts = np.unique(group, return_index=True)
        for each, first in zip(
            groups[groups >= 0][:_MOST_LABELS], firsts[groups >= 0], strict=False
        ):
            name = labels[label[first]] or layout.name(column)
            own = _labelled(
                measure, name, units[unit[first]], int(body.rows[first]), layout, source
            )
            if own is None:  # or else the file is refused
                source.account.pass_over(Reason.IGNORED, body.rows[group == each])
            else:
                yield name, own, np.where(group == each, body.values[column], np.nan)
        if len(groups) > _MOST_LABELS:
            raise source.log.refusal(f"it names more than {_MOST_LABELS} quantities and units")


def _labelled(
    column: Measure, label: str, unit: str, row: int, layout: Layout, source: Source
) -> Measure | None:
    """The measure of the rows that have this quantity and unit in their cells."""
    key = headers.folded(label)
    if key in layout.labels:
        measure = layout.labels[key]
        if measure is None:
            return None
        mapped = (other for other in layout.labels.values() if other)
        twins = sum((m.quantity, m.field) == (measure.quantity, measure.field) for m in mapped)
        measure = replace(measure, part=label if twins > 1 else "")
    else:
        named = headers.header_measure(label) or header_voltage(label)
        measure = named if "quantity" in layout.roles else column
    if isinstance(measure, VoltageMeasure):
        if column.unit or (unit and not voltage_unit(unit)):
            message = f"{quoted(label)} has the unit {column.unit or unit}: give V, kV or pu"
            source.log.add(Problem(message, row, "unit"))
        return replace(measure, unit=voltage_unit(unit) or measure.unit)
    if measure is None:
        advice = mapping_advice(label, column.unit or headers.header_unit(unit))
        message = f"{quoted(label)} is not a known quantity: {advice}"
        source.log.add(Problem(message, row, "quantity"))
        return None
    stated = {measure.unit, column.unit, headers.header_unit(unit) or unit} - {""}
    if len(stated) != 1 or not headers.header_unit(min(stated)):
        found = f"has the units {listed(sorted(stated))}" if stated else "has no unit"
        source.log.add(Problem(f"{quoted(label)} {found}: give one of {UNIT_NAMES}", row, "unit"))
        return None
    return replace(measure, unit=stated.pop())
