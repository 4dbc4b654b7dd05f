"""The two small tables of numbers that hold a mesh."""

from __future__ import annotations

import codecs
import csv
import re
from pathlib import Path

import numpy as np

from ._errors import GeometryError

_MOST_BYTES = 2**26
_HEADER_SEARCH_LINES = 150
_DELIMITERS = ",;\t| "
# UTF-32 comes first, because its little-endian mark begins with UTF-16's.
_ENCODINGS = {
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
}
_NUMERALS = {0x2212: "-"} | {ord(sign) + 0xFEE0: sign for sign in "0123456789+-."}

Line = tuple[int, str]


def read_columns(path: Path, names: tuple[str, ...]) -> np.ndarray:
    """The columns ``names``, in any case and order, of a delimited file; shape (rows, names).

    Whatever is above their header is skipped, as are comments and a row of units.
    """
    lines = [
        (number, line)
        for number, line in enumerate(_read_text(path).splitlines(), start=1)
        if line.strip(_DELIMITERS) and not line.startswith(("# ", "```"))
    ]
    if len(lines) < 2:
        raise GeometryError(f"{path} has no rows. It needs the columns {', '.join(names)}.")
    start, delimiter, header = _find_header(path, lines, names)
    rows = [(line, _fields(path, line, delimiter)) for line in lines[start + 1 :]]
    if rows and not any(re.search(r"\d|^NA$|#", field) for field in rows[0][1]):
        del rows[0]
    if not rows:
        raise GeometryError(f"{path} has no rows under its header.")
    # R's write.table starts each row with its number, and has no heading for those.
    if all(row[0] == str(n) and len(row) == len(header) + 1 for n, (_, row) in enumerate(rows, 1)):
        header = ["", *header]
    columns = [header.index(name.lower()) for name in names]
    mark = _decimal_mark([field for _, row in rows for field in row])

    values = np.empty((len(rows), len(names)))
    for place, ((number, line), fields) in enumerate(rows):
        if len(fields) != len(header):
            raise GeometryError(
                f"{path}, line {number}, has {len(fields)} fields; its header has {len(header)}."
            )
        try:
            values[place] = [_number(fields[column], mark) for column in columns]
        except ValueError:
            raise GeometryError(
                f"{path}, line {number}, needs a number in each of {', '.join(names)}: "
                f"{line[:80]!r}."
            ) from None
    return values


def write_columns(path: Path, names: tuple[str, ...], values: np.ndarray) -> None:
    """Write ``values`` as CSV, with every digit."""
    with path.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows([names, *values.tolist()])


def _read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            content = file.read(_MOST_BYTES + 1)
    except OSError as error:
        raise GeometryError(
            f"Cannot read {path}: {error.strerror}. A mesh is a folder that holds "
            "vertices.csv (X, Y) and triangles.csv (a, b, c)."
        ) from None
    if len(content) > _MOST_BYTES:
        raise GeometryError(
            f"{path} holds more than {_MOST_BYTES // 2**20} MB, which is the limit."
        )
    marked = (encoding for marks, encoding in _ENCODINGS.items() if content.startswith(marks))
    text = content.decode(next(marked, "utf-8-sig"), errors="replace")
    return text.translate(_NUMERALS)


def _find_header(
    path: Path, lines: list[Line], names: tuple[str, ...]
) -> tuple[int, str, list[str]]:
    """The place of the first line that has each name once, its delimiter, and its fields."""
    for start, line in enumerate(lines[:_HEADER_SEARCH_LINES]):
        for delimiter in _DELIMITERS:
            header = [field.lower() for field in _fields(path, line, delimiter)]
            if all(header.count(name.lower()) == 1 for name in names):
                return start, delimiter, header
    wanted = ", and ".join(f"one column named {name}" for name in names)
    raise GeometryError(f"{path} needs {wanted}; its first line is {lines[0][1][:80]!r}.")


def _fields(path: Path, line: Line, delimiter: str) -> list[str]:
    number, text = line
    text = text.strip() if delimiter == " " else text
    try:
        fields = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
    except csv.Error as error:
        raise GeometryError(f"{path}, line {number}, is not CSV: {error}.") from None
    return [field.strip() for field in fields]


def _decimal_mark(fields: list[str]) -> str:
    """A comma, if some number has one after its last point and none has a point after a comma."""
    numbers = [field for field in fields if re.fullmatch(r"[-+\d.,\s'eE]+", field)]
    last = {max(",.", key=number.rfind) for number in numbers if "," in number}
    return "," if last == {","} else "."


def _number(field: str, mark: str) -> float:
    whole, _, fraction = field.partition(mark)
    if re.fullmatch(r"[-+]?\d{1,3}([.,'\s]\d{3})+", whole):
        whole = re.sub(r"[.,'\s]", "", whole)
    return float(f"{whole}.{fraction}" if fraction else whole)
