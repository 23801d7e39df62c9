"""Tables that a portal or device is known to export."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from kernelvar._readings.containers.delimited import Row
from kernelvar._readings.errors import option
from kernelvar._readings.source import Source
from kernelvar._readings.tabular.headers import folded, header_unit
from kernelvar._readings.values.measures import Measure
from shared._types import Floats, Indices

Columns = list[tuple[Measure, Floats]]


@dataclass(frozen=True)
class Export:
    """What a named format settles. Columns that it does not list are not read."""

    columns: Mapping[int, str | Measure] = field(default_factory=dict)
    interval_s: int | None = None
    stamp: str | None = None
    mean_stamp: str | None = None  # of mean voltages, where the powers come from counters
    missing: tuple[str, ...] = ()
    rows_above_units: int = 0
    derive: Callable[[Columns, Indices], Columns] | None = None  # takes each row's site


def _pecan_street(names: list[str], above: Row | None) -> Export | None:
    clocks = {"local 15min": 900, "localminute": 60, "localhour": 3600}
    clock = next((name for name in clocks if name in names), None)
    if clock is None or not {"dataid", "grid"} <= set(names):
        return None
    meanings: dict[str, str | Measure] = {
        "dataid": "site",
        clock: "time",
        "grid": Measure("net", "kw"),
        "solar": Measure("pv", "kw"),
        "solar2": Measure("pv", "kw", part="solar2"),
    }
    columns = {names.index(name): meaning for name, meaning in meanings.items() if name in names}
    return Export(columns, clocks[clock], "start", derive=_load_from_grid)


def _load_from_grid(columns: Columns, site: Indices) -> Columns:
    """Load is grid plus solar. A home's empty column means that it has no such array."""
    grid = sum(
        (values for measure, values in columns if measure.field == "net_kw"), np.zeros(len(site))
    )
    pv, has_pv = np.zeros(len(site)), np.zeros(len(site), dtype=bool)
    for measure, values in columns:
        if measure.field == "pv_kw":
            fitted = np.isin(site, site[~np.isnan(values)])
            pv[fitted] += values[fitted]
            has_pv |= fitted
    return [
        (Measure("load", "kw"), grid + pv),
        (Measure("pv", "kw"), np.where(has_pv, pv, np.nan)),
        (Measure("net", "kw"), np.where(np.isnan(pv), grid, np.nan)),
        *(column for column in columns if column[0].field not in ("net_kw", "pv_kw")),
    ]


def _shelly(names: list[str], above: Row | None) -> Export | None:
    columns: dict[int, str | Measure] = {}
    for index, name in enumerate(names):
        if match := re.fullmatch(r"(active|returned) energy wh(?: \((\w)\))?", name):
            quantity = "import" if match[1] == "active" else "export"
            phase = f"phase {match[2].upper()}" if match[2] else ""
            columns[index] = Measure(quantity, "wh", "interval", part=phase)
    time = next((i for i, name in enumerate(names) if name.startswith("date/time")), None)
    return (
        Export({**columns, time: "time"}, stamp="start") if columns and time is not None else None
    )


def _sma(names: list[str], above: Row | None) -> Export | None:
    """The yield counter, which unlike the power also has a value at night."""
    columns: dict[int, str | Measure] = {
        index: Measure("pv", "wh", "counter", (above.cell(index) or None) if above else None)
        for index, name in enumerate(names)
        if name == "metering.totwhout"
    }
    if not columns:
        return None
    return Export(
        {**columns, names.index("") if "" in names else 0: "time"},
        mean_stamp="end",
        missing=("NaN",),
        rows_above_units=1,
    )


def _egauge(names: list[str], above: Row | None) -> Export | None:
    columns: dict[int, str | Measure] = {}
    for index, name in enumerate(names):
        if match := re.fullmatch(r"(usage|generation) \[kwh?\]", name):
            quantity = "load" if match[1] == "usage" else "pv"
            columns[index] = Measure(quantity, header_unit(name), "counter", signed=True)
    if not columns or "date & time" not in names:
        return None
    return Export({**columns, names.index("date & time"): "time"})


_RECOGNISERS = {
    "pecan-street": (_pecan_street, "dataid, local_15min or localminute, and grid"),
    "shelly": (_shelly, "Date/time UTC and Active energy Wh"),
    "sma": (_sma, "Metering.TotWhOut"),
    "egauge": (_egauge, "Date & Time and Usage [kWh] or Generation [kWh]"),
}


def named_export(head: Sequence[Row], wanted: str | None) -> tuple[Export, int] | None:
    """The format, and the index of its header in `head`."""
    for index, row in enumerate(head[:20]):
        names = [folded(cell) for cell in row.cells]
        for name, (recognise, _) in _RECOGNISERS.items():
            if wanted in (None, name) and (
                export := recognise(names, head[index - 1] if index else None)
            ):
                return export, index
    return None


def recognise_export(head: Sequence[Row], source: Source) -> tuple[Export, int | None]:
    """As `named_export`, but any other table is a format that settles nothing."""
    wanted = source.options.format
    found = named_export(head, wanted)
    if found is None and wanted in _RECOGNISERS:
        raise source.log.refusal(
            f"a {wanted} file has the columns {_RECOGNISERS[wanted][1]}, and this has not: "
            f"read it with {option('format', 'table')}"
        )
    return found or (Export(), None)
