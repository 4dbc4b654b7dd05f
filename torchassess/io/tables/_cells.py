"""A table as cells of text, and which of its rows is the header."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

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
# pandas rounds every float correctly from 3.1 on; before that it must be asked to.
_ROUNDS_CORRECTLY = tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1)
_EXACT_FLOATS: dict[str, Any] = {} if _ROUNDS_CORRECTLY else {"float_precision": "round_trip"}


@dataclass(frozen=True)
class CellTexts:
    """The text of every cell under a header.

    Attributes
    ----------
    places : Index
        Each row's place in the source; the index's name is the word for that place.
    rows, delimiter : bytes, str
        The rows of data and nothing else, as UTF-8 text with at least a cell for each name. That
        takes a tenth of the memory of a string for each cell, and pandas can cut it.
    point_is_usual : bool
        Whether ``1.234`` is a little over one, where nothing else in the table tells.
    notes : list of str
        What the user should be told about how the source was read.
    """

    names: list[str]
    places: pd.Index
    rows: bytes
    delimiter: str = ","
    point_is_usual: bool = True
    notes: list[str] = field(default_factory=list)

    def text(self, positions: Sequence[int]) -> pd.DataFrame:
        """These columns as they were typed, under their positions."""
        return self._cut(positions, dtype=object, na_filter=False)

    def values(self) -> pd.DataFrame:
        """Every column: numbers or truth values where all are spelled plainly, and else text."""
        missing = {"keep_default_na": False, "na_values": MISSING}
        return self._cut(range(len(self.names)), **missing, **_EXACT_FLOATS)

    def _cut(self, positions: Sequence[int], **options: Any) -> pd.DataFrame:
        frame = pd.read_csv(
            io.BytesIO(self.rows),
            sep=self.delimiter,
            header=None,
            usecols=positions,
            index_col=False,
            skipinitialspace=True,
            skip_blank_lines=False,
            low_memory=False,
            **options,
        )
        return frame.set_axis(self.places)


def as_rows(rows: Iterable[list[str]], width: int) -> bytes:
    """Rows of cells as `CellTexts` holds them, each cut or padded to `width`."""
    text = io.StringIO()
    csv.writer(text).writerows((row + [""] * width)[:width] for row in rows)
    return text.getvalue().encode(errors="replace")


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
