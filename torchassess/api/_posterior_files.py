"""The folder that ``torchassess sample`` leaves: the fit, with its posterior beside it."""

import warnings
from collections.abc import Mapping
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import pandas as pd

from torchassess._errors import caller_level
from torchassess.api.assessment._any_fit import write_stock_fit
from torchassess.api.categories._fit import CategoryFit, write_category_fit
from torchassess.api.index._fit import IndexFit, write_survey_fit
from torchassess.inference import Posterior
from torchassess.io import read_csv, read_json, write_csv, write_json, write_posterior_tables

_SERIES = ("spawning_biomass", "recruitment", "depletion")
_COLUMNS = {
    "mean": "posterior_mean",
    "mc_se": "mc_se",
    "sd": "posterior_sd",
    "lower": "posterior_lower",
    "upper": "posterior_upper",
}


def write_posterior(
    folder: Path, fit: Any, posterior: Posterior, facts: Mapping[str, object], *, in_place: bool
) -> pd.DataFrame:
    """Fill an empty folder with a loaded fit and its posterior, and return the table to show.

    A failed run marks the folder as not converged, unless it is the fit's own (`in_place`).
    """
    if isinstance(fit, IndexFit):
        write_survey_fit(folder, fit)
    elif isinstance(fit, CategoryFit):
        write_category_fit(folder, fit)
    else:
        write_stock_fit(folder, fit)
    summary = posterior.summary()
    write_posterior_tables(folder, posterior, facts)
    added = summary.drop_duplicates("name").set_index("name")[list(_COLUMNS)]
    _extend_tables(folder, added.rename(columns=_COLUMNS), posterior)
    if not posterior.check().ok and not in_place:
        write_json(read_json(folder / "fit.json") | {"converged": False}, folder / "fit.json")
    _write_netcdf(posterior, folder / "posterior.nc")
    headline = next((name for name in ("index", _SERIES[0]) if name in posterior.labels), None)
    if headline is None:
        return summary.drop(columns="quantity")
    comparison = posterior.compare()
    shown = comparison[comparison["name"].isin(posterior.labels[headline])]
    return shown.drop(columns=["quantity", "year", "stratum"], errors="ignore")


def _extend_tables(folder: Path, added: pd.DataFrame, posterior: Posterior) -> None:
    """Give the fit's own tables the posterior's columns."""
    table = read_csv(folder / "parameters.csv", text=("name", "category"))
    keys = table["name"] + ("[" + table["category"] + "]" if "category" in table else "")
    write_csv(table.join(added.reindex(keys).reset_index(drop=True)), folder / "parameters.csv")
    if (path := folder / "index.csv").exists():
        rows = added.loc[posterior.labels["index"]].reset_index(drop=True)
        write_csv(read_csv(path, text=("stratum",)).join(rows), path)
    if (path := folder / "composition.csv").exists():
        table = read_csv(path, text=("category",))
        for quantity, prefix in (("abundance", ""), ("proportion", "proportion_")):
            rows = added.loc[posterior.labels[quantity][: len(table)]].reset_index(drop=True)
            table = table.join(rows.add_prefix(prefix))
        write_csv(table, path)
    if (path := folder / "timeseries.csv").exists():
        table = read_csv(path)
        for quantity in (name for name in _SERIES if name in table):
            rows = added.reindex([f"{quantity}[{year}]" for year in table["year"]])
            table = table.join(rows.reset_index(drop=True).add_prefix(f"{quantity}_"))
        write_csv(table, path)


def _write_netcdf(posterior: Posterior, path: Path) -> None:
    """The file that ArviZ opens, if ArviZ is installed. The draws are in chains.npz either way."""
    if find_spec("arviz") is None:
        return
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)
            posterior.to_arviz().to_netcdf(str(path))
    except (ImportError, ValueError) as error:
        path.unlink(missing_ok=True)
        warnings.warn(f"ArviZ could not write {path.name}: {error}", stacklevel=caller_level())
