"""Abundance and proportions by category, as users receive them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from statistics import NormalDist
from typing import TypeVar

import numpy as np
import pandas as pd

from torchassess._abundance import AbundanceIndex
from torchassess._errors import InputError
from torchassess._results import Result, named_plots
from torchassess._wording import listed, quoted
from torchassess.api._notebook import fit_html, readable, readable_year
from torchassess.api.categories._findings import merged
from torchassess.api.index._result import Index, index_origin, index_record
from torchassess.index import TOTAL, CategoryPart, join_categories
from torchassess.inference import Check, report
from torchassess.io import (
    Categories,
    CategoryIndexRecord,
    composition_rows,
    select_series,
    write_csv,
)

_NOTABLE_WIDENING = 1.1
_Value = TypeVar("_Value")


class CategoryIndex(Result):
    """Abundance by year and category. Get one from `CategoryFit.index`.

    Give it to `Assessment.with_compositions`, or for its total to `Assessment.with_index`.
    """

    _plots = named_plots("proportions", "categories", "sample_sizes")

    def __init__(
        self, fit: Categories, record: CategoryIndexRecord, indices: Mapping[str, Index]
    ) -> None:
        self._fit, self._record, self._indices = fit, record, indices

    @property
    def table(self) -> pd.DataFrame:
        """The whole grid's `composition`, by the epsilon estimator."""
        return self.composition()

    @property
    def total(self) -> pd.DataFrame:
        """The sum over the categories, with the rows and columns of `Index.table`."""
        return self._record.total.values.table.copy()

    @property
    def units(self) -> str | None:
        """The unit of the estimates; None if the catch's unit was not declared."""
        return self._record.total.units

    def composition(self, stratum: str = TOTAL, *, estimator: str = "epsilon") -> pd.DataFrame:
        """Return one row for each `year` and `category`.

        `estimate` is abundance, with `log_se`. `proportion` has `proportion_se`, and an interval
        that is symmetric on the logit scale. `sample_size` is the year's effective one.
        """
        found = self._record.composition(stratum, estimator)
        shares, count = found.proportion, len(found.categories)
        log_variance, variance = (
            each.diagonal(axis1=1, axis2=2) for each in (found.log_covariance, found.covariance)
        )
        quantile = NormalDist().inv_cdf((1 + self._record.total.level) / 2)
        with np.errstate(all="ignore"):
            error = np.sqrt(variance.clip(min=0))
            spread = np.where(error == 0, 0, quantile * error / (shares * (1 - shares)))
            odds = np.exp(spread.clip(max=500))
            columns = {
                "year": np.repeat(found.years, count),
                "category": np.tile(found.categories, len(found.years)),
                "estimate": found.estimate,
                "log_se": np.where(found.estimate > 0, np.sqrt(log_variance), np.nan),
                "proportion": shares,
                "proportion_se": error,
                "sample_size": np.repeat(found.sample_size, count),
                "proportion_lower": shares / (shares + (1 - shares) * odds),
                "proportion_upper": shares / (shares + (1 - shares) / odds),
            }
        table = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
        return table.assign(units=self.units or "")

    def covariance(self, stratum: str = TOTAL, *, estimator: str = "epsilon") -> pd.DataFrame:
        """Return the proportions' covariance within each year: ``.loc[year]`` is one matrix."""
        found = self._record.composition(stratum, estimator)
        rows = pd.MultiIndex.from_product([found.years, found.categories], names=_KEYS)
        return pd.DataFrame(found.covariance.reshape(len(rows), -1), rows, list(found.categories))

    def series(self, stratum: str = TOTAL, *, estimator: str = "epsilon") -> AbundanceIndex:
        """Return the sum over the categories as a plain value."""
        return select_series(self._record.total, stratum, estimator)

    def of(self, category: str | float) -> Index:
        """Return the index of the category that has this label."""
        return pick(self._record.labels, self._indices, category)

    def stock_synthesis_rows(
        self,
        *,
        fleet: int,
        month: float = 7.0,
        kind: str | None = None,
        sexes: int = 1,
        ageing_error: int = 1,
        stratum: str = TOTAL,
        estimator: str = "epsilon",
    ) -> str:
        """Return the lines for a data file's table of ages or of lengths.

        Parameters
        ----------
        fleet, month
            As for `torchassess.stock_synthesis_rows`, which writes the total as an index.
        kind : {"ages", "lengths"}, optional
            By default, what the category's name says.
        sexes : {1, 2}
            The model's. With two, each row ends with zeros for the males.
        ageing_error
            The number of the data file's definition of ageing error.
        """
        found = self._record.composition(stratum, estimator)
        return composition_rows(
            found, fleet=fleet, month=month, kind=kind, sexes=sexes, ageing_error=ageing_error
        )

    def check(self) -> Check:
        """Return the findings on the fit and on this index."""
        return self._fit.check + self._record.total.check

    def _main_table(self) -> pd.DataFrame:
        return self.table

    def __getitem__(self, columns: str | list[str]) -> pd.Series | pd.DataFrame:
        return self.table[columns]

    def __repr__(self) -> str:
        text = proportions_by_year(self).to_string(index=False)
        return f"Proportions by {self._record.name}:\n{text}\n{self.check()}"

    def _repr_html_(self) -> str:
        title = f"Proportions by {self._record.name}"
        return fit_html(title, self.check(), {}, proportions_by_year(self))


_KEYS = ["year", "category"]


def category_index_parts(
    index: CategoryIndex,
) -> tuple[Categories, CategoryIndexRecord, Mapping[str, Index]]:
    """The fit's record, the index's, and the categories' indices, for the package's own use."""
    return index._fit, index._record, index._indices


def proportions_by_year(index: CategoryIndex) -> pd.DataFrame:
    """A row for each year, as text to be read."""
    found = category_index_parts(index)[1].composition(TOTAL, "epsilon")
    shares = pd.DataFrame(found.proportion, columns=list(found.categories)).map("{:.3f}".format)
    first = {
        "year": [readable_year(year) for year in found.years.tolist()],
        "total": [readable(total) for total in found.estimate.sum(axis=1)],
        "sample_size": [f"{size:.0f}" for size in found.sample_size],
    }
    return pd.concat([pd.DataFrame(first), shares], axis=1).replace("nan", "")


def join_indices(fit: Categories, indices: Mapping[str, Index]) -> CategoryIndex:
    """Join the indices of the categories that were caught, which are sums over the same cells."""
    records = {label: index_record(index) for label, index in indices.items()}
    first, parts = next(iter(records.values())), []
    for label, record in records.items():
        if not record.values.table["year"].equals(first.values.table["year"]):
            raise InputError(
                f"The hauls of {fit.name} {label} are not of the same years as the others'. "
                "Choose years that all have (--years; years= in Python)."
            )
        fitted = index_origin(indices[label]).fitted
        parts.append(
            CategoryPart(fit.labels.index(label), fitted, record.values, fit.loadings[label])
        )
    values, total, widening = join_categories(parts, len(fit.labels), first.level)
    check = merged(fit.name, {label: record.check for label, record in records.items()})
    if widening > _NOTABLE_WIDENING:
        check += report(
            "correlated categories",
            "note",
            "The categories' catches rise and fall together from haul to haul, which the model "
            f"leaves out. The total's error allows for it, by a factor of {widening:.2f}. "
            "The proportions' errors do not, so they tend to be too large.",
        )
    joined = CategoryIndexRecord(
        fit.name, fit.labels, replace(first, values=total, check=check), values
    )
    return CategoryIndex(fit, joined, indices)


def write_compositions(folder: Path, index: CategoryIndex) -> None:
    """Write the proportions and their covariance, and those of any strata."""
    _, record, _ = category_index_parts(index)
    table = index.table
    for name, values in record.values.estimates.items():
        if name != "epsilon":
            table[name] = values.ravel()[: len(table)]
    write_csv(table, folder / "composition.csv")
    pairs = index.covariance().rename_axis(columns="other").stack().rename("covariance")
    write_csv(pairs.reset_index(), folder / "composition_covariance.csv")
    if strata := {name: index.composition(name) for name in record.total.cells.strata}:
        stacked = pd.concat(strata, names=["stratum"]).reset_index(level="stratum")
        write_csv(stacked, folder / "composition_by_stratum.csv")


def pick(labels: Sequence[str], values: Mapping[str, _Value], category: str | float) -> _Value:
    """The value for a label, which may be given as a number."""
    label = f"{category:g}" if isinstance(category, float) else str(category)
    if label not in labels:
        raise InputError(f"There is no category {quoted(label)}, only {listed(labels, most=30)}.")
    if label not in values:
        raise InputError(f"No haul caught the category {quoted(label)}, so it has no fit.")
    return values[label]
