"""The inverter's settings as they were found, kept on disk until they are put back."""

import hashlib
import logging
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Literal

from pydantic import BaseModel

from shared._errors import KernelvarError
from shared._files import write_atomically

logger = logging.getLogger(__name__)

Found = Mapping[str, list[int]]


class RecordError(KernelvarError):
    """The record cannot be written, so the inverter's settings must not be changed."""


class _Content(BaseModel, frozen=True):
    # lost: a run may have changed the inverter, and what it found is not known
    state: Literal["as found", "changed", "lost"] = "as found"
    device: str | None = None
    found: dict[str, list[int]] = {}
    notes: dict[str, float] = {}

    def digest(self) -> str:
        return hashlib.sha256(self.model_dump_json().encode()).hexdigest()


class _Document(BaseModel):
    format_version: Literal[1]
    sha256: str
    content: _Content


def is_changed(path: Path) -> bool:
    """Whether a record says that its inverter is yet to be handed back. The file is left alone."""
    with suppress(OSError, ValueError):
        return _Document.model_validate_json(path.read_bytes()).content.state == "changed"
    return False


class Record:
    """A driver calls `keep` before it changes a setting, and puts `found` back in `release`.

    Without a path, it lasts only as long as the process. `ran_before` says that an agent has run
    here, so that a missing file does not prove the inverter untouched.
    """

    def __init__(self, path: Path | None = None, *, ran_before: bool = False) -> None:
        self._path = path
        self._content = _Content()
        self._device: str | None = None
        self.damage: str | None = None
        if path is not None:
            self._load(path, ran_before)

    @property
    def found(self) -> Found:
        """Each setting's first value since the last hand-back, by this run or an earlier one."""
        return self._content.found

    @property
    def notes(self) -> Mapping[str, float]:
        """A driver's own figures, which outlast a hand-back, such as a count of flash writes."""
        return self._content.notes

    @property
    def needs_release(self) -> bool:
        return self._content.state != "as found"

    @property
    def is_lost(self) -> bool:
        return self._content.state == "lost"

    def identify(self, device: str) -> None:
        """Name the device at the address. What was found on another one is dropped."""
        self._device, earlier = device, self._content
        if earlier.device not in (None, device):
            logger.warning(
                "%s has replaced %s, whose settings were not put back: %s",
                *(device, earlier.device, earlier.found),
            )
            self.clear()

    def keep(self, found: Found) -> None:
        """Returns once the values are on disk. A name that is already kept keeps its value."""
        kept = {**found, **self.found}
        state = self._content.state if self.is_lost and not kept else "changed"
        device = self._content.device or self._device
        content = self._content.model_copy(update={"state": state, "device": device, "found": kept})
        if not kept:  # only the mark, which this run needs even if the disk does not take it
            self._content = content
        self._save(content)
        self._content = content

    def note(self, notes: Mapping[str, float]) -> None:
        merged = {name: float(value) for name, value in {**self.notes, **notes}.items()}
        self._content = self._content.model_copy(update={"notes": merged})
        self._save(self._content)

    def clear(self) -> None:
        """The inverter is as it was found."""
        self._content = _Content(notes=self._content.notes)
        try:
            self._save(self._content)
        except RecordError:
            if self._path is not None:
                with suppress(OSError):  # deleting needs no space
                    self._path.unlink()

    def _load(self, path: Path, ran_before: bool) -> None:
        try:
            document = _Document.model_validate_json(path.read_bytes())
            if document.sha256 != document.content.digest():
                raise ValueError("wrong checksum")
            self._content = document.content
        except (FileNotFoundError, NotADirectoryError):
            self._content = _Content(state="lost" if ran_before else "as found")
        except (OSError, ValueError):
            self._content = _Content(state="lost")
            aside = path.with_name(f"{path.name}.unreadable")
            self.damage = (
                f"{path} is corrupt or from a newer agent, and is set aside as {aside.name}. "
                "Check the inverter's own var settings: they may not have been put back"
            )
            with suppress(OSError):
                path.replace(aside)
        with suppress(RecordError):
            self._save(self._content)

    def _save(self, content: _Content) -> None:
        """Compares with the file itself, which spares flash and mends a file that was removed."""
        if self._path is None:
            return
        document = _Document(format_version=1, sha256=content.digest(), content=content)
        data = f"{document.model_dump_json()}\n".encode()
        with suppress(OSError):
            if self._path.read_bytes() == data:
                return
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            write_atomically(self._path, data, mode=0o600)
        except OSError as error:
            raise RecordError(
                f"cannot record the inverter's settings in {self._path}: {error.strerror}. "
                "Free some space, or set --record-file"
            ) from error
