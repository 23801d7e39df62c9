"""One file on its way through the reader."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

from kernelvar._readings.errors import InvalidReadingsError, Limits, ProblemLog
from kernelvar._readings.file_account import Ledger
from kernelvar._readings.options import ReadOptions
from kernelvar._readings.validation import Directory
from kernelvar._readings.voltage_bases import VoltageBases


@dataclass(eq=False)
class Source:
    """What is known about a file before it is read, and what reading it has brought up."""

    log: ProblemLog
    stem: str  # its name without folder and suffixes, which may be its meter's
    options: ReadOptions
    limits: Limits
    directories: Mapping[str, Directory]  # by "site", "line" and "bus"
    feeder_timezone: str | None
    bases: VoltageBases
    default_site: str | None = None  # of readings that name no meter
    notes: list[str] = field(default_factory=list)
    guessed_encoding: bool = False
    ledger: Ledger = field(default_factory=Ledger)

    def knows(self, name: str, key: str = "site") -> bool:
        """Whether there is a feeder, and `name` stands for one of its sites, lines or buses."""
        directory = self.directories[key]
        return bool(directory.ids) and directory.spelling(name) is not None

    @contextmanager
    def sparing(self, unasked: bool) -> Iterator["Source"]:
        """Where voltages came `unasked`, a fault in them ends only the block, with a note."""
        if not unasked:
            yield self
            return
        try:
            yield (spared := replace(self, log=ProblemLog(self.log.origin)))
            spared.log.raise_if_any()
        except InvalidReadingsError as error:
            self.notes.append(f"Voltages were left out: {error.details[0]}.")
