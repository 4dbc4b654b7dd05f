"""The saved index fit: a folder of JSON, CSV and plain arrays. The format is in docs/formats.md."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from spatial import Mesh
from torchassess import __version__
from torchassess._errors import FitError, InputError
from torchassess.index import (
    Design,
    FittedGLMM,
    Geometry,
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
    write_json,
)
from torchassess.io.store._frames import get_frame, put_frame
from torchassess.io.store._index_records import FitRecord, IndexRecord
from torchassess.io.store._index_sums import get_index, put_index
from torchassess.io.survey._coordinates import Coordinates
from torchassess.io.survey._inputs import Conventions
from torchassess.io.survey._records import RecordColumns
from torchassess.io.survey._units import Units
from torchassess.io.tables._table import Table, read_table

_FORMAT, _VERSION = "index fit", 2
CATEGORY_FORMAT = "category fit", 1
STRATUM_COLUMNS = ("stratum", "strata")
"""The usual names of a survey's strata. A saved fit keeps its hauls' column of such a name."""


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
        "covariates": put_frame(arrays, "hauls", survey.covariates),
        "yearly": None if survey.yearly is None else put_frame(arrays, "yearly", survey.yearly),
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
            get_frame(arrays, "hauls", document["covariates"]),
            tuple(document["year_variables"]),
            arrays.get("hauls.weights"),
            arrays.get("hauls.upper"),
            arrays.get("hauls.kind"),
            document.get("yearly") and get_frame(arrays, "yearly", document["yearly"]),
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
            hauls = read_table(get_frame(arrays, "labels", document["labels"]), role="hauls")
        record = FitRecord(
            fitted, conventions, check, document["seconds"], document["inputs"], hauls
        )
        return record, document["index"] and get_index(arrays, document["index"])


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
    return None if labels.columns.empty else put_frame(arrays, "labels", labels)
