"""Text in any encoding, as UTF-8 with one kind of line end."""

import codecs
import re

from kernelvar._readings.errors import option, quoted
from kernelvar._readings.source import Source

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_NOT_TEXT = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel workbook: save it as xlsx or CSV",
    b"PAR1": "a Parquet file: save it as CSV",
    b"%PDF": "a PDF: ask for the readings as CSV",
    b"SQLite format": "a database: export its readings as CSV",
}
_DECLARED = re.compile(rb"<\?xml[^>]{0,100}encoding=[\"']([\w.-]+)")


def as_utf8(data: bytes, source: Source) -> bytes:
    for magic, kind in _NOT_TEXT.items():
        if data.startswith(magic):
            raise source.log.refusal(f"it is {kind}")
    encoding = _stated_encoding(data, source)
    if encoding is not None or not data.isascii():
        data = _decode(data, encoding, source).encode("utf-8", "replace")
        data = data.replace(codecs.BOM_UTF8, b"")  # joined files have one at each seam
    data = data.rstrip(b"\x1a")
    if b"\0" in data:
        row = data.count(b"\n", 0, data.index(b"\0")) + 1
        raise source.log.refusal("it holds zero bytes, so it is damaged or is not text", row)
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if not data or data.isspace():
        raise source.log.refusal("it is empty: export it again")
    return data


def _stated_encoding(data: bytes, source: Source) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    if source.options.encoding:
        return source.options.encoding
    start = data[:400]
    for zeros, others, encoding in (
        (start[1::2], start[::2], "utf-16-le"),
        (start[::2], start[1::2], "utf-16-be"),
    ):
        if zeros.count(0) > len(zeros) / 2 and 0 not in others:
            return encoding
    declared = _DECLARED.match(data)
    # A declaration that is legible as ASCII is not in UTF-16, whatever it says.
    return declared[1].decode() if declared and b"16" not in declared[1] else None


def _decode(data: bytes, encoding: str | None, source: Source) -> str:
    remedy = f"name the file's, as in {option('encoding', 'cp1252')}"
    try:
        return data.decode(encoding or "utf-8")
    except UnicodeError as error:
        if encoding is not None:
            row = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
            raise source.log.refusal(f"it is not {encoding} text: {remedy}", row) from None
    except (LookupError, ValueError):
        raise source.log.refusal(f"there is no encoding {quoted(encoding)}: {remedy}") from None
    # Times and numbers are the same in every code page. Names are checked against the feeder.
    source.guessed_encoding = True
    return data.decode("cp1252", "replace")
