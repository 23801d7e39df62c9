"""One file on its way through the reader."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from kernelvar._readings.checks import Directory
from kernelvar._readings.options import ReadOptions
from kernelvar._readings.problems import Limits, ProblemLog


@dataclass(eq=False)
class Source:
    """What is known about a file before it is read, and what reading it has brought up."""

    log: ProblemLog
    stem: str  # its name without folder and suffixes, which may be its meter's
    options: ReadOptions
    limits: Limits
    directories: Mapping[str, Directory]  # by "site" and "line"
    feeder_timezone: str | None
    notes: list[str] = field(default_factory=list)
    guessed_encoding: bool = False

    def knows(self, name: str, key: str = "site") -> bool:
        """Whether there is a feeder, and `name` stands for one of its sites or lines."""
        directory = self.directories[key]
        return bool(directory.ids) and directory.spelling(name) is not None
