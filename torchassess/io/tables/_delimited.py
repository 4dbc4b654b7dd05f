"""Tables in text: commas, semicolons, tabs, bars or spaces between the cells."""

import csv
import io
import itertools
import re
from array import array
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from torchassess._errors import InputError
from torchassess._wording import places, quoted
from torchassess.io.tables._cells import (
    EXACT_FLOATS,
    HEADER_SEARCH_ROWS,
    MISSING,
    NUMBER_LIKE,
    Cells,
    check_shape,
    column_names,
    filled_width,
    find_header,
    interpret,
    is_number_like,
    tidy_text,
)


@dataclass(frozen=True)
class _Body:
    """The rows of data, with everything else taken out."""

    data: bytes
    delimiter: str
    names: list[str]
    lines: pd.Index

    def parse(self, **options: Any) -> pd.DataFrame:
        frame = pd.read_csv(
            io.BytesIO(self.data),
            sep=self.delimiter,
            header=None,
            names=range(len(self.names)),
            index_col=False,
            skipinitialspace=True,
            skip_blank_lines=False,
            keep_default_na=False,
            na_values=MISSING,
            low_memory=False,
            **EXACT_FLOATS,
            **{"usecols": range(len(self.names)), **options},
        )
        return frame.set_axis(self.lines)

    def written(self, position: int) -> pd.Series:
        return tidy_text(self.parse(usecols=[position], dtype=str)[position])


def read_delimited(text: str, name: str) -> Cells:
    """Find the delimiter and the header, check every row's length, and read the values."""
    if not text.strip():
        raise InputError(f"{name} is empty.")
    delimiter = _find_delimiter(list(itertools.islice(_lines(text), HEADER_SEARCH_ROWS)))
    body, notes = _regular_body(text, delimiter), list[str]()
    if body is None:
        lines = _lines(text)
        spaced = map(_single_spaced, lines) if delimiter == " " else lines
        body, notes = _find_body(list(spaced), delimiter, name)
    check_shape(len(body.lines), len(body.names), name)
    if delimiter != ";":
        frame = body.parse()
        if not any(_hides_numbers(frame[position]) for position in frame):
            return Cells(frame.set_axis(body.names, axis=1), notes, body.written)
    written = body.parse(dtype=str).set_axis(body.names, axis=1)
    cells = interpret(written, name, point_is_usual=delimiter != ";")
    return replace(cells, notes=notes + cells.notes)


def _lines(text: str) -> Iterator[str]:
    return (match[0] for match in re.finditer(r".*\n|.+", text))


def _regular_body(text: str, delimiter: str) -> _Body | None:
    """The body of a file with nothing to skip or repair, which is told without a loop over rows."""
    header, _, rest = text.partition("\n")
    names = [cell.strip() for cell in header.split(delimiter)]
    if delimiter == " " or len(names) < 2 or '"' in text or "#" in text:
        return None
    if not all(names) or any(map(is_number_like, names)) or set(names) & set(MISSING):
        return None
    if not any(map(is_number_like, rest.partition("\n")[0].split(delimiter))):
        return None
    data = (rest.rstrip("\n") + "\n").encode()
    codes = np.frombuffer(data, dtype=np.uint8)
    ends, cuts = np.flatnonzero(codes == ord("\n")), np.flatnonzero(codes == ord(delimiter))
    counts, last = np.diff(np.searchsorted(cuts, ends), prepend=0), codes[ends - 1]
    if (counts != len(names) - 1).any() or ((last <= ord(" ")) | (last == ord(delimiter))).any():
        return None
    return _Body(data, delimiter, names, pd.RangeIndex(2, len(ends) + 2, name="line"))


def _single_spaced(line: str) -> str:
    return " ".join(re.findall(r'"[^"]*"|\S+', line)) + "\n"


def _hides_numbers(column: pd.Series) -> bool:
    if pd.api.types.is_numeric_dtype(column):
        return False
    return bool(tidy_text(column.head(1000)).dropna().str.fullmatch(NUMBER_LIKE).all())


def _find_delimiter(lines: list[str]) -> str:
    """The delimiter that gives the most even rows under a header; spaces as a last resort."""

    def evenness(delimiter: str) -> tuple[float, int]:
        sample = [_single_spaced(line) for line in lines] if delimiter == " " else lines
        try:
            rows = list(csv.reader(sample, delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            return 0.0, 0
        header = find_header(rows)
        if header is None or len(rows[header]) < 2:
            return 0.0, 0
        widths = [len(row) for row in rows[header:] if filled_width(row) > 1] or [0]
        used = sum(filled_width(row) > 0 for row in rows[header:])
        return (max(Counter(widths).values()) + (len(set(widths[:2])) > 1)) / used, used

    scores = {delimiter: evenness(delimiter) for delimiter in "\t;|,"}
    best = max(scores, key=lambda delimiter: (min(scores[delimiter][0], 1), scores[delimiter][1]))
    if scores[best][0] > 0:
        return best
    return " " if "," not in lines[0] and evenness(" ")[0] > 0.5 else ","


def _records(lines: list[str], delimiter: str, name: str) -> Iterator[tuple[int, int, list[str]]]:
    """Each row's cells, with the slice of `lines` that it takes up."""
    # A quote that is never closed would swallow the rest; the extra line shows whether one did.
    reader = csv.reader([*lines, "\n"], delimiter=delimiter, skipinitialspace=True)
    start = 0
    try:
        for row in reader:
            if reader.line_num > len(lines) and row:
                raise csv.Error("no closing quote")
            yield start, reader.line_num, row
            start = reader.line_num
    except csv.Error as error:
        raise InputError(
            f"{name}, line {start + 1}: a cell does not end ({error}). Look for a stray quote."
        ) from error


def _find_body(lines: list[str], delimiter: str, name: str) -> tuple[_Body, list[str]]:
    records = _records(lines, delimiter, name)
    first = list(itertools.islice(records, HEADER_SEARCH_ROWS))
    found = find_header([row for _, _, row in first])
    position = found or 0
    header_start, _, header = first[position]
    check_shape(0, len(header), name)
    names = column_names(header, name, f"line {header_start + 1}")
    if _has_row_names(names, first[position + 1 :], lines):
        names = ["", *names]
    needed = filled_width(names)

    kept: list[str] = []
    numbers, remarks = array("q"), []
    for source in (first[position + 1 :], records):
        for start, stop, row in source:
            is_even = len(row) == len(names) and row[-1] and not row[0].startswith("#")
            if not is_even or row[-1].isspace():
                width = filled_width(row)
                if width == 0:
                    continue
                if _is_remark(row, width, needed):
                    remarks.append(start + 1)
                    continue
                if len(row) < needed or width > len(names):
                    raise _uneven_row(name, start, row, len(names), delimiter)
            kept.append("".join(lines[start:stop]))
            numbers.append(start + 1)
    if not kept:
        raise InputError(f"{name} has a header (line {header_start + 1}) but no rows under it.")

    notes = []
    if any(filled_width(row) for _, _, row in first[:position]):
        notes.append(f"{name}: the header is on line {header_start + 1}; what is above is skipped.")
    if remarks:
        notes.append(f"{name}: skipped the remarks on {places(remarks, 'line')}.")
    # Unnamed columns at the end may be absent from some rows, and cannot be asked for.
    index = pd.Index(np.array(numbers), name="line")
    return _Body("".join(kept).encode(), delimiter, names[:needed], index), notes


def _is_remark(row: list[str], width: int, needed: int) -> bool:
    """A comment or a footnote: words alone on a line, where several cells are expected."""
    if row[0].startswith("#") and not row[0].startswith("#N/A"):
        return width < needed or row[0].startswith("# ")
    words = row[0].split()
    return width == 1 < needed and len(words) > 2 and not is_number_like(words[0])


def _has_row_names(
    names: list[str], rows: list[tuple[int, int, list[str]]], lines: list[str]
) -> bool:
    """R's ``write.table`` starts each row with its name, and has no heading for them."""
    used = [(start, row) for start, _, row in rows if filled_width(row)]
    if not used or any(len(row) != len(names) + 1 for _, row in used):
        return False
    labels = [row[0] for _, row in used]
    marked = labels[0] == "1" or all(lines[start].startswith('"') for start, _ in used)
    return marked and len(set(labels)) == len(labels) and any(row[-1] for _, row in used)


def _uneven_row(name: str, start: int, row: list[str], width: int, delimiter: str) -> InputError:
    if len(row) < width:
        remedy = "Complete the row or remove it; if it is the last, the file may be cut short."
    elif delimiter == ",":
        remedy = "Look for a decimal comma, or a comma in text that is not in quotes."
    else:
        remedy = "Put text that holds the delimiter in quotes."
    return InputError(
        f"{name}, line {start + 1} has {len(row)} cells where the header has {width}: "
        f"{quoted(delimiter.join(row))}. {remedy}"
    )
