"""What a fit says of itself. A saved one is read from its tables, with no model rebuilt."""

import re
import tempfile
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from torchassess._errors import InputError
from torchassess.inference import Check
from torchassess.io._toml import read_toml
from torchassess.io.model_file._document import write_model_file
from torchassess.io.store._assessment import StoredFit
from torchassess.io.store._files import read_csv, read_json
from torchassess.io.store._manifest import MANIFEST, read_manifest, saved_fit_kind
from torchassess.io.tables._bytes import file_sha256

# The columns that a reader needs of each table.
_TABLES = {
    "index": ("year", "stratum", "estimate", "log_se", "lower", "upper"),
    "timeseries": ("year", "spawning_biomass"),
    "parameters": ("name", "estimate", "se"),
    "reference_points": ("name", "estimate", "se"),
    "status": ("year",),
    "forecast": ("year",),
    "mohn_rho": ("name", "rho"),
}
_HASH = 12
# A parameter's name, and the group of ages, or of years and ages, that it is for.
_GROUPED = re.compile(r"(.+?)\.((?:[\d,+-]+\.)?(?:[\d,+-]+|all))")


@dataclass(frozen=True, eq=False)
class FitSummary:
    """A fit's results, and how it was made.

    Attributes
    ----------
    kind
        "index" or "assessment".
    objective
        The negative log likelihood as ``total``, after its components if it has any.
    tables
        By the file's stem, those of `_TABLES` that the folder has.
    settings
        Each choice by its dotted name, and the start of each input's hash, as text.
    edited
        The tables that were changed after they were written.
    """

    kind: str
    check: Check
    objective: dict[str, float]
    units: dict[str, str]
    tables: dict[str, pd.DataFrame]
    settings: dict[str, str]
    edited: list[str]


def read_summary(folder: Path) -> FitSummary:
    """Read the folder of an index or an assessment."""
    if (kind := saved_fit_kind(folder)) is None:
        raise InputError(f"{folder} holds no saved fit. Give the --out folder of index or assess.")
    document = read_json(folder / "fit.json")
    paths = {name: path for name in _TABLES if (path := folder / f"{name}.csv").is_file()}
    if (main := "index" if kind == "index" else "timeseries") not in paths:
        remedy = "Save the fit with its index." if kind == "index" else "Fit it again."
        raise InputError(f"{folder} has no {main}.csv. {remedy}")
    intact = {name for files in read_manifest(folder).values() for name in files}
    listed = (folder / MANIFEST).is_file()
    try:
        index = document.get("index") or {}
        objective = {**document.get("components", {}), "total": document["nll"]}
        return FitSummary(
            kind,
            Check.from_json([*document["check"], *index.get("check", ())]),
            {name: float("nan" if value is None else value) for name, value in objective.items()},
            document.get("units") or {"index": index.get("units") or ""},
            {name: _table(path) for name, path in paths.items()},
            dict(_index_settings(folder, document) if index else _stock_settings(folder / "model")),
            [path.name for path in paths.values() if listed and path.name not in intact],
        )
    except InputError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"{folder} is damaged ({error!r:.200}). Fit it again.") from error


def summarise_assessment(
    stored: StoredFit, facts: Mapping[str, Any], tables: Mapping[str, pd.DataFrame]
) -> FitSummary:
    """What `read_summary` would give, had `write_assessment_fit` saved these."""
    # A table of inputs is known by the hash of its file, as it must be to match a saved run's.
    with tempfile.TemporaryDirectory() as folder:
        write_model_file(stored.content, Path(folder, "model.toml"))
        settings = dict(_stock_settings(Path(folder)))
    objective = {**facts["components"], "total": stored.nll}
    kept = {name: table for name, table in tables.items() if name in _TABLES}
    return FitSummary("assessment", stored.check, objective, facts["units"], kept, settings, [])


def _table(path: Path) -> pd.DataFrame:
    table = read_csv(path, text=("name", "stratum", "category"))
    for column in _TABLES[path.stem]:
        is_text = column in ("name", "stratum")
        if column not in table or not (is_text or pd.api.types.is_numeric_dtype(table[column])):
            raise InputError(f"{path} has lost its column {column}. Write it again from the fit.")
    if path.stem == "parameters" and "category" in table:
        table["name"] += "[" + table["category"] + "]"
    return table


def _index_settings(folder: Path, document: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    if "category" in document:
        from torchassess.io.store._categories import read_categories  # It loads the index's model.

        yield from _flattened({key: document[key] for key in ("categories", "shared")}, "")
        categories, _ = read_categories(folder)
        folder /= categories.folder(next(iter(categories.loadings)))
        document = read_json(folder / "fit.json")
    yield from _flattened(document["specification"], "")
    yield from _flattened(document["conventions"], "")
    yield from _flattened({key: document["index"][key] for key in ("units", "strata")}, "index")
    inputs = {"hauls": document["inputs"], "grid": document["index"]["inputs"]}
    for role, files in inputs.items():
        yield f"data.{role}", ", ".join(digest[:_HASH] for digest in files.values())
    if (vertices := folder / "mesh" / "vertices.csv").is_file():
        yield "mesh", f"{len(read_csv(vertices))} vertices, {file_sha256(vertices)[:_HASH]}"


def _stock_settings(folder: Path) -> Iterator[tuple[str, str]]:
    document = read_toml(folder / "model.toml")
    is_state_space = document.get("format") == "state-space model"
    for name, text in (
        _state_space_choices(document) if is_state_space else _flattened(document, "")
    ):
        is_table = text.endswith(".csv") and Path(text).name == text
        if is_table and (table := folder / text).is_file():
            text = f"{len(read_csv(table))} rows, {file_sha256(table)[:_HASH]}"
        if not name.startswith("format"):
            yield name, text


def _state_space_choices(document: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    """The states are a result. A parameter's groups are one choice, as a row of SAM's keys is."""
    yield "kind", "state-space"
    groups: dict[str, list[str]] = {}
    for name, text in _flattened(document, ""):
        if text == "estimated" and (match := _GROUPED.fullmatch(name)):
            groups.setdefault(match[1], []).append(match[2])
        elif name != "states":
            yield name, text
    for name, own in groups.items():
        yield name, f"estimated for {'; '.join(own)}"


def _flattened(value: Any, name: str) -> Iterator[tuple[str, str]]:
    """Each leaf by its dotted name. An estimated value is a result, so only that fact is kept."""
    if isinstance(value, list) and any(isinstance(each, dict) for each in value):
        value = dict(enumerate(value))
    if not isinstance(value, dict):
        if value is not None:
            yield name, ", ".join(map(str, value)) if isinstance(value, list) else str(value)
        return
    for key, each in value.items():
        if key in ("value", "values") and not isinstance(each, dict):
            yield from _flattened(each if value.get("fixed") else "estimated", name)
        elif key != "fixed":
            yield from _flattened(each, f"{name}.{key}" if name else str(key))
