"""Numbers as people write them."""

import math
import re
import unicodedata
from collections.abc import Iterable

from kernelvar._readings.errors import option, quoted
from kernelvar._readings.source import Source

MARKS = {"point": ".", "comma": ","}
_PATTERNS = {
    mark: re.compile(
        rf"[+-]?(?=\{mark}?\d)"
        rf"(?:[1-9]\d{{0,2}}(?P<group>[{other} '])\d{{3}}(?:(?P=group)\d{{3}})*|\d*)"
        rf"(?:\{mark}\d*)?(?:[eE][+-]?\d+)?",
        re.ASCII,
    )
    for mark, other in (".,", ",.")
}
_NEGATIVE = re.compile(r"\((.+)\)|(.+)-")  # as billing systems write it
_TYPOGRAPHY = str.maketrans({"\u2212": "-", "\u2019": "'"})


def read_number(text: str, mark: str) -> float | None:
    """The finite number that `text` spells with this decimal mark."""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).translate(_TYPOGRAPHY)
    match = _PATTERNS[mark].fullmatch(text.strip())
    if match is None and (negative := _NEGATIVE.fullmatch(text.strip())):
        match = _PATTERNS[mark].fullmatch(f"-{negative[1] or negative[2]}")
    if match is None:
        return None
    digits = match[0].replace(match["group"], "") if match["group"] else match[0]
    number = float(digits.replace(mark, "."))
    return number if math.isfinite(number) else None


def is_number(text: str) -> bool:
    return any(read_number(text, mark) is not None for mark in ".,")


def decimal_mark(samples: Iterable[Iterable[str]], source: Source, *, comma_parted: bool) -> str:
    """The mark that the first telling sample of cells shows. 1.234 and 1,234 tell nothing."""
    if source.options.decimal:
        return MARKS[source.options.decimal]
    doubtful = None
    for cells in samples:
        points = commas = 0
        for text in cells:
            as_point, as_comma = read_number(text, "."), read_number(text, ",")
            if as_point == as_comma:
                continue
            if as_comma is None or (comma_parted and "," not in text):
                points += 1
            elif as_point is None:
                commas += 1
            else:
                doubtful = doubtful or text.strip()
        if points or commas:
            return "." if points >= commas else ","
    if doubtful:
        raise source.log.refusal(
            f"{quoted(doubtful)} may be {read_number(doubtful, '.'):g} or "
            f"{read_number(doubtful, ','):g}, and no other number tells: give the decimal mark "
            f"with {option('decimal', 'point')} or {option('decimal', 'comma')}"
        )
    return "."


def complaint(text: str, mark: str) -> str:
    """Why `text` is no number, and what to do."""
    if is_number(text):
        name = next(name for name, each in MARKS.items() if each == mark)
        return f"{quoted(text)} does not have the decimal {name} of the other numbers: use one mark"
    remedy = "leave the cell empty if nothing was measured"
    if len(text) < 20:
        remedy += f", or give {option('missing', text)}"
    return f"{quoted(text)} is not a finite number: correct it, {remedy}"
