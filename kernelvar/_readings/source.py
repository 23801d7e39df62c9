"""One file on its way through the reader."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

from kernelvar._readings.errors import InvalidReadingsError, ProblemLog
from kernelvar._readings.file_account import FileAccount
from kernelvar._readings.limits import Limits
from kernelvar._readings.meter_index import MeterIndex
from kernelvar._readings.options import ReadOptions
from kernelvar._readings.voltage_bases import VoltageBases


@dataclass(eq=False)
class Source:
    """What is known about a file before it is read, and what reading it has brought up."""

    log: ProblemLog
    stem: str  # its name without folder and suffixes, which may be its meter's
    options: ReadOptions
    limits: Limits
    indexes: Mapping[str, MeterIndex]  # by "site", "line" and "bus"
    feeder_timezone: str | None
    bases: VoltageBases
    default_site: str | None = None  # of readings that name no meter
    notes: list[str] = field(default_factory=list)
    guessed_encoding: bool = False
    account: FileAccount = field(default_factory=FileAccount)

    def knows(self, name: str, key: str = "site") -> bool:
        """Whether there is a feeder, and `name` stands for one of its sites, lines or buses."""
        meter_index = self.indexes[key]
        return bool(meter_index.ids) and meter_index.spelling(name) is not None

    @contextmanager
    def tolerating(self, unasked: bool) -> Iterator["Source"]:
        """Where voltages came `unasked`, a fault in them ends only the block, with a note."""
        if not unasked:
            yield self
            return
        try:
            yield (tolerant := replace(self, log=ProblemLog(self.log.origin)))
            tolerant.log.raise_if_any()
        except InvalidReadingsError as error:
            self.notes.append(f"Voltages were left out: {error.details[0]}.")
