"""The saved index fit: a folder of JSON, CSV and plain arrays. The format is in docs/formats.md."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from spatial import Mesh
from torchassess import __version__
from torchassess._abundance import AbundanceIndex
from torchassess._errors import FitError, InputError
from torchassess._wording import listed, quoted, suggest
from torchassess.index import (
    ESTIMATOR_COLUMNS,
    LEVEL,
    TOTAL,
    Cells,
    Design,
    FittedGLMM,
    Geometry,
    IndexValues,
    Ingredients,
    SpatialGLMM,
    Specification,
    Survey,
    SurveyDesign,
)
from torchassess.inference import Check
from torchassess.io.store._files import (
    check_format,
    format_header,
    read_arrays,
    read_json,
    write_arrays,
    write_csv,
    write_json,
)
from torchassess.io.survey._coordinates import Coordinates
from torchassess.io.survey._inputs import Conventions
from torchassess.io.survey._records import RecordColumns
from torchassess.io.survey._units import Units
from torchassess.io.tables._table import Table, read_table

_FORMAT, _VERSION = "index fit", 2
CATEGORY_FORMAT = "category fit", 1
_COVARIANCES = ("log_covariance", "plugin_log_covariance", "calibrated_log_covariance")
_DESIGN_ARRAYS = ("haul_unit", "cell_unit", "haul_stratum", "years")
STRATUM_COLUMNS = ("stratum", "strata")
"""The usual names of a survey's strata. A saved fit keeps its hauls' column of such a name."""


@dataclass(frozen=True, eq=False)
class FitRecord:
    """A fit, with all that is known of how it came about.

    Attributes
    ----------
    inputs
        The SHA-256 of each table that was read, by its name.
    hauls
        The table that was fitted. Of a loaded fit's, only the columns of strata are left, if any.
    """

    fitted: FittedGLMM
    conventions: Conventions
    check: Check
    seconds: float
    inputs: Mapping[str, str]
    hauls: Table | None = None


@dataclass(frozen=True, eq=False)
class IndexRecord:
    """An index and the cells that it sums. `scale` turns catch at unit effort into `units`/km²."""

    values: IndexValues
    cells: Cells
    scale: float
    units: str | None
    level: float
    check: Check
    inputs: Mapping[str, str]
    design: SurveyDesign | None = None


def write_index_fit(folder: Path, record: FitRecord, index: IndexRecord | None) -> None:
    """Write all but ``parameters.csv`` into an empty folder."""
    fitted, conventions = record.fitted, record.conventions
    glmm, estimate, survey = fitted.glmm, fitted.estimate, fitted.glmm.survey
    units = np.array([parameter.unit for parameter in glmm.parameters])
    arrays = {
        "theta": estimate.theta.numpy(force=True) * units,
        "covariance": estimate.covariance.numpy(force=True) * np.outer(units, units),
        "free": estimate.free,
        **{f"mode.{number}": mode for number, mode in enumerate(fitted.modes().values())},
        **{f"hauls.{name}": values for name, values in survey.arrays().items()},
    }
    if glmm.geometry is not None:
        glmm.geometry.mesh.write(folder / "mesh")
        arrays["range_share"] = glmm.geometry.range_share
    document = format_header(_FORMAT, _VERSION) | {
        "kind": "index",
        "torchassess": __version__,
        "nll": estimate.value,
        "converged": record.check.ok and (index is None or index.check.ok),
        "max_gradient": fitted.max_gradient,
        "seconds": record.seconds,
        "check": record.check.to_json(),
        "inputs": record.inputs,
        "specification": glmm.specification.to_json(),
        "conventions": asdict(conventions) | {"coordinates": conventions.coordinates.to_json()},
        "parameters": fitted.names,
        "effects": list(fitted.modes()),
        "full_cells": glmm.ingredients.full_cells,
        "year_variables": survey.year_variables,
        "covariates": _put_frame(arrays, "hauls", survey.covariates),
        "yearly": None if survey.yearly is None else _put_frame(arrays, "yearly", survey.yearly),
        "labels": _put_labels(arrays, record.hauls, index.design if index else None),
        "index": index and put_index(folder, arrays, index),
        "designs": [design.to_json() for design in glmm.ingredients.designs],
    }
    write_arrays(arrays, folder / "arrays.npz")
    write_json(document, folder / "fit.json")


def read_index_fit(folder: Path, device: torch.device) -> tuple[FitRecord, IndexRecord | None]:
    """Rebuild a fit without optimising again."""
    document, arrays = open_fit(folder)
    with intact(folder):
        survey = Survey(
            arrays["hauls.catch"],
            arrays["hauls.effort"],
            arrays["hauls.years"],
            arrays["hauls.points"],
            _get_frame(arrays, "hauls", document["covariates"]),
            tuple(document["year_variables"]),
            arrays.get("hauls.weights"),
            arrays.get("hauls.upper"),
            arrays.get("hauls.kind"),
            document.get("yearly") and _get_frame(arrays, "yearly", document["yearly"]),
        )
        geometry = None
        if "range_share" in arrays:
            geometry = Geometry(Mesh.read(folder / "mesh"), arrays["range_share"])
        specification = Specification.from_json(document["specification"])
        designs = tuple(map(Design.from_json, document["designs"]))
        full_cells = document.get("full_cells", False)
        glmm = SpatialGLMM(
            Ingredients(survey, specification, designs, geometry, full_cells), device
        )
        order = [document["parameters"].index(parameter.name) for parameter in glmm.parameters]
        units = np.array([parameter.unit for parameter in glmm.parameters])
        covariance = arrays["covariance"][np.ix_(order, order)] / np.outer(units, units)
        fitted = FittedGLMM.at(
            glmm,
            torch.as_tensor(arrays["theta"][order] / units, device=device),
            arrays["free"][order],
            torch.as_tensor(covariance, device=device),
            {name: arrays[f"mode.{number}"] for number, name in enumerate(document["effects"])},
        )
        if document["nll"] is None or not abs(fitted.estimate.value - document["nll"]) < 1e-3:
            raise ValueError("the saved estimates do not give the saved objective")
        stored = document["conventions"]
        coordinates, declared = (
            Coordinates.from_json(stored["coordinates"]),
            Units(**stored["units"]),
        )
        records = RecordColumns(**stored.get("records", {}))
        conventions = Conventions(
            **stored | {"coordinates": coordinates, "units": declared, "records": records}
        )
        check = Check.from_json(document["check"])
        hauls = None
        if document.get("labels"):
            hauls = read_table(_get_frame(arrays, "labels", document["labels"]), role="hauls")
        record = FitRecord(
            fitted, conventions, check, document["seconds"], document["inputs"], hauls
        )
        return record, document["index"] and get_index(arrays, document["index"])


def read_index(
    folder: str | os.PathLike[str], stratum: str = TOTAL, estimator: str = "epsilon"
) -> AbundanceIndex:
    """Read one series from a saved fit, without rebuilding the model. Categories are summed."""
    document, arrays = open_usable_index(folder := Path(folder))
    with intact(folder):
        return select_series(get_index(arrays, document["index"]), stratum, estimator)


def open_usable_index(folder: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """As `open_fit`, for a fit that has an index and passed its checks."""
    document, arrays = open_fit(folder)
    with intact(folder):
        if not document["index"]:
            raise InputError("There is no index. Save the fit with its index.")
        if not document["converged"]:
            raise InputError(
                "The index failed its checks, so it should not be used. See the findings in "
                "fit.json or the report."
            )
    return document, arrays


def select_series(index: IndexRecord, stratum: str, estimator: str) -> AbundanceIndex:
    """Return one stratum under one estimator."""
    columns, strata = ESTIMATOR_COLUMNS, [TOTAL, *index.cells.strata]
    for what, given, known in (("stratum", stratum, strata), ("estimator", estimator, [*columns])):
        if str(given) not in known:
            raise InputError(
                f"The index has no {what} {quoted(given)}.{suggest(str(given), known)} "
                f"It has {listed([quoted(name) for name in known])}."
            )
    rows = (index.values.table["stratum"] == str(stratum)).to_numpy()
    table, covariance = index.values.table[rows], index.values.covariance_of(estimator)
    if covariance is None:
        raise InputError(
            "The index has no calibrated estimate: it was made with --no-design, by release 0.1, "
            "or on a grid that holds no haul. Make it again, or use another estimator."
        )
    if estimator == "quadrature" and (untrusted := table["quadrature"].isna()).any():
        raise InputError(
            f"Quadrature cannot be trusted in {listed(table['year'][untrusted].tolist())}. Use the "
            "calibrated or the epsilon estimator."
        )
    doubts = [each.message for each in index.check.findings if each.name == LEVEL]
    return AbundanceIndex(
        years=table["year"].to_numpy(),
        estimate=table[columns[estimator]].to_numpy(),
        log_covariance=covariance[np.ix_(rows, rows)],
        units=index.units,
        estimator=estimator,
        level_warning=doubts[0] if doubts and estimator != "calibrated" else None,
    )


def open_fit(folder: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The document and the arrays of a saved index fit, with categories or without."""
    document = read_json(folder / "fit.json")
    kind, version = CATEGORY_FORMAT if "category" in document else (_FORMAT, _VERSION)
    check_format(document, kind=kind, version=version, source=folder / "fit.json")
    return document, read_arrays(folder / "arrays.npz")


@contextmanager
def intact(folder: Path) -> Iterator[None]:
    """Report whatever goes wrong in reading a saved fit as damage to it."""
    try:
        yield
    except InputError as error:
        raise InputError(f"In the fit saved in {folder}: {error}") from error
    except (LookupError, TypeError, ValueError, AttributeError, FitError) as error:
        raise InputError(
            f"The fit in {folder} is damaged ({type(error).__name__}: {str(error)[:200]}). "
            "Copy the whole folder again, or fit the model again."
        ) from error


def put_index(folder: Path, arrays: dict[str, Any], index: IndexRecord) -> dict[str, Any]:
    """Write an index's tables and add to `arrays`; return what `get_index` needs besides."""
    values, cells = index.values, index.cells
    write_csv(values.table, folder / "index.csv")
    years = values.table["year"].unique()
    for name in _COVARIANCES:
        if (covariance := getattr(values, name)) is not None:
            arrays[f"index.{name}"] = covariance
            if name != "plugin_log_covariance":
                total = pd.DataFrame(
                    covariance[: len(years), : len(years)], columns=map(str, years)
                )
                write_csv(pd.DataFrame({"year": years}).join(total), folder / f"{name}.csv")
    for name in ("points", "area", "stratum", "years"):
        if getattr(cells, name) is not None:
            arrays[f"grid.{name}"] = getattr(cells, name)
    return {
        "units": index.units,
        "scale": index.scale,
        "level": index.level,
        "check": index.check.to_json(),
        "inputs": index.inputs,
        "strata": cells.strata,
        "covariates": _put_frame(arrays, "grid", cells.covariates),
        "columns": _put_frame(arrays, "index", values.table),
        "design": index.design and _put_design(arrays, index.design),
    }


def _put_design(arrays: dict[str, Any], design: SurveyDesign) -> dict[str, Any]:
    arrays |= {f"design.{name}": getattr(design, name) for name in _DESIGN_ARRAYS}
    return {name: value for name, value in vars(design).items() if name not in _DESIGN_ARRAYS}


def _get_design(arrays: dict[str, Any], document: dict[str, Any]) -> SurveyDesign:
    members = {name: arrays[f"design.{name}"] for name in _DESIGN_ARRAYS}
    members |= document | {"labels": tuple(document["labels"])}
    return SurveyDesign(**members)


def _put_labels(
    arrays: dict[str, Any], hauls: Table | None, design: SurveyDesign | None
) -> dict[str, Any] | None:
    """Keep the hauls' own strata, so that a loaded fit gives the same index on the same grid."""
    if hauls is None:
        return None
    usual = [name for name in hauls.columns if name.lower() in STRATUM_COLUMNS]
    labels = pd.DataFrame(index=range(len(hauls)))
    for name in filter(None, map(hauls.find, [*usual, *(design.labels if design else ())])):
        if (given := ~hauls.missing([name])).any():
            labels[name] = ""
            labels.loc[given, name] = hauls.select(given).labels(name)
    return None if labels.columns.empty else _put_frame(arrays, "labels", labels)


def get_index(arrays: dict[str, Any], document: dict[str, Any]) -> IndexRecord:
    """The index comes from the arrays, so a spreadsheet that rewrites index.csv alters nothing."""
    cells = Cells(
        arrays["grid.points"],
        arrays["grid.area"],
        arrays["grid.stratum"],
        tuple(document["strata"]),
        _get_frame(arrays, "grid", document["covariates"]),
        arrays.get("grid.years"),
    )
    values = IndexValues(
        _get_frame(arrays, "index", document["columns"]),
        arrays["index.log_covariance"],
        arrays["index.plugin_log_covariance"],
        arrays.get("index.calibrated_log_covariance"),
    )
    scale, units, level = (document[name] for name in ("scale", "units", "level"))
    design = _get_design(arrays, document["design"]) if document.get("design") else None
    check = Check.from_json(document["check"])
    return IndexRecord(values, cells, scale, units, level, check, document["inputs"], design)


def _put_frame(arrays: dict[str, Any], prefix: str, frame: pd.DataFrame) -> dict[str, Any]:
    for number, values in enumerate([frame.index, *(frame[name] for name in frame)]):
        is_number = pd.api.types.is_numeric_dtype(values.dtype)
        plain = np.array(values.tolist()) if is_number else np.array(values.tolist(), dtype=str)
        arrays[f"{prefix}.column.{number}"] = plain
    return {"rows": frame.index.name, "columns": list(frame.columns)}


def _get_frame(arrays: dict[str, Any], prefix: str, document: dict[str, Any]) -> pd.DataFrame:
    rows, *columns = (arrays[f"{prefix}.column.{n}"] for n in range(len(document["columns"]) + 1))
    named = dict(zip(document["columns"], columns, strict=True))
    return pd.DataFrame(named, index=pd.Index(rows, name=document["rows"]))
