"""The words and files of an OpenDSS script."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path, PureWindowsPath
from typing import NamedTuple

from kernelvar._feeder import decode_text, read_bytes

CLOSERS = {'"': '"', "'": "'", "(": ")", "[": "]", "{": "}"}
_TOKEN = r""""[^"]*"?|'[^']*'?|\([^)]*\)?|\[[^\]]*\]?|\{[^}]*\}?|(?:[^\s,=!/]|/(?!/))+"""
_WORD = re.compile(rf"[\s,]*(?:(!|//)|({_TOKEN})(?:\s*(=)\s*({_TOKEN})?)?)")
_CONTROL_CHARACTERS = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\x7f]")


class Word(NamedTuple):
    """`name=value`, or a value alone."""

    name: str
    value: str
    quote: str = ""

    @property
    def quoted(self) -> str:
        """The value, written so that the engine reads exactly one token."""
        if self.quote:
            return f"{self.quote}{self.value}{CLOSERS[self.quote]}"
        return self.value


def word(name: str, token: str) -> Word:
    if closer := CLOSERS.get(token[:1]):
        return Word(name, token[1:].removesuffix(closer), token[0])
    return Word(name, token)


def split_words(line: str) -> list[Word]:
    words, position = [], 0
    while (match := _WORD.match(line, position)) and not match[1]:
        name, token = (word("", match[2]).value, match[4] or "") if match[3] else ("", match[2])
        words.append(word(name.lower(), token))
        position = match.end()
    return words


def script_lines(path: Path) -> Iterator[tuple[int, str]]:
    """Numbered lines, without block comments."""
    text = decode_text(read_bytes(path), str(path), fallback="cp1252")
    in_comment = False
    for number, raw in enumerate(re.split(r"\r\n|\r|\n", text), 1):
        line = " ".join(_CONTROL_CHARACTERS.sub(" ", raw).split(sep="\xa0")).strip()
        in_comment = in_comment or line.startswith("/*")
        if in_comment:
            in_comment = "*/" not in line
        elif line:
            yield number, f"~ {line[1:]}" if line[0] == "~" else line


def complete(abbreviation: str, names: Sequence[str]) -> str | None:
    """As OpenDSS does: the name itself, or else the first that starts with it."""
    if abbreviation in names:
        return abbreviation
    return next((name for name in names if abbreviation and name.startswith(abbreviation)), None)


def locate(written: str, folders: Sequence[Path]) -> Path | None:
    """Find a path written on Windows: backslashes, any letter case, another machine's drive."""
    path = PureWindowsPath(written.strip())
    parts = path.parts[bool(path.anchor) :]
    attempts = [(folder, parts) for folder in folders]
    if path.anchor:
        attempts = [(folder, parts[skip:]) for skip in range(len(parts)) for folder in folders]
        if Path(written).is_absolute():
            attempts.insert(0, (Path(Path(written).anchor), parts))
    return next((found for attempt in attempts if (found := _descend(*attempt))), None)


def _descend(path: Path, parts: Sequence[str]) -> Path | None:
    try:
        for part in parts:
            if (path / part).exists():
                path /= part
            else:
                path = min(p for p in path.iterdir() if p.name.casefold() == part.casefold())
    except (OSError, ValueError):
        return None
    return path
