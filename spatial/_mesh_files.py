"""The two small tables of numbers that hold a mesh."""

from __future__ import annotations

import codecs
import csv
from pathlib import Path

import numpy as np

from ._errors import GeometryError


def read_columns(path: Path, names: tuple[str, ...]) -> np.ndarray:
    """The columns ``names``, in any case and order, of a delimited file; shape (rows, names)."""
    lines = [
        (number, line)
        for number, line in enumerate(_read_text(path).splitlines(), start=1)
        if line.strip(" \t,;")
    ]
    if len(lines) < 2:
        raise GeometryError(f"{path} has no rows. It needs the columns {', '.join(names)}.")
    delimiter = max(",;\t", key=lines[0][1].count)
    header = [name.lower() for name in _fields(path, *lines[0], delimiter)]
    for name in names:
        if header.count(name.lower()) != 1:
            raise GeometryError(
                f"{path} needs one column named {name}; its first line is {lines[0][1][:80]!r}."
            )
    columns = [header.index(name.lower()) for name in names]

    values = np.empty((len(lines) - 1, len(names)))
    for row, (number, line) in enumerate(lines[1:]):
        fields = _fields(path, number, line, delimiter)
        if len(fields) != len(header):
            raise GeometryError(
                f"{path}, line {number}, has {len(fields)} fields; its header has {len(header)}."
            )
        if delimiter == ";":  # Spreadsheets that separate with semicolons write decimal commas.
            fields = [field.replace(",", ".") for field in fields]
        try:
            values[row] = [float(fields[column]) for column in columns]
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
        content = path.read_bytes()
    except OSError as error:
        raise GeometryError(
            f"Cannot read {path}: {error.strerror}. A mesh is a folder that holds "
            "vertices.csv (X, Y) and triangles.csv (a, b, c)."
        ) from None
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    return content.decode("utf-16" if wide else "utf-8-sig", errors="replace")


def _fields(path: Path, number: int, line: str, delimiter: str) -> list[str]:
    try:
        fields = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error as error:
        raise GeometryError(f"{path}, line {number}, is not CSV: {error}.") from None
    return [field.strip() for field in fields]
