"""Reading the site table's rows and cells, as people and spreadsheets save them."""

import csv
import io
import re
import unicodedata
from contextlib import suppress
from math import isfinite
from pathlib import Path
from typing import NamedTuple

from kernelvar._errors import FeederError
from kernelvar._feeder.documents import decode_text
from kernelvar._feeder.feeder_file import read_bytes

RATING_COLUMNS = ("kva", "max_inject_kvar", "max_absorb_kvar", "min_active_kw")
BEHAVIOUR_COLUMNS = ("agent", "curve", "inverter_power_factor", "excitation")
LOAD_COLUMNS = ("nominal_load_kw", "power_factor")
COLUMNS = (
    *("site", "meter_id", "bus", "connection"),
    *(*RATING_COLUMNS, *BEHAVIOUR_COLUMNS, *LOAD_COLUMNS),
)
_ALIASES = {
    "id": "site",
    "site_id": "site",
    "load": "site",
    "meter": "meter_id",
    "meter_ids": "meter_id",
    "inverter_kva": "kva",
    "inverter_pf": "inverter_power_factor",
    "load_power_factor": "power_factor",
}
_HEADER_WITHIN = 20
_AMBIGUOUS = re.compile(r"[1-9]\d{0,2}([.,])\d{3}")
_GROUPED = re.compile(r"[1-9]\d{0,2}([., '])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+)?")
_YES_NO = {
    **dict.fromkeys(("yes", "y", "true", "1", "1.0"), True),
    **dict.fromkeys(("no", "n", "false", "0", "0.0"), False),
}


class Table(NamedTuple):
    header: list[str]
    rows: list[tuple[int, list[str]]]  # those that are not empty, with their line numbers
    decimal_mark: str


def read_table(path: Path) -> Table:
    data = read_bytes(path)
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise FeederError(f"{path} is a workbook; save the table as CSV")
    text = decode_text(data, str(path))
    for delimiter in ",;\t|":
        lines = io.StringIO(text.replace("\0", ""), newline=None)
        try:
            reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
            rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
        except csv.Error:
            continue
        for index, (line, cells) in enumerate(rows[:_HEADER_WITHIN], 1):
            header = [_column(cell) for cell in cells]
            known = [name for name in header if name in COLUMNS]
            if "site" in known and len(known) > 1:
                if len(set(known)) < len(known):
                    raise FeederError(f"{path}, line {line}: a column appears twice")
                below = [row for row in rows[index:] if any(row[1]) and row[1] != cells]
                return Table(header, below, "," if delimiter == ";" else ".")
    raise FeederError(
        f"{path} needs a header with `site` and at least one of {', '.join(COLUMNS[1:])}"
    )


def folded(name: str) -> str:
    """Without letter case, and with one spelling of accents."""
    return unicodedata.normalize("NFC", name).casefold()


def _column(cell: str) -> str:
    name = re.sub(r"[\s-]+", "_", cell.strip().lower())
    return _ALIASES.get(name, name)


def cell_value(column: str, cell: str, decimal_mark: str) -> float | bool | str:
    """Of a rating, behaviour or load column. Raises ValueError."""
    words = {"curve": ("default",), "excitation": ("absorb", "inject"), "agent": ("yes", "no")}
    if column not in words:
        return _number(column, cell, decimal_mark)
    word = cell.lower()
    if word not in (_YES_NO if column == "agent" else words[column]):
        raise ValueError(f"{column} {cell!r} is not {' or '.join(words[column])}")
    return _YES_NO.get(word, word)


def _number(column: str, cell: str, decimal_mark: str) -> float:
    text = unicodedata.normalize("NFKC", cell).replace("\N{MINUS SIGN}", "-")
    if either := _AMBIGUOUS.fullmatch(text):
        if either[1] != decimal_mark:
            mark = "comma" if either[1] == "," else "point"
            raise ValueError(f"{column} {cell!r} could be read two ways; leave out the {mark}")
    elif grouped := _GROUPED.fullmatch(text):
        text = text.replace(grouped[1], "")
    with suppress(ValueError):
        if isfinite(number := float(text.replace(",", "."))):
            return number
    raise ValueError(f"{column} {cell!r} is not a number")
