"""The tables of a model file: columns of a part, to and from a CSV file.

A field with several values a row is a block of columns. It is written wide, as ``values_3`` and
so on, where 3 is the age or the bin's lower edge, and read either wide or long.
"""

import functools
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, get_args, get_origin

import numpy as np
import pandas as pd

from torchassess._errors import InputError
from torchassess._wording import listed, quoted, suggest
from torchassess.assessment import DataPart as TablePart
from torchassess.assessment import subclasses
from torchassess.io.tables._table import Table

_BLOCK_COLUMN = re.compile(r"(?:([a-z_]+?)_?)?(\d+(?:\.\d+)?)\+?")
_AXES = ("age", "length", "bin")
_LONG_NAMES = {"value": "values", "male_value": "male_values", "count": "counts"}
#: Columns that hold the names of other parts, and keep their letter case.
NAMES = ("ageing", "fishery")
_TEXT = ("sex", "partition", *NAMES)


@dataclass(frozen=True)
class TableFields:
    """The fields read from a table, the labels of its block, and the table's row of each item."""

    fields: dict[str, list[Any]]
    labels: list[float]
    table: Table
    rows: np.ndarray
    notes: tuple[str, ...] = ()

    def place(self, item: int) -> str:
        """The file and line that an item came from."""
        return (
            f"{self.table.name}, {self.table.places(np.arange(len(self.table)) == self.rows[item])}"
        )


@functools.cache
def _known_fields() -> dict[str, bool]:
    """Whether each field that some table has is a block."""

    def depth(annotation: Any) -> int:
        inner = max((depth(argument) for argument in get_args(annotation)), default=0)
        return inner + (get_origin(annotation) is tuple)

    fields = (item for kind in subclasses(TablePart) for item in kind.model_fields.items())
    return {name: depth(field.annotation) > 1 for name, field in fields if name != "kind"}


def read_columns(table: Table, renamed: dict[str, str], ignored: Sequence[str]) -> TableFields:
    """Read every column of `table` that is not `ignored`. `renamed` maps fields to columns."""
    fields = {table.require(column): field for field, column in renamed.items()}
    skipped = {table.require(column) for column in ignored}
    names: dict[str, str] = {}
    for column in (column for column in table.columns if column not in skipped):
        name = fields.get(column, re.sub(r"\s+", "_", column.strip().lower()))
        if names.setdefault(name, column) != column:
            raise InputError(
                f"{table.name}: the columns {quoted(names[name])} and {quoted(column)} both stand "
                f"for {quoted(name)}. List one under 'ignore' beside 'file'."
            )
    if {"estimate", "log_se"} <= names.keys():
        raise InputError(
            f"{table.name} looks like the table of a saved index. Feed its folder, which also has "
            "the units and the covariance: --index FLEET=DIR, or with_index."
        )
    remarks = [names.pop(name) for name in list(names) if _is_remark(table, name, names[name])]
    axis = next((name for name in _AXES if name in names), None)
    columns = _read_long(table, names, axis) if axis else _read_wide(table, names)
    notes = [f"{table.name}: the text column {quoted(column)} is not used." for column in remarks]
    return replace(columns, notes=(*table.notes, *notes))


def _is_remark(table: Table, name: str, column: str) -> bool:
    """Text under a name that is like none of ours. Numbers might be data with a misspelt name."""
    known = [*_known_fields(), *_AXES, *_LONG_NAMES, "sample"]
    if suggest(name, known) or _BLOCK_COLUMN.fullmatch(name):
        return False
    return not pd.api.types.is_numeric_dtype(table.frame([column])[column])


def _read_wide(table: Table, names: dict[str, str]) -> TableFields:
    """One row for each sample."""
    plain, blocks = {}, dict[str, dict[float, np.ndarray]]()
    for name, column in names.items():
        if match := _BLOCK_COLUMN.fullmatch(name):
            block = "values" if match[1] in (None, "a", "x", *_AXES) else match[1]
            if _known_fields().get(block) and float(match[2]) not in blocks.get(block, {}):
                blocks.setdefault(block, {})[float(match[2])] = table.numbers(column)
                continue
        plain[name] = _read_column(table, name, column).tolist()
    labels = sorted(blocks.get("values", {}))
    for name, block_columns in blocks.items():
        if labels and sorted(block_columns) != labels:
            raise InputError(
                f"{table.name}: the '{name}' columns must be for the same bins as 'values'."
            )
        plain[name] = np.column_stack([block_columns[k] for k in sorted(block_columns)]).tolist()
    return TableFields(plain, labels, table, np.arange(len(table)))


def _read_column(table: Table, name: str, column: str) -> np.ndarray:
    if _known_fields().get(name, True):
        raise InputError(
            f"{table.name} has a column {quoted(column)} that no table of a model has."
            f"{suggest(name, _known_fields())} Rename it, or list it under 'ignore' beside 'file'."
        )
    if name in _TEXT:
        labels = table.labels(column)
        return labels if name in NAMES else np.array([label.lower() for label in labels])
    if name in ("year", "season"):
        return table.integers(column)
    # A year without a catch or an effort cannot be left out.
    other = "write 0 if there was no fishing" if name in ("catch", "effort") else "remove the row"
    return table.numbers(column, hint=f"Missing is not zero: fill it in, or {other}.")


def _read_long(table: Table, names: dict[str, str], axis: str) -> TableFields:
    """One row for each bin of each sample. A sample is the rows that agree in all else."""
    labels, bins = np.unique(table.numbers(names.pop(axis)), return_inverse=True)
    blocks = {block: names.pop(name) for name, block in _LONG_NAMES.items() if name in names}
    if "values" not in blocks:
        raise InputError(f"{table.name} has a column '{axis}', so it needs a column 'value'.")
    sample = table.labels(names.pop("sample")) if "sample" in names else np.zeros(len(table))
    keys = {name: _read_column(table, name, column) for name, column in names.items()}
    frame = pd.DataFrame({"sample": sample, **keys})
    group = frame.groupby(list(frame), sort=False).ngroup().to_numpy()
    repeated = pd.Series(group * len(labels) + bins).duplicated().to_numpy()
    hint = "Add a column 'sample' to tell samples of the same year apart."
    table.refuse(repeated, axis, "is repeated within a sample", hint=hint)
    hint = f"Give each sample a row for every one of {listed([f'{k:g}' for k in labels])}."
    incomplete = np.bincount(group)[group] < len(labels)
    table.refuse(incomplete, axis, "belongs to a sample that lacks some bins", hint=hint)
    _, first = np.unique(group, return_index=True)
    fields = {name: column[first].tolist() for name, column in keys.items()}
    for block, column in blocks.items():
        matrix = np.zeros((len(first), len(labels)))
        matrix[group, bins] = table.numbers(column)
        fields[block] = matrix.tolist()
    return TableFields(fields, labels.tolist(), table, first)


def to_frame(part: TablePart, labels: Sequence[float] | None) -> pd.DataFrame:
    """The wide form of a table. Blocks are labelled from 1 if `labels` are not theirs."""
    columns: dict[str, Any] = {}
    for name, column in part:
        if not isinstance(column, tuple):
            continue
        if not isinstance(column[0], tuple):
            columns[name] = column
            continue
        own = range(1, len(column[0]) + 1) if labels is None or name == "correlation" else labels
        for label, values in zip(own, zip(*column, strict=True), strict=True):
            columns[f"{name}_{np.format_float_positional(label, trim='-')}"] = values
    return pd.DataFrame(columns)
