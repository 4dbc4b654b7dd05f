"""What a table's cells mean: which row is the header, what is missing, what is a number."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from torchassess._errors import InputError

MAX_ROWS = 20_000_000
MAX_COLUMNS = 5_000
HEADER_SEARCH_ROWS = 300

# pandas rounds every float correctly from 3.1 on; before that it must be asked to.
_PANDAS_VERSION = tuple(int(part) for part in pd.__version__.split(".")[:2])
EXACT_FLOATS: dict[str, Any] = (
    {} if _PANDAS_VERSION >= (3, 1) else {"float_precision": "round_trip"}
)

MISSING = ("", "NA", "na", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "<NA>")
_EXPONENT = r"(?:[eE][+-]?[0-9]+)?"
PLAIN_NUMBER = rf"[+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+){_EXPONENT}"
NUMBER_LIKE = "[+\u2212-]?[.,]?[0-9][0-9.,'\u2019 \u00a0\u202f]*" + _EXPONENT
# One mark before exactly three digits: 1,234 is either a little over one or over a thousand.
EITHER_WAY = r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}"
_SPACERS = "'\u2019 \u00a0\u202f"


@dataclass(frozen=True)
class Cells:
    """What a reader of one format hands over.

    Attributes
    ----------
    frame : DataFrame
        Indexed by each row's place in the source; the index's name is the word for that place.
    notes : list of str
        What the user should be told about how the source was read.
    written : callable or None
        Gives a column, by position, as it was typed. ``4.10`` and ``37E5`` can be names.
    ambiguous : set of int
        Positions of columns left as text because their decimal mark is in doubt.
    geometry : GeoSeries or None
    """

    frame: pd.DataFrame
    notes: list[str] = field(default_factory=list)
    written: Callable[[int], pd.Series] | None = None
    ambiguous: frozenset[int] = frozenset()
    geometry: Any = None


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


def column_names(header: Sequence[str], name: str, place: str) -> list[str]:
    """The header's cells, trimmed. Refuses a row of data."""
    names = [cell.strip() for cell in header]
    if all(is_number_like(cell) or cell in MISSING for cell in names):
        raise InputError(
            f"{name} has no header: {place} holds only numbers. Add a row of column names."
        )
    return names


def tidy_text(column: pd.Series) -> pd.Series:
    """Text without surrounding spaces, and missing where it says so."""
    text = column.astype("string").str.strip()
    return text.mask(text.isin(MISSING))


def to_floats(text: pd.Series) -> pd.Series:
    """Plain numbers, correctly rounded."""
    cells = text.to_numpy(dtype=object, na_value="nan")
    return pd.Series(cells.astype(np.float64), index=text.index)


def interpret(text: pd.DataFrame, name: str, *, point_is_usual: bool) -> Cells:
    """Turn the columns of `text` that hold only numbers into numbers.

    The decimal mark is learnt from the values that can be read in only one way: first those
    of the column itself, then those of the whole table. With no such value, a point is a
    decimal point if `point_is_usual`, and otherwise the column is left as ambiguous.
    """
    columns = [tidy_text(text.iloc[:, position]) for position in range(text.shape[1])]
    candidates = {
        position: column.str.replace("\u2212", "-")
        for position, column in enumerate(columns)
        if column.dropna().str.fullmatch(NUMBER_LIKE).all()
    }
    fitting = {position: _fitting_marks(column) for position, column in candidates.items()}
    certain = {marks for marks in fitting.values() if len(marks) == 1}
    values, ambiguous = list(columns), set()
    for position, marks in fitting.items():
        column = candidates[position]
        if len(marks) == 2:
            in_doubt = "".join(mark for mark in marks if column.str.contains(f"[{mark}]").any())
            if not in_doubt or (in_doubt == "." and point_is_usual and "," not in certain):
                marks = "."
            elif certain == {in_doubt}:
                marks = in_doubt
            else:
                ambiguous.add(position)
        if len(marks) == 1:
            grouping = f"[{_SPACERS}{'.' if marks == ',' else ','}]"
            plain = column.str.replace(grouping, "", regex=True).str.replace(",", ".")
            values[position] = to_floats(plain)
    frame = pd.concat(values, axis=1).set_axis(text.columns, axis=1)
    notes = [f"{name} was read with decimal commas."] if "," in certain else []
    return Cells(frame, notes, columns.__getitem__, frozenset(ambiguous))


def _fitting_marks(column: pd.Series) -> str:
    """The decimal marks under which every value is a well-formed number."""
    values = column.dropna()
    marks = ""
    for mark, other in (".,", ",."):
        whole = f"(?:[0-9]*|[1-9][0-9]{{0,2}}(?:[{other}{_SPACERS}][0-9]{{3}})+)"
        if values.str.fullmatch(f"[+-]?{whole}(?:[{mark}][0-9]*)?{_EXPONENT}").all():
            marks += mark
    return marks
