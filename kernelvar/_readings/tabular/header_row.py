"""Which of a table's first rows is its header."""

from collections.abc import Collection, Sequence

from kernelvar._readings.containers.delimited import Row
from kernelvar._readings.tabular import headers
from kernelvar._readings.values.dates import read_period, read_time
from kernelvar._readings.values.numbers import is_number

_CELLS_JUDGED = 40


def header_score(head: Sequence[Row], index: int) -> tuple[bool, bool, int, int, int]:
    """How much a row looks like the header. Title rows and rows of data score less."""
    row = head[index]
    cells = [cell for cell in row.cells[:_CELLS_JUDGED] if cell]
    known = sum(bool(headers.header_role(c) or headers.header_measure(c)) for c in cells)
    plausible = _may_be_header(row) and (known > 0 or not holds_data(row))
    plausible = plausible and not _heads_preamble(head, index)
    data = next((below for below in head[index + 1 : index + 4] if holds_data(below)), None)
    above_data = data is not None and len(data.cells) + known >= row.width >= data.width - 1
    return plausible and known > 1, plausible and above_data, plausible * known, len(cells), -index


def is_time(cell: str) -> bool:
    """A date, a time or a period that is not also a number."""
    return not is_number(cell) and bool(read_time(cell) or read_period(cell))


def holds_data(row: Row) -> bool:
    cells = row.cells[:_CELLS_JUDGED]
    is_timed = any(read_time(cell) or read_period(cell) for cell in cells)
    return row.width > 1 and is_timed and any(map(is_number, cells))


def _may_be_header(row: Row) -> bool:
    cells = row.cells[:_CELLS_JUDGED]
    timed = any((read_time(cell) and not cell.isdigit()) or read_period(cell) for cell in cells)
    return row.width > 1 and not timed


def _heads_preamble(head: Sequence[Row], index: int) -> bool:
    """Whether a row names the cells of a row or two about the export, above the real header."""
    if index + 3 >= len(head) or _may_be_header(head[index + 1]):
        return False
    for at in (index + 2, index + 3):
        row, below = head[at], head[at + 1 : at + 3]
        is_words = _may_be_header(row) and not any(map(is_number, row.cells))
        if is_words and row.cells[:2] != head[index].cells[:2]:
            return any(holds_data(data) and data.width <= row.width for data in below)
    return False


def best_header(head: Sequence[Row], named: Collection[str] = ()) -> int:
    """An index into `head`, which must not be empty. Options have `named` some folded headers."""
    scores = []
    for index in range(len(head)):
        scores.append(header_score(head, index))
        if all(scores[-1][:2]):
            break
    best = scores.index(max(scores))

    def mentions(index: int) -> int:
        count = sum(headers.folded(cell) in named for cell in head[index].cells)
        return count if count and _may_be_header(head[index]) and not holds_data(head[index]) else 0

    if named and not mentions(best):
        return max((best, *range(len(head))), key=mentions)
    return best
