"""The TOML model file: a stock model, how to fit it, and the basis of its reference points."""

import functools
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd
import tomli_w

from torchassess._errors import InputError
from torchassess._wording import listed, quoted
from torchassess.assessment import (
    AgeCompositions,
    AtAge,
    AtAgeFleet,
    Compositions,
    Parameter,
    Part,
    Settings,
    SizeAtAge,
    StateData,
    StateSpaceModel,
    StockModel,
    explained,
)
from torchassess.assessment import DataPart as TablePart
from torchassess.assessment import Path as Steps
from torchassess.io._toml import MAX_DEPTH, read_toml
from torchassess.io.model_file._keywords import with_keywords
from torchassess.io.model_file._tables import NAMES, TableFields, read_columns, to_frame
from torchassess.io.store._files import check_format, format_header, unescape_text, write_csv
from torchassess.io.tables._table import Table, file_sha256, read_table

FORMAT, VERSION = "stock model", 2
STATE_SPACE_FORMAT, STATE_SPACE_VERSION = "state-space model", 1

AnyModel = TypeVar("AnyModel", StockModel, StateSpaceModel)

# Settings that may name a file, and the kind of part that the file then holds.
_TABLE_KINDS = {
    "data": None,
    "weight": "at_age",
    "maturity": "at_age",
    "fecundity": "at_age",
    "bias_adjustment": "yearly",
}
_STATE_SPACE_TABLE_KINDS = {
    **dict.fromkeys(("data", "states")),
    **dict.fromkeys(("natural_mortality", "weight", "maturity"), "at_age"),
    **dict.fromkeys(("f_before_spawning", "m_before_spawning"), "at_age"),
    **dict.fromkeys(("landed_weight", "discard_weight", "landed_share"), "at_age"),
}
_BINNED = ("ages", "lengths", "sizes_at_age")
_WIDEST_INLINE = 70


@dataclass(frozen=True)
class ModelFile(Generic[AnyModel]):
    """What a model file holds, with notes for its user and the hash of each file that was read."""

    model: AnyModel
    settings: Settings = field(default_factory=Settings)
    notes: tuple[str, ...] = ()
    inputs: dict[str, str] = field(default_factory=dict)
    #: By fleet, why the level of an index that it was fed is in doubt. No file holds these.
    doubts: dict[str, str] = field(default_factory=dict)
    #: Turns a fit's results into the files of the program that the unchanged model came from.
    export: Callable[[Any], dict[str, str]] | None = field(default=None, compare=False)


def read_model_file(path: Path) -> ModelFile:
    """Read and validate a model file, and the tables that it names relative to itself."""
    document = with_keywords(read_toml(path))
    header = {"format": document.pop("format", FORMAT)}
    header["format_version"] = document.pop("format_version", VERSION)
    content: ModelFile
    if header["format"] == STATE_SPACE_FORMAT:
        check_format(header, kind=STATE_SPACE_FORMAT, version=STATE_SPACE_VERSION, source=path.name)
        content = validate_state_space(document, path.name, path.parent)
    else:
        check_format(header, kind=FORMAT, version=VERSION, source=path.name)
        content = validate_document(document, path.name, path.parent)
    return replace(content, inputs={path.name: file_sha256(path)} | content.inputs)


def validate_document(document: Mapping[str, Any], name: str, folder: Path) -> ModelFile:
    """Validate nested dicts, whose tables may be data frames or files relative to `folder`."""
    reader = _Reader(name, folder, document, _TABLE_KINDS)
    resolved = reader.resolve(dict(document), ())
    given = {key: resolved.pop(key) for key in Settings.model_fields if key in resolved}
    with explained(name, given):
        settings = Settings.model_validate(given)
    with explained(name, resolved, reader.locate):
        model = StockModel.model_validate(resolved)
    reader.check_ages(model)
    if "sigma" not in model.recruitment.model_fields_set:
        settings = settings.model_copy(update={"provisional_sigma": True})
    return ModelFile(model, settings, reader.notes(), reader.inputs())


def validate_state_space(
    document: Mapping[str, Any], name: str, folder: Path
) -> ModelFile[StateSpaceModel]:
    """The same for a state-space model, which has no settings."""
    reader = _Reader(name, folder, document, _STATE_SPACE_TABLE_KINDS)
    resolved = reader.resolve(dict(document), ())
    with explained(name, resolved, reader.locate):
        model = StateSpaceModel.model_validate(resolved)
    reader.check_ages(model)
    return ModelFile(model, notes=reader.notes(), inputs=reader.inputs())


class _Reader:
    """Replaces each reference to a file by that file's columns."""

    def __init__(
        self, name: str, folder: Path, document: Mapping[str, Any], kinds: Mapping[str, Any]
    ) -> None:
        self.columns: dict[Steps, TableFields] = {}
        self._name, self._folder, self._document, self._kinds = name, folder, document, kinds

    def resolve(self, node: Any, steps: Steps) -> Any:
        """The same document, with columns in place of files."""
        if len(steps) > MAX_DEPTH:
            raise InputError(f"{self._name} nests more than {MAX_DEPTH} deep, the limit.")
        if isinstance(node, list):
            return [self.resolve(item, (*steps, k)) for k, item in enumerate(node)]
        is_matrix = len(steps) == 2 and steps[0] == "ageing_errors"
        is_number = isinstance(node, str) and re.fullmatch(r"[-+.e\d]+", node)
        if is_matrix or (steps and steps[-1] in self._kinds and not is_number):
            reference = {"file": node} if isinstance(node, str | Path | pd.DataFrame) else node
            if isinstance(reference, dict) and "file" in reference:
                kind = "matrix" if is_matrix else self._kinds[str(steps[-1])]
                return ({"kind": kind} if kind else {}) | self._read(dict(reference), steps)
        if not isinstance(node, dict):
            return node
        resolved = {name: self.resolve(value, (*steps, name)) for name, value in node.items()}
        columns = self.columns.get((*steps, "data"))
        if columns and columns.labels and len(steps) > 2 and steps[2] in _BINNED:
            if "bins" in resolved:
                self._require_labels(columns, resolved["bins"], "'bins'")
            elif not self._are_the_models(columns.labels, by_length=steps[2] == "lengths"):
                resolved["bins"] = columns.labels
        elif columns and columns.labels and resolved.get("kind") in ("catch", "survey"):
            first = resolved.setdefault("first_age", int(columns.labels[0]))
            if isinstance(first, int):
                ages = list(range(first, first + len(columns.labels)))
                self._require_labels(columns, ages, "the fleet's ages")
        return resolved

    def notes(self) -> tuple[str, ...]:
        """What was adjusted in reading the tables."""
        return tuple(dict.fromkeys(note for one in self.columns.values() for note in one.notes))

    def inputs(self) -> dict[str, str]:
        """The hash of each table."""
        return {one.table.name: one.table.sha256 for one in self.columns.values()}

    def _are_the_models(self, labels: list[float], *, by_length: bool) -> bool:
        if by_length:
            return np.array_equal(labels, self._document.get("length_bins", ()))
        ends: Any = [self._document.get("first_age", 0), self._document.get("last_age")]
        return np.array_equal(ends, [labels[0], labels[-1]]) and bool((np.diff(labels) == 1).all())

    def locate(self, steps: Steps) -> str:
        """The table, and if possible the line, that a setting came from."""
        for length in range(len(steps), 0, -1):
            if columns := self.columns.get(steps[:length]):
                rows = [step for step in steps[length:] if isinstance(step, int)]
                return columns.place(rows[0]) if rows else columns.table.name
        columns = self.columns.get((*steps, "data"))
        return columns.table.name if columns else ""

    def check_ages(self, model: StockModel | StateSpaceModel) -> None:
        """Refuse values at age whose columns are for other ages than the model's."""
        for steps, columns in self.columns.items():
            if self._kinds.get(str(steps[-1])) == "at_age":
                self._require_labels(columns, list(model.ages), "the model's ages")

    def _require_labels(self, columns: TableFields, expected: Any, what: str) -> None:
        if isinstance(expected, list) and columns.labels != expected:
            raise InputError(
                f"{columns.table.name} has values for {listed([f'{k:g}' for k in columns.labels])}"
                f", but {what} in {self._name} are {listed(expected)}. Make them agree."
            )

    def _read(self, reference: dict[str, Any], steps: Steps) -> dict[str, Any]:
        file = reference.pop("file")
        renamed, where = reference.pop("columns", {}), reference.pop("where", {})
        ignored = reference.pop("ignore", [])
        if not (
            isinstance(renamed, dict)
            and isinstance(where, dict)
            and isinstance(ignored, list)
            and isinstance(file, str | Path | pd.DataFrame)
            and all(isinstance(name, str) for name in (*renamed.values(), *ignored))
        ):
            raise InputError(
                f"{self._name}, {'.'.join(map(str, steps))}: 'file' must be text, 'columns' "
                "and 'where' tables of text, and 'ignore' a list of text."
            )
        if isinstance(file, str) and not file.strip():
            raise InputError(f"{self._name}, {'.'.join(map(str, steps))}: give the file's name.")
        if isinstance(file, pd.DataFrame):
            table = read_table(file, role=".".join(map(str, steps)))
        else:
            table = read_table(self._folder / str(file).replace("\\", "/"))
        if steps[0] == "fleets" and table.find("fleet"):
            where = {"fleet": steps[1]} | where
        for column, value in where.items():
            table = _select(table, column, str(value))
        columns = self.columns[steps] = read_columns(table, renamed, [*ignored, *where])
        for column in columns.fields.keys() & NAMES:
            columns.fields[column] = [unescape_text(name) for name in columns.fields[column]]
        for name in reference.keys() & columns.fields.keys():
            raise InputError(
                f"{self._name}, {'.'.join(map(str, steps))}: {quoted(name)} is given here and as a "
                f"column of {table.name}. Remove it here, or list the column under 'ignore'."
            )
        return reference | columns.fields


def _select(table: Table, column: str, value: str) -> Table:
    labels = table.labels(column)
    if value not in labels:
        raise InputError(
            f"{table.name} has no row whose {column} is {quoted(value)}; it has "
            f"{listed([quoted(label) for label in dict.fromkeys(labels)])}. Correct the name, or "
            f"pick rows with where = {{{column} = \"…\"}} beside 'file'."
        )
    return table.select(labels == value)


def write_model_file(content: ModelFile, path: Path) -> None:
    """Write a model file with its tables beside it. Settings at their defaults are left out."""
    writer = _Writer(content.model, path.parent)
    header = format_header(FORMAT, VERSION)
    if isinstance(content.model, StateSpaceModel):
        header = format_header(STATE_SPACE_FORMAT, STATE_SPACE_VERSION)
    document = header | writer.plain(content.model, (), None)
    document |= writer.plain(content.settings, (), None)
    path.write_text("\n".join(_sections(document, ())) + "\n", encoding="utf-8")


class _Writer:
    """Turns parts into plain values, and writes each table that it meets."""

    def __init__(self, model: Any, folder: Path) -> None:
        self._model, self._folder = model, folder
        self._used: set[str] = set()

    def plain(self, node: Any, steps: tuple[str, ...], parent: Any) -> Any:
        """`node` as TOML values."""
        if isinstance(node, tuple):
            if len(node) == 1 and steps[-1] in _BINNED and isinstance(node[0], Part):
                return self.plain(node[0], steps, parent)
            return [self.plain(item, (*steps, str(k + 1)), parent) for k, item in enumerate(node)]
        if isinstance(node, dict):
            return {name: self.plain(item, (*steps, name), parent) for name, item in node.items()}
        if not isinstance(node, Part):
            return node
        if isinstance(node, TablePart):
            return self._table(node, steps, parent)
        settings = {
            name: self.plain(getattr(node, name), (*steps, name), node)
            for name, default in _defaults(type(node)).items()
            if name in ("kind", "value")
            or (isinstance(getattr(node, name), Parameter) and name == "sigma")
            or getattr(node, name) != default
        }
        if isinstance(node, Parameter):
            value = settings.pop("value")
            if not value and set(settings) == {"fixed", "relative_to"}:
                return {"relative_to": settings["relative_to"]}
            return value if settings == {"fixed": True} else {"value": value, **settings}
        return dict(sorted(settings.items(), key=lambda item: item[0] not in ("kind", "data")))

    def _table(self, part: TablePart, steps: tuple[str, ...], parent: Any) -> Any:
        labels = getattr(parent, "bins", None)
        if isinstance(part, AtAge):
            if len(part) == 1 and not (part.year or part.season or part.sex):
                return list(part.values[0])
            labels = self._model.ages
        elif isinstance(part, StateData):
            labels = self._model.ages
        elif isinstance(parent, AtAgeFleet):
            labels = self._model.ages_of(parent)
        elif labels is None and isinstance(parent, AgeCompositions | SizeAtAge):
            labels = self._model.ages
        elif labels is None and isinstance(parent, Compositions) and "lengths" in steps:
            labels = self._model.length_bins
        words = [step for step in steps if step not in ("fleets", "data")]
        stem = re.sub(r"[^a-z0-9]+", "_", "_".join(words).lower()).strip("_")[-100:]
        while stem in self._used:
            stem += "_"
        self._used.add(stem)
        write_csv(to_frame(part, labels), self._folder / f"{stem}.csv")
        return f"{stem}.csv"


@functools.cache
def _defaults(kind: type[Part]) -> dict[str, Any]:
    fields = kind.model_fields
    return {name: one.get_default(call_default_factory=True) for name, one in fields.items()}


def _sections(table: dict[str, Any], steps: tuple[str, ...]) -> list[str]:
    """Lines of TOML in which short tables and parameters are inline, and the rest are sections."""
    nested = {
        name: value
        for name, value in table.items()
        if isinstance(value, dict)
        and value
        and (not steps or ("value" not in value and len(_inline(value)) > _WIDEST_INLINE))
    }
    lines = [f"{_key(k)} = {_value(value)}" for k, value in table.items() if k not in nested]
    if steps and lines:
        lines = ["", f"[{'.'.join(map(_key, steps))}]", *lines]
    return lines + [line for k, value in nested.items() for line in _sections(value, (*steps, k))]


def _value(value: Any) -> str:
    if isinstance(value, list) and any(isinstance(item, dict) for item in value):
        return "[\n" + "".join(f"    {_inline(item)},\n" for item in value) + "]"
    return _inline(value)


def _inline(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{_key(k)} = {_inline(v)}" for k, v in value.items()) + " }"
    if isinstance(value, list):
        return f"[{', '.join(map(_inline, value))}]"
    return tomli_w.dumps({"v": value}).removeprefix("v = ").removesuffix("\n")


def _key(name: str) -> str:
    return tomli_w.dumps({name: 0}).removesuffix(" = 0\n")
