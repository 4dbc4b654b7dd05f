"""From cells of text to typed columns: what is missing, and what is a number."""

from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from torchassess.io.tables._cells import EXPONENT, MISSING, NUMBER_LIKE, CellTexts

_SPACERS = "'\u2019 \u00a0\u202f"
_MISSING = frozenset(MISSING)
_PLAIN = (np.int64, np.float64, np.bool_)
_NUMERALS = {0x2212: "-"} | {ord(sign) + 0xFEE0: sign for sign in "0123456789+-."}
"""The true minus sign, and the full-width forms of East Asian keyboards."""


@dataclass(frozen=True)
class Columns:
    """A table's values.

    Attributes
    ----------
    frame : DataFrame
        Indexed by each row's place in the source; the index's name is the word for that place.
    notes : list of str
        What the user should be told about how the source was read.
    cells : Cells or None
        The text that the values came from, since ``4.10`` and ``37E5`` can be names.
    ambiguous : set of int
        Positions of columns left as text because their decimal mark is in doubt.
    geometry : GeoSeries or None
    """

    frame: pd.DataFrame
    notes: list[str] = field(default_factory=list)
    cells: CellTexts | None = None
    ambiguous: frozenset[int] = frozenset()
    geometry: Any = None


def type_columns(cells: CellTexts, name: str) -> Columns:
    """Make numbers, or truth values, of the columns that hold nothing else.

    The decimal mark is learnt from the values that can be read in only one way: first those
    of the column itself, then those of the whole table. With no such value, a point is a
    decimal point where that is usual, and otherwise the column is left as ambiguous.
    """
    parsed = cells.values()
    # Whole numbers that are too long, and truth values with gaps, come as objects of other kinds.
    unclear = [at for at in parsed if parsed[at].dtype not in _PLAIN and not _is_text(parsed[at])]
    if unclear:
        parsed[unclear] = cells.text(unclear)
    values = [each if each.dtype in _PLAIN else _plain(each) for _, each in parsed.items()]
    texts = {at: text for at, text in enumerate(values) if text.dtype == "string"}
    numeric = {at: _in_ascii(column) for at, column in texts.items() if _is_numeric(column)}
    floats = [at for at, column in enumerate(values) if column.dtype == np.float64]
    if floats and (numeric or not cells.point_is_usual):
        pointed = {at: _tidy_distinct(column) for at, column in cells.text(floats).items()}
        numeric |= {at: column for at, column in pointed.items() if _is_numeric(column)}
    fitting = {at: _fitting_marks(column) for at, column in numeric.items()}
    certain = {marks for marks in fitting.values() if len(marks) == 1}
    ambiguous = set()
    for at, marks in fitting.items():
        column = numeric[at]
        if len(marks) == 2:
            in_doubt = "".join(mark for mark in marks if column.str.contains(f"[{mark}]").any())
            if not in_doubt or (in_doubt == "." and cells.point_is_usual and "," not in certain):
                marks = "."
            elif certain == {in_doubt}:
                marks = in_doubt
            else:
                values[at] = column
                ambiguous.add(at)
        if len(marks) == 1:
            grouping = f"[{_SPACERS}{'.' if marks == ',' else ','}]"
            values[at] = to_floats(
                column.str.replace(grouping, "", regex=True).str.replace(",", ".")
            )
    frame = pd.concat(values, axis=1).set_axis(cells.names, axis=1)
    notes = [f"{name} was read with decimal commas."] if "," in certain else []
    return Columns(frame, cells.notes + notes, cells, frozenset(ambiguous))


def written(cells: CellTexts, position: int) -> pd.Series:
    """A column as it was typed."""
    return _tidy_distinct(cells.text([position])[position])


def tidy_text(column: pd.Series) -> pd.Series:
    """Text without surrounding spaces, and missing where it says so."""
    text = column.astype("string").str.strip()
    return text.mask(text.isin(MISSING))


def to_floats(text: pd.Series) -> pd.Series:
    """Plain numbers, correctly rounded."""
    cells = text.to_numpy(dtype=object, na_value="nan")
    return pd.Series(cells.astype(np.float64), index=text.index)


def _is_text(column: pd.Series) -> bool:
    return pd.api.types.infer_dtype(column) == "string"


def _tidy_distinct(column: pd.Series) -> pd.Series:
    """As `tidy_text`, but quicker where values repeat."""
    codes, distinct = pd.factorize(column, use_na_sentinel=False)
    return tidy_text(pd.Series(distinct)).take(codes).set_axis(column.index)


def _plain(column: pd.Series) -> pd.Series:
    """Text, or numbers if only spaces around a missing value or their length hid them."""
    with suppress(ValueError):
        numbers = map(_float_or_missing, column)
        return pd.Series(np.fromiter(numbers, np.float64, len(column)), index=column.index)
    distinct = column.drop_duplicates().astype("string")
    return column.astype("string") if tidy_text(distinct).equals(distinct) else tidy_text(column)


def _float_or_missing(cell: str | float) -> float:
    if not isinstance(cell, str) or cell.strip() in _MISSING:
        return np.nan
    # Python itself would also read 1_000, and the digits of other scripts.
    if not cell.isascii() or "_" in cell:
        raise ValueError(cell)
    return float(cell)


def _in_ascii(text: pd.Series) -> pd.Series:
    return text.str.translate(_NUMERALS) if text.str.contains("[^ -~]").any() else text


def _is_numeric(text: pd.Series) -> bool:
    """Whether every value is a number in some country's spelling. The first few usually tell."""
    parts = (_in_ascii(part.dropna()) for part in (text.head(100), text))
    return all(part.str.fullmatch(NUMBER_LIKE).all() for part in parts)


def _fitting_marks(column: pd.Series) -> str:
    """The decimal marks under which every value is a well-formed number."""
    values = column.dropna()
    marks = ""
    for mark, other in (".,", ",."):
        whole = f"(?:[0-9]*|[1-9][0-9]{{0,2}}(?:[{other}{_SPACERS}][0-9]{{3}})+)"
        if values.str.fullmatch(f"[+-]?{whole}(?:[{mark}][0-9]*)?{EXPONENT}").all():
            marks += mark
    return marks
