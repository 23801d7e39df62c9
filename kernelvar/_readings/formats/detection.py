"""Telling whether a file holds readings and in which format, and reading it."""

import json
import re

from kernelvar._readings.containers.decoding import as_utf8
from kernelvar._readings.containers.delimited import DELIMITERS, Sheet
from kernelvar._readings.errors import ReadingsTooLargeError, option, quoted
from kernelvar._readings.formats.green_button import green_button_rows
from kernelvar._readings.formats.json_batches import json_rows
from kernelvar._readings.formats.nem12 import is_nem, nem12_rows
from kernelvar._readings.raw_rows import RawRows
from kernelvar._readings.source import Source
from kernelvar._readings.tabular.header_row import best_header, header_score, holds_data
from kernelvar._readings.tabular.known_exports import named_export
from kernelvar._readings.tabular.table_rows import table_rows

_OPENING = re.compile(rb"\s*(?:```\w*\s*|//.*\n\s*)?(<|\{|\[\s*[{\]])")
_ROWS_JUDGED = 24
_MARKUP = re.compile(
    r"""\s*(<.*(naesb\.org/espi|IntervalBlock)|[{\[](?=.*"time"\s*:).*(_kw|_pu|_v)"\s*:)""", re.S
)


def text_rows(data: bytes, source: Source) -> list[RawRows]:
    text = as_utf8(data, source)
    kind = source.options.format
    opening = _OPENING.match(text)
    if opening and kind in (None, "json", "green-button"):
        text = text[opening.start(1) :].rstrip().removesuffix(b"```")
        kind = kind or ("green-button" if opening[1] == b"<" else "json")
    if kind == "green-button":
        return green_button_rows(text, source)
    if kind == "json":
        return json_rows(_json_document(text, source), source)
    return sheet_rows(_delimited(text, source), source)


def sheet_rows(sheet: Sheet, source: Source) -> list[RawRows]:
    if not sheet.head:
        raise source.log.refusal("it holds no rows of a table")
    source.account.enter_rows(sheet.data.count(b"\n") + (not sheet.data.endswith(b"\n")))
    kind = source.options.format
    if kind == "nem12" or (kind is None and is_nem(sheet)):
        return nem12_rows(sheet, source)
    return table_rows(sheet, source)


def _json_document(text: bytes, source: Source) -> object:
    if len(text) > source.limits.json_bytes:
        raise ReadingsTooLargeError(
            f"{source.log.origin} is past the limit of {source.limits.json_bytes:,} bytes "
            "of JSON: split it, or send it as CSV"
        )
    try:
        return json.loads(text.decode())
    except json.JSONDecodeError as error:
        raise source.log.refusal(f"it is not JSON: {error.msg}", error.lineno) from None
    except (RecursionError, ValueError):
        raise source.log.refusal("it is nested too deeply, or holds an endless number") from None


def _delimited(text: bytes, source: Source) -> Sheet:
    """The text under the delimiter that gives it the most convincing header."""
    if given := source.options.delimiter:
        delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(given.lower(), given)
        if len(delimiter) > 1 or not delimiter.isascii() or re.match(r'[\w"\n\r\0.]', delimiter):
            raise source.log.refusal(
                f"{quoted(given)} cannot part cells: give a mark, as in {option('delimiter', ';')}"
            )
        return Sheet(text, delimiter)
    marks = [mark for mark in DELIMITERS if mark.encode() in text[: 2**16]]
    sheets = [sheet for mark in marks if (sheet := Sheet(text, mark)).head]
    if len(sheets) < 2:
        return sheets[0] if sheets else Sheet(text, ",")
    named = [sheet for sheet in sheets if is_nem(sheet) or named_export(sheet.head, None)]
    return max(named or sheets, key=lambda sheet: header_score(sheet.head, best_header(sheet.head)))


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
