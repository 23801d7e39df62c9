"""Sheets of xlsx workbooks."""

import io
import warnings
from collections.abc import Iterator
from datetime import date, datetime, time, timedelta
from itertools import islice
from typing import Any

import numpy as np

from kernelvar._errors import ReadingsError
from kernelvar._readings.containers.delimited import UNIT_SEPARATOR, Sheet, joined
from kernelvar._readings.errors import ReadingsTooLargeError, option, quoted
from kernelvar._readings.source import Source
from kernelvar._readings.values.dates import read_time
from shared._wording import listed

EVERY_SHEET = "*"
_HALF_SECOND = timedelta(seconds=0.5)  # a workbook stores times as fractions of a day


def workbook_sheets(data: bytes, source: Source) -> dict[str, Sheet]:
    """The sheets to read, by title."""
    import openpyxl  # slow to import, and seldom needed

    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            pages = {page.title: page for page in book.worksheets}
            return {title: _sheet(pages[title], source) for title in _choose(pages, source)}
    except ReadingsError:
        raise
    except Exception as error:  # openpyxl lets through whatever its parsers raise
        raise source.log.refusal(
            f"it is not a sound xlsx workbook ({quoted(str(error))}): save it as xlsx or CSV"
        ) from None


def _choose(pages: dict[str, Any], source: Source) -> list[str]:
    wanted = source.options.sheet
    if wanted not in (None, EVERY_SHEET):
        chosen = [title for title in pages if title.casefold() == str(wanted).casefold()]
        if not chosen:
            raise source.log.refusal(f"it has no sheet {quoted(wanted)}, only {listed(pages)}")
        return chosen
    visible = [title for title, page in pages.items() if page.sheet_state == "visible"]
    counts = {title: _timed_rows(pages[title]) for title in visible}
    # A cover sheet may state a date or two.
    chosen = [title for title in visible if counts[title] >= min(3, max(counts.values()) or 1)]
    chosen = chosen or visible[:1]
    if len(chosen) > 1 and wanted is None:
        raise source.log.refusal(
            f"sheets {listed(chosen)} all hold times: choose with {option('sheet', chosen[0])}, "
            f"or read them all with {option('sheet', EVERY_SHEET)}"
        )
    if others := [title for title in pages if title not in chosen]:
        source.notes.append(f"Sheets that were not read: {listed(others)}.")
    return chosen


def _timed_rows(page: Any) -> int:
    return sum(any(map(read_time, cells[:50])) for cells in islice(_rows(page), 200))


def _rows(page: Any) -> Iterator[list[str]]:
    page.reset_dimensions()  # some writers state them wrongly
    for values in page.iter_rows(values_only=True):
        cells = [_text(value) for value in values]
        while cells and not cells[-1]:
            cells.pop()
        yield cells


def _sheet(page: Any, source: Source) -> Sheet:
    rows, width = [], 0
    for cells in _rows(page):
        rows.append((joined(cells)[:-1], max(len(cells), 1)))
        width = max(width, len(cells))
        if width * len(rows) > source.limits.rows * 5:
            raise ReadingsTooLargeError(
                f"{source.log.origin} has more than {source.limits.rows * 5:,} cells: split it"
            )
    text = "".join(f"{line}{UNIT_SEPARATOR * (width - count)}\n" for line, count in rows)
    return Sheet(text.encode("utf-8", "replace"), UNIT_SEPARATOR)


def _text(value: object) -> str:
    if isinstance(value, float):
        # Without a decimal mark, since numbers that are stored as text may use either.
        whole, _, fraction = np.format_float_positional(value, trim="-").partition(".")
        return f"{whole}{fraction}e-{len(fraction)}" if fraction else whole
    if isinstance(value, datetime):
        return (value + _HALF_SECOND).isoformat(" ", "seconds").removesuffix(" 00:00:00")
    if isinstance(value, time):
        value = datetime.combine(date.min, value) - datetime.combine(date.min, time())
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    return "" if value is None else str(value)
