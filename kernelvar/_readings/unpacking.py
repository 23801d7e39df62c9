"""The files inside folders and archives, within the limits."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import IO

from kernelvar._readings.errors import ProblemLog, ReadingsTooLargeError
from kernelvar._readings.formats.detection import holds_readings
from kernelvar._readings.limits import Limits
from shared._wording import listed

_PACKERS: dict[bytes, Callable[[io.BytesIO], io.BufferedIOBase]] = {
    b"\x1f\x8b": lambda packed: gzip.GzipFile(fileobj=packed),
    b"BZh": bz2.BZ2File,
    b"\xfd7zXZ": lzma.LZMAFile,
}
ZIP_MAGIC = (b"PK\x03\x04", b"PK\x05\x06")
DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
_DATA_NAME = re.compile(r"([^.]+|.+\.(csv|tsv|txt|dat|xml|json|xls[xm]?|ods|zip|gz|bz2|xz))", re.I)
_PAPERWORK = re.compile(r"(readme|licen[cs]e|notice|feeder)(\.\w+)?|[.~].*", re.I)
# Copies and documents, whose content would pass for readings or for an archive of them.
_NEVER_DATA = re.compile(
    r".*(~|\.(bak|old|orig|tmp|part|crdownload|doc[xm]|pptx|od[tp]|jar|whl|npz|tgz|md|html?|py))",
    re.I,
)
_SNIFFED_BYTES = 2**14
_DEEPEST = 3
_MOST_FILES = 20_000


@dataclass(frozen=True)
class File:
    origin: str  # as messages name it
    name: str
    data: bytes

    @property
    def stem(self) -> str:
        return re.sub(r"(\.[A-Za-z]\w{1,3}){1,2}$", "", self.name)


class Unpacker:
    """Opens one path or body. What it unpacks counts against one limit in all."""

    def __init__(self, limits: Limits) -> None:
        self.limits = limits
        self._room = limits.decompressed_bytes
        self.notes: list[str] = []

    def from_path(self, path: Path) -> Iterator[File]:
        for each in self._folder(path) if path.is_dir() else [path]:
            try:
                self._check_size(each.stat().st_size, str(each))
                data = _read_at_most(each, self.limits.file_bytes + 1)
            except OSError as error:
                raise ProblemLog(str(each)).refusal(error.strerror or str(error)) from None
            yield from self.from_file(File(str(each), each.name, data))

    def from_file(self, file: File) -> Iterator[File]:
        self._check_size(len(file.data), file.origin)
        yield from self._unpack(file, 0)

    def _folder(self, folder: Path) -> list[Path]:
        paths = [path for path in sorted(folder.iterdir()) if path.is_file() or path.is_dir()]
        names = [path.name + "/" * path.is_dir() for path in paths]
        return [paths[i] for i in self._choose(names, lambda i: paths[i].open("rb"), str(folder))]

    def _choose(
        self, names: list[str], opened: Callable[[int], IO[bytes]], origin: str
    ) -> list[int]:
        """The files that hold readings, by their names or else by how they begin."""
        if len(names) > _MOST_FILES:
            raise ReadingsTooLargeError(f"{origin} holds more than {_MOST_FILES:,} files")

        def is_wanted(index: int) -> bool:
            name = names[index]
            if name.endswith("/") or _PAPERWORK.fullmatch(name) or _NEVER_DATA.fullmatch(name):
                return False
            if _DATA_NAME.fullmatch(name):
                return True
            try:
                with opened(index) as stream:
                    start = stream.read(_SNIFFED_BYTES)
            except (*DAMAGE, RuntimeError):
                return False
            return start.startswith((*_PACKERS, *ZIP_MAGIC)) or holds_readings(start)

        wanted = dict.fromkeys(filter(is_wanted, range(len(names))))
        others = listed(n for i, n in enumerate(names) if i not in wanted and n[:1] not in ".~")
        if not wanted:
            remedy = f", only {others}: give a file by itself to have it read" if others else ""
            fault = f"it holds no CSV, xlsx, XML or JSON file of readings{remedy}"
            raise ProblemLog(origin).refusal(fault)
        if others:
            self.notes.append(f"Not read from {origin}: {others}.")
        return list(wanted)

    def _check_size(self, size: int, origin: str) -> None:
        if size > self.limits.file_bytes:
            raise ReadingsTooLargeError(
                f"{origin} is larger than the limit of {self.limits.file_bytes:,} bytes: "
                "split it by time"
            )

    def _spend(self, size: int, origin: str) -> None:
        self._room -= size
        if self._room < 0:
            raise ReadingsTooLargeError(
                f"{origin} unpacks to more than the limit of "
                f"{self.limits.decompressed_bytes:,} bytes: split it by time"
            )

    def _unpack(self, file: File, depth: int) -> Iterator[File]:
        magic = next((magic for magic in _PACKERS if file.data.startswith(magic)), None)
        if magic is None and not file.data.startswith(ZIP_MAGIC):
            yield file
            return
        log = ProblemLog(file.origin)
        if depth == _DEEPEST:
            raise log.refusal("it is an archive within archives: unpack it first")
        try:
            inner = self._members(file) if magic is None else [self._inflate(file, magic)]
            if inner is None:
                yield file
            for each in inner or ():
                yield from self._unpack(each, depth + 1)
        except DAMAGE as error:
            raise log.refusal(f"it is damaged or cut short ({error}): fetch it again") from None
        except (RuntimeError, ValueError) as error:
            raise log.refusal(f"it cannot be unpacked here ({error}): unpack it first") from None

    def _inflate(self, file: File, magic: bytes) -> File:
        # Measured first and kept second, so that a refusal costs no memory.
        size = 0
        with _PACKERS[magic](io.BytesIO(file.data)) as stream:
            while piece := stream.read(2**22):
                self._spend(len(piece), file.origin)
                size += len(piece)
            stream.seek(0)
            return File(file.origin, file.name, stream.read(size))

    def _members(self, file: File) -> Iterator[File] | None:
        """None for a workbook, which is a zip archive too."""
        archive = zipfile.ZipFile(io.BytesIO(file.data))
        entries = sorted(
            (e for e in archive.infolist() if not e.is_dir()), key=lambda e: e.filename
        )
        self._spend(sum(entry.file_size for entry in entries), file.origin)
        if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
            return None
        names = [PurePosixPath(entry.filename).name for entry in entries]
        wanted = self._choose(names, lambda i: archive.open(entries[i]), file.origin)
        return (
            File(f"{name} in {file.origin}", name, archive.open(entry).read(entry.file_size + 1))
            for entry, name in ((entries[i], names[i]) for i in wanted)
        )


def _read_at_most(path: Path, size: int) -> bytes:
    if path.is_file():
        return path.read_bytes()
    with path.open("rb") as pipe:
        return pipe.read(size)
