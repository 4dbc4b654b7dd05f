"""The part of a saved fit that holds its index, with the cells and the design behind it."""

from pathlib import Path
from typing import Any

import pandas as pd

from torchassess.index import (
    Cells,
    IndexValues,
    SurveyDesign,
)
from torchassess.inference import Check
from torchassess.io.store._files import (
    write_csv,
)
from torchassess.io.store._frames import get_frame, put_frame
from torchassess.io.store._index_records import IndexRecord

_COVARIANCES = ("log_covariance", "plugin_log_covariance", "calibrated_log_covariance")
_DESIGN_ARRAYS = ("haul_unit", "cell_unit", "haul_stratum", "years")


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
        "covariates": put_frame(arrays, "grid", cells.covariates),
        "columns": put_frame(arrays, "index", values.table),
        "design": index.design and _put_design(arrays, index.design),
    }


def _put_design(arrays: dict[str, Any], design: SurveyDesign) -> dict[str, Any]:
    arrays |= {f"design.{name}": getattr(design, name) for name in _DESIGN_ARRAYS}
    return {name: value for name, value in vars(design).items() if name not in _DESIGN_ARRAYS}


def _get_design(arrays: dict[str, Any], document: dict[str, Any]) -> SurveyDesign:
    members = {name: arrays[f"design.{name}"] for name in _DESIGN_ARRAYS}
    members |= document | {"labels": tuple(document["labels"])}
    return SurveyDesign(**members)


def get_index(arrays: dict[str, Any], document: dict[str, Any]) -> IndexRecord:
    """The index comes from the arrays, so a spreadsheet that rewrites index.csv alters nothing."""
    cells = Cells(
        arrays["grid.points"],
        arrays["grid.area"],
        arrays["grid.stratum"],
        tuple(document["strata"]),
        get_frame(arrays, "grid", document["covariates"]),
        arrays.get("grid.years"),
    )
    values = IndexValues(
        get_frame(arrays, "index", document["columns"]),
        arrays["index.log_covariance"],
        arrays["index.plugin_log_covariance"],
        arrays.get("index.calibrated_log_covariance"),
    )
    scale, units, level = (document[name] for name in ("scale", "units", "level"))
    design = _get_design(arrays, document["design"]) if document.get("design") else None
    check = Check.from_json(document["check"])
    return IndexRecord(values, cells, scale, units, level, check, document["inputs"], design)
