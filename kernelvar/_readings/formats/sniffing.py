"""Whether a file whose name says nothing holds readings."""

import re

from kernelvar._readings.containers.delimited import DELIMITERS, Sheet
from kernelvar._readings.formats.nem12 import is_nem
from kernelvar._readings.tabular.header_row import holds_data

_ROWS_JUDGED = 24
_MARKUP = re.compile(
    r"""\s*(<.*(naesb\.org/espi|IntervalBlock)|[{\[](?=.*"time"\s*:).*(_kw|_pu|_v)"\s*:)""", re.S
)


def holds_readings(start: bytes) -> bool:
    """By its first bytes: NEM12, Green Button, a JSON batch, or rows of times and numbers."""
    # Times and numbers are ASCII, once the zero bytes of UTF-16 are gone.
    text = "\n".join(start.replace(b"\0", b"").decode("ascii", "ignore").splitlines())
    if text.lstrip().startswith(("<", "{", "[")):
        return bool(_MARKUP.match(text))
    for sheet in (Sheet(text.encode(), mark) for mark in DELIMITERS if mark in text):
        rows = sheet.head[:_ROWS_JUDGED]
        if is_nem(sheet) or (
            rows and not holds_data(rows[0]) and 2 * sum(map(holds_data, rows)) >= len(rows)
        ):
            return True
    return False
