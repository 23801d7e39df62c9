"""The files of an OpenDSS model: scripts, data and coordinates."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from math import isfinite
from pathlib import Path

from kernelvar._errors import FeederError
from kernelvar._feeder import MAX_DEPTH
from kernelvar._importers.builder import FeederBuilder
from kernelvar._importers.opendss.properties import LineError, first_word
from kernelvar._importers.opendss.syntax import Word, locate, script_lines, split_words

# Of a model with all the scripts that it redirects to.
MAX_SCRIPT_BYTES = 256 * 2**20
MAX_SCRIPT_FILES = 10_000


class MissingScriptError(LineError):
    """Whatever it defines is missing too."""


class ModelFiles:
    """Finds files as OpenDSS on Windows would, and limits how much is read."""

    def __init__(self, builder: FeederBuilder) -> None:
        self._builder = builder
        self._open_files: list[Path] = []
        self._folder = Path()
        self._bytes_read = self._files_read = 0

    def lines(self, path: Path) -> Iterator[tuple[str, str]]:
        """Each line's place, in words, and its text."""
        self._open_files.append(path.resolve())
        self._folder = path.parent
        for number, line in script_lines(path):
            self._bytes_read += len(line)
            if self._bytes_read > MAX_SCRIPT_BYTES:
                raise FeederError(
                    f"{self._builder.origin} is too large: its scripts exceed "
                    f"{MAX_SCRIPT_BYTES >> 20} MiB"
                )
            yield f"{path.name}, line {number}", line
        self._open_files.pop()

    def find(self, written: str) -> Path | None:
        return locate(
            written, [self._folder, self._open_files[-1].parent, self._open_files[0].parent]
        )

    def change_folder(self, written: str) -> None:
        if (folder := self.find(written)) and folder.is_dir():
            self._folder = folder

    def redirected(self, written: str, *, stay: bool) -> Iterator[tuple[str, str]]:
        """The lines of another script. With `stay`, its folder remains the current one."""
        found = (self.find(name) for name in (written, f"{written}.dss"))
        path = next((path for path in found if path and path.is_file()), None)
        if path is None:
            raise MissingScriptError(f"cannot find the file {written!r}")
        self._files_read += 1
        if path.resolve() in self._open_files:
            raise LineError(f"{written!r} redirects to itself")
        if len(self._open_files) >= MAX_DEPTH or self._files_read > MAX_SCRIPT_FILES:
            raise FeederError(f"{self._builder.origin} redirects too deeply or too often")
        folder = self._folder
        yield from self.lines(path)
        if not stay:
            self._folder = folder

    def read_coordinates(self, command: str, words: Sequence[Word]) -> None:
        rows = [words]
        if command != "setbusxy":
            written = first_word(words, command).value
            if (path := self.find(written)) is None or not path.is_file():
                self._builder.note("coordinate files were not found", written)
                return
            rows = [split_words(line) for _, line in script_lines(path)]
        for row in rows:
            with suppress(ValueError, IndexError):
                x, y = float(row[1].value), float(row[2].value)
                if isfinite(x + y):
                    place = (y, x) if command == "latlongcoords" else (x, y)
                    self._builder.coordinates[row[0].value.lower()] = place
