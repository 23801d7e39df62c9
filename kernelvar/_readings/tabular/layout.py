"""What each of a table's columns is for."""

from dataclasses import dataclass, field

from kernelvar._readings.containers.delimited import Row
from kernelvar._readings.tabular.known_exports import Export
from kernelvar._readings.values.measures import Measure, VoltageMeasure


@dataclass(eq=False)
class Layout:
    header: Row
    units: Row | None  # a second row of headers
    export: Export
    above: Row | None  # which may name the sites
    spare: list[int] = field(default_factory=list)  # columns that no option or format speaks of
    roles: dict[str, int] = field(default_factory=dict)
    measures: dict[int, Measure] = field(default_factory=dict)  # of power and energy
    voltages: dict[int, VoltageMeasure] = field(default_factory=dict)
    by_header: bool = False  # no option names the voltages
    labels: dict[str, Measure | None] = field(default_factory=dict)  # for a quantity column
    unknown: list[str] = field(default_factory=list)

    @property
    def unasked(self) -> bool:
        """Whether the voltages merely came beside power."""
        return bool(self.by_header and self.voltages and self.measures)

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
