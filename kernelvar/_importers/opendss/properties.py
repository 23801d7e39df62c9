"""The values in a line of an OpenDSS script, made safe to hand to the engine."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path

from kernelvar._importers.opendss import vocabulary
from kernelvar._importers.opendss.syntax import CLOSERS, Word, complete, split_words

# The engine takes these as array sizes or positions without checking them, and crashes.
_COUNTS = ("phases", "nphases", "nconds", "windings", "numsteps", "seasons", "terminal", "winding")
_MAX_COUNT = 64
_AT_MOST_THREE_PHASES = ("load", "generator", "pvsystem")
_BUSES = ("bus", "bus1", "bus2", "buses", "vbus")
_NEGATIVE_NODE = re.compile(r"\.\s*-")
_READS_FILE = re.compile(r"file\s*=", re.IGNORECASE)


class LineError(Exception):
    """What is wrong with one line of a script."""


def first_word(words: Sequence[Word], command: str) -> Word:
    if not words:
        raise LineError(f"{command} needs a name")
    return words[0]


def named(kind: str, words: Sequence[Word], *, strict: bool = True) -> list[Word]:
    """Each value under its property's full name."""
    names, position, found = vocabulary.properties(kind), -1, []
    for word in words:
        following = names[position + 1] if position + 1 < len(names) else None
        name = complete(word.name, names) if word.name else following
        if name is not None:
            position = names.index(name)
            found.append(word._replace(name=name))
        elif strict:
            raise LineError(f"{kind} has no property {(word.name or word.value)[:40]!r}")
    return found


def harmless(words: Sequence[Word], kind: str = "") -> list[Word]:
    """Without the properties that load code or write files."""
    kept = [w for w in words if w.value.strip() and w.name not in vocabulary.DROPPED_PROPERTIES]
    # Every other action saves something.
    kept = [w for w in kept if w.name != "action" or (kind == "loadshape" and w.value[0] in "nN")]
    for word in kept:
        if word.name in _BUSES and _NEGATIVE_NODE.search(word.value):
            raise LineError(f"{word.name} has a negative node number")
        if word.name in _COUNTS:
            least = 2 if word.name == "windings" else 1
            most = 3 if kind in _AT_MOST_THREE_PHASES else _MAX_COUNT
            count = word.value.strip().partition(".")[0]
            if not (count.isdecimal() and len(count) < 3 and least <= int(count) <= most):
                raise LineError(f"{word.name} must be a whole number from {least} to {most}")
    return kept


def with_files_found(word: Word, find: Callable[[str], Path | None]) -> Word:
    """With the full path of the data file that it reads, if any."""

    def found(written: str) -> str:
        if (path := find(written)) is None or not path.is_file():
            raise LineError(f"cannot find the file {written!r}")
        return str(path.absolute())

    if word.name in vocabulary.FILE_PROPERTIES:
        return _quoted(word.name, found(word.value))
    if _READS_FILE.search(word.value):
        first, *options = split_words(word.value)
        file = _quoted(first.name, found(first.value))
        return _quoted(word.name, " ".join(map(spelt, [file, *options])))
    return word


def _quoted(name: str, value: str) -> Word:
    for opener, closer in CLOSERS.items():
        if closer not in value:
            return Word(name, value, opener)
    raise LineError(f"the path in {name} has too many kinds of quotes and brackets")


def spelt(word: Word) -> str:
    return f"{word.name}={word.quoted}" if word.name else word.quoted
