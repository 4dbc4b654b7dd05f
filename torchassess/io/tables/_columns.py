"""From cells of text to typed columns: what is missing, and what is a number."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from torchassess.io.tables._cells import EXPONENT, MISSING, NUMBER_LIKE, Cells

_SPACERS = "'\u2019 \u00a0\u202f"
_TRUTH = {"True": True, "TRUE": True, "true": True, "False": False, "FALSE": False, "false": False}
_MISSING = frozenset(MISSING)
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
    cells: Cells | None = None
    ambiguous: frozenset[int] = frozenset()
    geometry: Any = None


def type_columns(cells: Cells, name: str) -> Columns:
    """Make numbers, or truth values, of the columns that hold nothing else.

    The decimal mark is learnt from the values that can be read in only one way: first those
    of the column itself, then those of the whole table. With no such value, a point is a
    decimal point where that is usual, and otherwise the column is left as ambiguous.
    """
    values = [_plain(cells, position) for position in range(len(cells.names))]
    texts = {
        at: _in_ascii(text, cells.packed[at])
        for at, text in enumerate(values)
        if text.dtype == "string"
    }
    numeric = {at: column for at, column in texts.items() if _is_numeric(column)}
    if numeric or not cells.point_is_usual:
        floats = [at for at, column in enumerate(values) if column.dtype == np.float64]
        pointed = {at: written(cells, at) for at in floats}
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


def written(cells: Cells, position: int) -> pd.Series:
    """A column as it was typed."""
    codes, distinct = pd.factorize(np.array(cells.column(position), dtype=object))
    return tidy_text(pd.Series(distinct, dtype=object)).take(codes).set_axis(cells.places)


def tidy_text(column: pd.Series) -> pd.Series:
    """Text without surrounding spaces, and missing where it says so."""
    text = column.astype("string").str.strip()
    return text.mask(text.isin(MISSING))


def to_floats(text: pd.Series) -> pd.Series:
    """Plain numbers, correctly rounded."""
    cells = text.to_numpy(dtype=object, na_value="nan")
    return pd.Series(cells.astype(np.float64), index=text.index)


def _plain(cells: Cells, position: int) -> pd.Series:
    """A column as whole numbers, numbers with points, truth values or, failing those, text."""
    packed, column = cells.packed[position], cells.column(position)
    readings: list[tuple[Callable[[str], Any], type]] = [(_TRUTH.__getitem__, np.bool_)]
    # Python itself would also read 1_000, and the digits of other scripts.
    if packed.isascii() and "_" not in packed:
        readings += [(int, np.int64), (float, np.float64), (_float_or_missing, np.float64)]
    for read, kind in readings:
        with suppress(KeyError, ValueError, OverflowError):
            return pd.Series(np.fromiter(map(read, column), kind, len(column)), index=cells.places)
    return written(cells, position)


def _float_or_missing(cell: str) -> float:
    return np.nan if cell.strip() in _MISSING else float(cell)


def _in_ascii(text: pd.Series, packed: str) -> pd.Series:
    return text if packed.isascii() else text.str.translate(_NUMERALS)


def _is_numeric(text: pd.Series) -> bool:
    """Whether every value is a number in some country's spelling. The first few usually tell."""
    return all(part.dropna().str.fullmatch(NUMBER_LIKE).all() for part in (text.head(100), text))


def _fitting_marks(column: pd.Series) -> str:
    """The decimal marks under which every value is a well-formed number."""
    values = column.dropna()
    marks = ""
    for mark, other in (".,", ",."):
        whole = f"(?:[0-9]*|[1-9][0-9]{{0,2}}(?:[{other}{_SPACERS}][0-9]{{3}})+)"
        if values.str.fullmatch(f"[+-]?{whole}(?:[{mark}][0-9]*)?{EXPONENT}").all():
            marks += mark
    return marks
