"""The saved assessment: ``fit.json``, tables of results, and the model at its estimates."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchassess import __version__
from torchassess._errors import InputError
from torchassess.assessment import StateSpaceModel
from torchassess.inference import Check
from torchassess.io.model_file._document import ModelFile, read_model_file, write_model_file
from torchassess.io.store._files import (
    check_format,
    format_header,
    read_arrays,
    read_json,
    write_arrays,
    write_csv,
    write_json,
)

_FORMAT, _VERSION = "assessment fit", 2
_STATE_SPACE_FORMAT, _STATE_SPACE_VERSION = "state-space fit", 1
_MODEL = Path("model", "model.toml")


@dataclass(frozen=True, eq=False)
class StoredFit:
    """All that is needed to rebuild a fit without optimising again.

    Attributes
    ----------
    content
        The model at the estimates, the method, and the notes and inputs of the original.
    fitted
        False where the model was only evaluated; there is then no `covariance`.
    """

    content: ModelFile
    nll: float
    fitted: bool
    seconds: float
    check: Check
    covariance: pd.DataFrame | None


def write_assessment_fit(
    folder: Path, stored: StoredFit, facts: Mapping[str, Any], tables: Mapping[str, pd.DataFrame]
) -> None:
    """Write into an empty folder. `facts` go into ``fit.json``, for people and other programs."""
    (folder / _MODEL).parent.mkdir()
    write_model_file(stored.content, folder / _MODEL)
    for name, table in tables.items():
        write_csv(table, folder / f"{name}.csv")
    if stored.covariance is not None:
        names = np.array(stored.covariance.columns, dtype=str)
        arrays = {"names": names, "covariance": stored.covariance.to_numpy()}
        write_arrays(arrays, folder / "arrays.npz")
    header = format_header(_FORMAT, _VERSION)
    if isinstance(stored.content.model, StateSpaceModel):
        header = format_header(_STATE_SPACE_FORMAT, _STATE_SPACE_VERSION)
    document = header | {
        "kind": "assessment",
        "torchassess": __version__,
        "nll": stored.nll,
        "fitted": stored.fitted,
        "seconds": stored.seconds,
        **facts,
        "check": stored.check.to_json(),
        "notes": stored.content.notes,
        "inputs": stored.content.inputs,
    }
    write_json(document, folder / "fit.json")


def read_assessment_fit(folder: Path) -> StoredFit:
    """Read what `write_assessment_fit` wrote."""
    document = read_json(folder / "fit.json")
    kind, version = _FORMAT, _VERSION
    if document.get("format") == _STATE_SPACE_FORMAT:
        kind, version = _STATE_SPACE_FORMAT, _STATE_SPACE_VERSION
    check_format(document, kind=kind, version=version, source=folder / "fit.json")
    content = read_model_file(folder / _MODEL)
    arrays = read_arrays(folder / "arrays.npz") if document.get("fitted") else None
    try:
        covariance = None
        if arrays is not None:
            names = arrays["names"].tolist()
            covariance = pd.DataFrame(arrays["covariance"], index=names, columns=names, dtype=float)
        return StoredFit(
            replace(content, notes=tuple(document["notes"]), inputs=dict(document["inputs"])),
            float(document["nll"]),
            bool(document["fitted"]),
            float(document["seconds"]),
            Check.from_json(document["check"]),
            covariance,
        )
    except (LookupError, TypeError, ValueError) as error:
        raise InputError(
            f"{folder} is damaged ({error!r:.200}). Copy it, or fit it, again."
        ) from error
