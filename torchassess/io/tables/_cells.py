"""A table as cells of text, and which of its rows is the header."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain, islice

import pandas as pd

from torchassess._errors import InputError

MAX_ROWS = 20_000_000
MAX_COLUMNS = 5_000
HEADER_SEARCH_ROWS = 300

MISSING = ("", "NA", "na", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "<NA>")
EXPONENT = r"(?:[eE][+-]?[0-9]+)?"
PLAIN_NUMBER = rf"[+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+){EXPONENT}"
NUMBER_LIKE = "[+\u2212-]?[.,]?[0-9][0-9.,'\u2019 \u00a0\u202f]*" + EXPONENT
# One mark before exactly three digits: 1,234 is either a little over one or over a thousand.
EITHER_WAY = r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}"
TOTAL = r"(?i:(?:grand )?totals?|sum):?"
_BETWEEN = "\0"
"""No text that is read holds this character."""
_BLOCK_ROWS = 20_000


@dataclass(frozen=True)
class Cells:
    """The text of every cell under a header.

    Attributes
    ----------
    places : Index
        Each row's place in the source; the index's name is the word for that place.
    packed : list of str
        Each column as one string, which takes a tenth of the memory of a string for each cell.
    point_is_usual : bool
        Whether ``1.234`` is a little over one, where nothing else in the table tells.
    notes : list of str
        What the user should be told about how the source was read.
    """

    names: list[str]
    places: pd.Index
    packed: list[str]
    point_is_usual: bool = True
    notes: list[str] = field(default_factory=list)

    def column(self, position: int) -> list[str]:
        return self.packed[position].split(_BETWEEN)


def pack(blocks: Iterable[list[str]], width: int) -> list[str]:
    """Gather columns from blocks of cells that run row after row, `width` to a row."""
    pieces = [[_BETWEEN.join(block[at::width]) for at in range(width)] for block in blocks]
    return [_BETWEEN.join(column) for column in zip(*pieces, strict=True)]


def in_blocks(rows: Iterable[list[str]], width: int) -> Iterator[list[str]]:
    """Cut or pad each row to `width`, and join the rows into blocks for `pack`."""
    even = (row if len(row) == width else (row + [""] * width)[:width] for row in rows)
    while block := list(chain.from_iterable(islice(even, _BLOCK_ROWS))):
        yield block


def check_shape(rows: int, columns: int, name: str) -> None:
    """Refuse a table past the limits."""
    for count, limit, what in ((rows, MAX_ROWS, "rows"), (columns, MAX_COLUMNS, "columns")):
        if count > limit:
            raise InputError(
                f"{name} has more than {limit:,} {what}, which is the limit. "
                f"Keep only the {what} that are needed."
            )


def filled_width(row: Sequence[str]) -> int:
    """The number of cells up to the last that is not blank."""
    width = len(row)
    while width and not row[width - 1].strip():
        width -= 1
    return width


def is_number_like(cell: str) -> bool:
    """Whether a cell is a number in some country's spelling."""
    return re.fullmatch(NUMBER_LIKE, cell.strip()) is not None


def find_header(rows: Sequence[Sequence[str]]) -> int | None:
    """The position of the row of column names, below any title, among a table's first rows.

    It is the first row that is about as wide as most rows are. A wide title gives itself away
    when the next row has no numbers either and is wider or set apart.
    """
    widths = [filled_width(row) for row in rows]
    used = [position for position, width in enumerate(widths) if width]
    if not used:
        return None
    wide = [width for width in widths if width > 1] or [1]
    counts = Counter(wide[len(wide) // 2 :])
    usual = max(counts, key=lambda width: (counts[width], width))
    for position, following in zip(used, [*used[1:], None], strict=True):
        row = rows[position]
        filled = sum(bool(cell.strip()) for cell in row)
        if widths[position] < usual - 1 or filled < max(usual / 2, min(usual, 2) - (not row[0])):
            continue
        if following is None or any(is_number_like(cell) for cell in rows[following]):
            return position
        set_apart = following > position + 1 or row[0].startswith("#")
        wider = widths[following] - widths[position]
        if wider < 0 or (wider == 0 and not set_apart):
            return position
    return None


def is_row_of_units(row: Sequence[str], following: Sequence[str]) -> bool:
    """Whether the row under a header has no number, but words above two or more numbers."""
    above = [cell for cell, below in zip(row, following, strict=False) if is_number_like(below)]
    words = [cell for cell in above if cell.strip() not in MISSING and not cell.startswith("#")]
    return len(words) > 1 and not any(is_number_like(cell) or cell[:1].isdigit() for cell in row)


def is_total(cell: str, first: str) -> bool:
    """Whether a row that starts with `cell` sums a table whose first row starts with a number."""
    return re.fullmatch(TOTAL, cell.strip()) is not None and is_number_like(first)


def column_names(header: Sequence[str], name: str, place: str) -> list[str]:
    """The header's cells, trimmed. Refuses a row of data."""
    names = [cell.strip() for cell in header]
    if all(is_number_like(cell) or cell in MISSING for cell in names):
        raise InputError(
            f"{name} has no header: {place} holds only numbers. Add a row of column names."
        )
    return names
