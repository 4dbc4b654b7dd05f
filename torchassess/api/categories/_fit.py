"""A fit by category, as users question it."""

import os
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar, Unpack

import numpy as np
import pandas as pd
import torch

from torchassess._arguments import as_count, as_instance, as_seed
from torchassess._errors import FitWarning, InputError, caller_level
from torchassess._progress import shows_progress
from torchassess._results import Result, named_plots
from torchassess.api._notebook import fit_html
from torchassess.api.categories._findings import about
from torchassess.api.categories._result import (
    CategoryIndex,
    category_index_parts,
    join_indices,
    pick,
    write_compositions,
)
from torchassess.api.index._fit import (
    IndexFit,
    fit_record,
    load_survey_fit,
    saved_index,
    write_survey_fit,
)
from torchassess.api.index._result import index_origin
from torchassess.inference import Check, Prior
from torchassess.io import (
    Categories,
    TableSource,
    open_grid,
    output_folder,
    read_categories,
    write_categories,
    write_csv,
)

if TYPE_CHECKING:
    from torchassess.inference import Options, Posterior

_Value = TypeVar("_Value")


class CategoryFit(Result):
    """A fit of a `CategoryModel`. Get one from `CategoryModel.fit` or `torchassess.load`.

    ``fit["3"]``, or ``fit[3]``, is the `IndexFit` of the category of that label. The methods take
    the arguments of `IndexFit`'s, and their tables have a first column `category`.
    """

    _plots = named_plots("proportions", "categories", "sample_sizes")

    def __init__(
        self, record: Categories, fits: Mapping[str, IndexFit], saved: CategoryIndex | None = None
    ) -> None:
        self._record, self._fits, self._saved = record, fits, saved

    @property
    def categories(self) -> tuple[str, ...]:
        """The labels, in order."""
        return self._record.labels

    @property
    def nll(self) -> float:
        """The negative log marginal likelihood of all categories, with any priors of each."""
        return sum(fit.nll for fit in self._fits.values())

    @property
    def aic(self) -> float:
        """Akaike's criterion, in which a shared parameter counts once."""
        repeats = self.summary().query("shared")["name"].duplicated().sum()
        return sum(fit.aic for fit in self._fits.values()) - 2 * int(repeats)

    @property
    def converged(self) -> bool:
        """Whether no check failed."""
        return self._record.check.ok

    @property
    def max_gradient(self) -> float:
        """The largest absolute gradient among the free parameters, on their working scales."""
        return self._record.max_gradient

    def check(self) -> Check:
        """Return what is wrong or worth knowing, with what to try."""
        return self._record.check

    def summary(self) -> pd.DataFrame:
        """Return each parameter's `category`, `name`, `estimate`, `se`, and if it is `shared`."""
        table = self._stacked(IndexFit.summary)
        return table.assign(shared=table["name"].isin(self._record.shared))

    @shows_progress("Summing over the grid")
    def index(self, grid: "TableSource | None" = None, **options: Any) -> CategoryIndex:
        """Return abundance and proportions by year and category, and their total."""
        cells = None if grid is None else open_grid(grid)
        index = join_indices(self._record, self._each(lambda fit: fit.index(cells, **options)))
        if self.converged and not index.check().ok:
            warnings.warn(str(index.check()), FitWarning, stacklevel=caller_level())
        return index

    @shows_progress("Predicting")
    def predict(self, grid: "TableSource | None" = None, **options: Any) -> pd.DataFrame:
        """Return density for each category, cell and year."""
        return self._stacked(lambda fit: fit.predict(grid, **options))

    @shows_progress("Summing over the grid")
    def distribution(self, grid: "TableSource | None" = None, **options: Any) -> pd.DataFrame:
        """Return each category's centre of gravity, area occupied and shares of the strata."""
        return self._stacked(lambda fit: fit.distribution(grid, **options))

    @shows_progress("Summing over the grid")
    def range_edges(self, grid: "TableSource | None" = None, **options: Any) -> pd.DataFrame:
        """Return the edges of each category's range."""
        return self._stacked(lambda fit: fit.range_edges(grid, **options))

    def effects(self, **options: Any) -> pd.DataFrame:
        """Return each covariate's effect on each category."""
        return self._stacked(lambda fit: fit.effects(**options))

    def simulate(
        self, count: int = 1, *, effects: str = "posterior", seed: int | None = None
    ) -> pd.DataFrame:
        """Return new catches: a row for each fitted category and haul, and a column each time."""
        rng, count = np.random.default_rng(as_seed(seed)), as_count("count", count)
        tables = self._each(lambda fit: fit.simulate(count, effects=effects, seed=_next_seed(rng)))
        return pd.concat(tables, names=["category"])

    def residuals(self, *, seed: int | None = None) -> pd.DataFrame:
        """Return the randomized quantile residual of each category in each haul."""
        rng = np.random.default_rng(as_seed(seed))
        return self._stacked(lambda fit: fit.residuals(seed=_next_seed(rng)))

    @shows_progress("Preparing the sampler")
    def sample(
        self,
        grid: "CategoryIndex | TableSource | None" = None,
        *,
        random_only: bool = False,
        priors: Mapping[str, Prior] | None = None,
        **options: "Unpack[Options]",
    ) -> "Posterior":
        """Draw each category's `abundance` and `proportion`, and the total `index`, by HMC.

        Shared parameters are held at their estimates, which makes the categories independent.
        """
        from torchassess.api.categories._sampling import sample_categories
        from torchassess.inference import Sampler

        sampler = Sampler(**options)
        index = self._saved if grid is None else grid
        index = self._own(index) if isinstance(index, CategoryIndex) else self.index(index)
        return sample_categories(self._record, index, sampler, random_only, priors)

    def save(self, folder: str | os.PathLike[str], *, index: CategoryIndex | None = None) -> None:
        """Write the fit, and an `index` made from it, to a folder that `torchassess.load` opens."""
        with output_folder(folder, kind="index") as fresh:
            write_category_fit(fresh, self, None if index is None else self._own(index))

    def __getitem__(self, category: str | float) -> IndexFit:
        return pick(self._record.labels, self._fits, category)

    def __repr__(self) -> str:
        return f"{self._heading()}\n{self.check()}"

    def _repr_html_(self) -> str:
        return fit_html(self._heading(), self.check(), {}, self.summary())

    def _heading(self) -> str:
        record = self._record
        return (
            f"Fit by {record.name} of {len(record.labels)} categories, which share "
            f"{', '.join(record.shared) or 'no parameter'}: objective {self.nll:.4f}"
        )

    def _each(self, call: Callable[[IndexFit], _Value]) -> dict[str, _Value]:
        found = {}
        for label, fit in self._fits.items():
            with about(self._record.name, label):
                found[label] = call(fit)
        return found

    def _stacked(self, call: Callable[[IndexFit], pd.DataFrame]) -> pd.DataFrame:
        table = pd.concat(self._each(call), names=["category"])
        return table.reset_index(level="category").reset_index(drop=True)

    def _own(self, index: CategoryIndex) -> CategoryIndex:
        as_instance("index", index, CategoryIndex, "the CategoryIndex that fit.index() returns")
        label, own = next(iter(category_index_parts(index)[2].items()))
        if label not in self._fits or index_origin(own) is not fit_record(self._fits[label]):
            raise InputError("This index came from another fit. Use it with that one.")
        return index


def category_fit_parts(
    fit: CategoryFit,
) -> tuple[Categories, Mapping[str, IndexFit], CategoryIndex | None]:
    """A fit's record, its categories' fits and any index saved with it, for the package's use."""
    return fit._record, fit._fits, fit._saved


def write_category_fit(folder: Path, fit: CategoryFit, index: CategoryIndex | None = None) -> None:
    """Write a fit, with `index` or the one that it was loaded with, into an empty folder."""
    record, fits, saved = category_fit_parts(fit)
    index = saved if index is None else index
    _, joined, indices = (None, None, {}) if index is None else category_index_parts(index)
    for label, each in fits.items():
        (folder / record.folder(label)).mkdir(parents=True)
        write_survey_fit(folder / record.folder(label), each, indices.get(label))
    write_categories(folder, record, fit.nll, joined)
    write_csv(fit.summary(), folder / "parameters.csv")
    if index is not None:
        write_compositions(folder, index)


def load_category_fit(folder: Path, device: torch.device) -> CategoryFit:
    """Open what `write_category_fit` wrote."""
    record, joined = read_categories(folder)
    fits = {each: load_survey_fit(folder / record.folder(each), device) for each in record.loadings}
    indices = {label: index for label, fit in fits.items() if (index := saved_index(fit))}
    return CategoryFit(record, fits, CategoryIndex(record, joined, indices) if joined else None)


def _next_seed(rng: np.random.Generator) -> int:
    return int(rng.integers(2**62))
