"""The saved fit of several categories: a saved index fit of each, and what joins them."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from torchassess import __version__
from torchassess._composition import Composition
from torchassess._errors import InputError
from torchassess.index import Array, CategoryValues
from torchassess.inference import Check
from torchassess.io.store._files import format_header, write_arrays, write_json
from torchassess.io.store._index import CATEGORY_FORMAT, intact, open_fit
from torchassess.io.store._index_records import IndexRecord
from torchassess.io.store._index_series import open_usable_index, select_series
from torchassess.io.store._index_sums import get_index, put_index


@dataclass(frozen=True, eq=False)
class Categories:
    """What a fit by category holds besides each category's own fit.

    Attributes
    ----------
    loadings
        For each category that was caught, the covariance (parameters, shared) of its working
        parameters with the whitened shared ones.
    shared
        The names of the parameters that are common to the categories.
    """

    name: str
    labels: tuple[str, ...]
    loadings: Mapping[str, Array]
    shared: tuple[str, ...]
    check: Check
    max_gradient: float
    seconds: float

    def folder(self, label: str) -> Path:
        """Where a category's own fit is saved, within the whole fit's folder."""
        plain = "".join(c if c.isascii() and c.isalnum() else "_" for c in label[:30])
        return Path("categories", f"{self.labels.index(label) + 1:03d}-{plain.strip('_')}")


@dataclass(frozen=True, eq=False)
class CategoryIndexRecord:
    """Abundance by category. The `total` has the findings on all of them."""

    name: str
    labels: tuple[str, ...]
    total: IndexRecord
    values: CategoryValues

    def composition(self, stratum: str, estimator: str) -> Composition:
        """Return one stratum under one estimator."""
        years = select_series(self.total, stratum, estimator).years
        rows = (self.total.values.table["stratum"] == str(stratum)).to_numpy()
        estimate, covariance = self.values.estimates, self.values.log_covariances
        arrays = estimate[estimator][rows], covariance[estimator][rows]
        return Composition(self.name, self.labels, years, *arrays, self.total.units, estimator)


def write_categories(
    folder: Path, fit: Categories, nll: float, index: CategoryIndexRecord | None
) -> None:
    """Write ``fit.json``, ``arrays.npz`` and the total's tables."""
    arrays: dict[str, Any] = {f"loadings.{fit.labels.index(k)}": v for k, v in fit.loadings.items()}
    if index is not None:
        arrays |= {f"estimates.{k}": v for k, v in index.values.estimates.items()}
        arrays |= {f"log_covariances.{k}": v for k, v in index.values.log_covariances.items()}
    document = format_header(*CATEGORY_FORMAT) | {
        "kind": "index",
        "torchassess": __version__,
        "nll": nll,
        "converged": fit.check.ok and (index is None or index.total.check.ok),
        "max_gradient": fit.max_gradient,
        "seconds": fit.seconds,
        "check": fit.check.to_json(),
        "category": fit.name,
        "categories": fit.labels,
        "shared": fit.shared,
        "estimators": index and list(index.values.estimates),
        "index": index and put_index(folder, arrays, index.total),
    }
    write_arrays(arrays, folder / "arrays.npz")
    write_json(document, folder / "fit.json")


def read_categories(folder: Path) -> tuple[Categories, CategoryIndexRecord | None]:
    """Read what `write_categories` wrote."""
    document, arrays = open_fit(folder)
    with intact(folder):
        labels = tuple(map(str, document["categories"]))
        keys = {label: f"loadings.{number}" for number, label in enumerate(labels)}
        loadings = {label: arrays[key] for label, key in keys.items() if key in arrays}
        if not loadings:
            raise ValueError("no category has a fit")
        fit = Categories(
            document["category"],
            labels,
            loadings,
            tuple(document["shared"]),
            Check.from_json(document["check"]),
            document["max_gradient"],
            document["seconds"],
        )
        return fit, document["index"] and _get(document, arrays)


def read_composition(folder: str | os.PathLike[str], stratum: str, estimator: str) -> Composition:
    """Read one stratum from a saved fit by category, without rebuilding its models."""
    document, arrays = open_usable_index(folder := Path(folder))
    with intact(folder):
        if "category" not in document:
            raise InputError("The index has no categories. Make it with --category.")
        return _get(document, arrays).composition(stratum, estimator)


def _get(document: dict[str, Any], arrays: dict[str, Any]) -> CategoryIndexRecord:
    estimates, covariances = (
        {name: arrays[f"{prefix}.{name}"] for name in document["estimators"]}
        for prefix in ("estimates", "log_covariances")
    )
    total, labels = get_index(arrays, document["index"]), tuple(map(str, document["categories"]))
    if np.shape(estimates["epsilon"]) != (len(total.values.table), len(labels)):
        raise ValueError("the estimates are not those of the categories")
    values = CategoryValues(estimates, covariances)
    return CategoryIndexRecord(document["category"], labels, total, values)
