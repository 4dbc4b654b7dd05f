"""Tables in text: commas, semicolons, tabs, bars or spaces between the cells."""

import csv
import itertools
import re
from array import array
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from torchassess._errors import InputError
from torchassess._wording import places, quoted
from torchassess.io.tables._cells import (
    HEADER_SEARCH_ROWS,
    MISSING,
    TOTAL,
    CellTexts,
    check_shape,
    column_names,
    filled_width,
    find_header,
    is_number_like,
    is_row_of_units,
    is_total,
)


def read_delimited(text: str, name: str) -> CellTexts:
    """Find the delimiter and the header, and check every row's length."""
    if not text.strip():
        raise InputError(f"{name} is empty.")
    delimiter = _find_delimiter(list(itertools.islice(_lines(text), HEADER_SEARCH_ROWS)))
    cells = _regular_cells(text, delimiter)
    if cells is None:
        lines = _lines(text)
        spaced = map(_single_spaced, lines) if delimiter == " " else lines
        cells = _find_cells(list(spaced), delimiter, name)
    return replace(cells, point_is_usual=delimiter != ";")


def _lines(text: str) -> Iterator[str]:
    return (match[0] for match in re.finditer(r".*\n|.+", text))


def _regular_cells(text: str, delimiter: str) -> CellTexts | None:
    """The cells of a file with nothing to skip or repair, cut without a loop over rows."""
    header = next(_lines(text)).removesuffix("\n")
    first_row = next(itertools.islice(_lines(text), 1, None), "")
    names = [cell.strip() for cell in header.split(delimiter)]
    if delimiter == " " or len(names) < 2 or '"' in text or "#" in text:
        return None
    if re.search(rf"\n{TOTAL}.*\s*\Z", text[-2000:]):
        return None
    if not all(names) or any(map(is_number_like, names)) or set(names) & set(MISSING):
        return None
    if not any(map(is_number_like, first_row.split(delimiter))):
        return None
    if text.endswith("\n\n") or not text.endswith("\n"):
        text = text.rstrip("\n") + "\n"
    rows = text.encode()[len(header.encode()) + 1 :]
    codes = np.frombuffer(rows, dtype=np.uint8)
    cuts = np.flatnonzero((codes == ord("\n")) | (codes == ord(delimiter)))
    ends = cuts[len(names) - 1 :: len(names)]
    if len(cuts) != rows.count(b"\n") * len(names) or (codes[ends] != ord("\n")).any():
        return None
    if ((last := codes[ends - 1]) <= ord(" ")).any() or (last == ord(delimiter)).any():
        return None
    heading = header.encode()
    alike = (last == heading[-1]) & (codes[np.maximum(ends - len(heading), 0)] == heading[0])
    if any(rows.endswith(heading, 0, end) for end in ends[alike].tolist()):
        return None
    return CellTexts(names, pd.RangeIndex(2, len(ends) + 2, name="line"), rows, delimiter)


def _single_spaced(line: str) -> str:
    return " ".join(re.findall(r'"[^"]*"|\S+', line)) + "\n"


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


def _records(lines: list[str], delimiter: str, name: str) -> Iterator[tuple[int, list[str]]]:
    """Each row's cells, with the place in `lines` where it starts."""
    # A quote that is never closed would swallow the rest; the extra line shows whether one did.
    reader = csv.reader([*lines, "\n"], delimiter=delimiter, skipinitialspace=True)
    start = 0
    try:
        for row in reader:
            if reader.line_num > len(lines) and row:
                raise csv.Error("no closing quote")
            yield start, row
            start = reader.line_num
    except csv.Error as error:
        raise InputError(
            f"{name}, line {start + 1}: a cell does not end ({error}). Look for a stray quote."
        ) from error


def _find_cells(lines: list[str], delimiter: str, name: str) -> CellTexts:
    records = _records(lines, delimiter, name)
    first = list(itertools.islice(records, HEADER_SEARCH_ROWS))
    found = find_header([row for _, row in first])
    position = found or 0
    header_start, header = first[position]
    check_shape(0, len(header), name)
    names = column_names(header, name, f"line {header_start + 1}")
    if _has_row_names(names, first[position + 1 :], lines):
        names = ["", *names]
    needed = filled_width(names)

    below = first[position + 1 : position + 3]
    units = below[0][0] if len(below) == 2 and is_row_of_units(below[0][1], below[1][1]) else None
    numbers, remarks = array("q"), list[int]()

    last = next(
        at for at in reversed(range(len(lines))) if lines[at].strip(f" \n{delimiter}") or not at
    )

    leading, blanks = "", list[int]()
    for start, row in itertools.chain(first[position + 1 :], records):
        if len(row) != len(names) or not row[-1].strip() or row[0][:1] == "#":
            width = filled_width(row)
            if width == 0:
                blanks.append(start + 1)
                continue
            if _is_remark(row, width, needed):
                remarks.append(start + 1)
                continue
            if len(row) < needed or width > len(names):
                raise _uneven_row(name, start, row, len(names), delimiter)
        if row == header or start == units or (start >= last and is_total(row[0], leading)):
            remarks.append(start + 1)
            continue
        leading = leading or row[0]
        numbers.append(start + 1)
    if not numbers:
        raise InputError(f"{name} has a header (line {header_start + 1}) but no rows under it.")

    notes = []
    if any(filled_width(row) for _, row in first[:position]):
        notes.append(f"{name}: the header is on line {header_start + 1}; what is above is skipped.")
    if remarks:
        notes.append(
            f"{name}: skipped the remarks, headings or totals on {places(remarks, 'line')}."
        )
    rows = _kept_rows(lines, numbers, [*blanks, *remarks])
    # Unnamed columns at the end may be absent from some rows, and cannot be asked for.
    index = pd.Index(np.array(numbers), name="line")
    return CellTexts(names[:needed], index, rows, delimiter, notes=notes)


def _kept_rows(lines: list[str], kept: Sequence[int], skipped: list[int]) -> bytes:
    """The rows that start on the `kept` lines, counted from 1. Each runs on to the next row."""
    starts = np.asarray(kept)
    gaps = np.array([*sorted(line for line in skipped if line > starts[0]), len(lines) + 1])
    ends, firsts = np.unique(gaps[np.searchsorted(gaps, starts)], return_index=True)
    runs = (lines[start - 1 : end - 1] for start, end in zip(starts[firsts], ends, strict=True))
    return "".join(itertools.chain.from_iterable(runs)).encode()


def _is_remark(row: list[str], width: int, needed: int) -> bool:
    """A comment or a footnote: words alone on a line, where several cells are expected."""
    if row[0].startswith("#") and not row[0].startswith("#N/A"):
        return width < needed or row[0].startswith("# ")
    if row[0].startswith("```"):
        return width == 1
    words = row[0].split()
    return width == 1 < needed and len(words) > 2 and not is_number_like(words[0])


def _has_row_names(names: list[str], rows: list[tuple[int, list[str]]], lines: list[str]) -> bool:
    """R's ``write.table`` starts each row with its name, and has no heading for them."""
    used = [(start, row) for start, row in rows if filled_width(row)]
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
