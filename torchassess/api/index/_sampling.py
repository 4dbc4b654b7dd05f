"""Sampling the posterior of an index fit."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Unpack

import pandas as pd

from torchassess._errors import InputError
from torchassess.api.index._result import Index
from torchassess.index import FittedGLMM, distribution
from torchassess.inference import Prior
from torchassess.io import IndexRecord, TableSource

if TYPE_CHECKING:
    from torchassess.api.index._fit import IndexFit
    from torchassess.inference import Options, Posterior


def sample(
    fit: "IndexFit",
    grid: "Index | TableSource | None" = None,
    *,
    random_only: bool = False,
    priors: Mapping[str, Prior] | None = None,
    **options: "Unpack[Options]",
) -> "Posterior":
    """Draw from the posterior by Hamiltonian Monte Carlo.

    Parameters
    ----------
    grid
        A grid, or an `Index` of this fit, whose cells, strata, years and units are then used.
        By default, the model's grid or the saved index.
    random_only
        Hold the fixed effects at their estimates, as the fast estimators do.
    priors
        By name in `summary`, on the natural scale. They replace the weak defaults.
    **options
        As for `torchassess.inference.Fit.sample`.
    """
    from torchassess.index import GridSums, IndexTarget
    from torchassess.inference import Posterior, Sampler, check_start

    sampler, index, fitted = Sampler(**options), _index(fit, grid), fit._fitted
    sums = None
    if index is not None:
        years = index.values.table["year"].unique().tolist()
        fitted = fitted.covering(years)
        sums = GridSums(fitted, index.cells, years, index.scale)
    target = IndexTarget(fitted, sums, random_only=random_only, priors=priors or {})
    findings = check_start(fit.check()) + target.findings
    return Posterior(*sampler.run(target), target.labels, lambda: _fast(fitted, index), findings)


def _index(fit: "IndexFit", grid: "Index | TableSource | None") -> IndexRecord | None:
    if isinstance(grid, Index):
        if grid._fit is not fit._record:
            raise InputError("This index came from another fit. Sample that one.")
        return grid._record
    if grid is None and fit._grid is None:
        return fit._saved
    return fit.index(grid)._record


def _fast(fitted: FittedGLMM, index: IndexRecord | None) -> pd.DataFrame:
    """The three fast estimates of each sum over the grid."""
    from torchassess.index import element_name

    if index is None:
        raise InputError("There is nothing to compare without a grid. Sample again with one.")
    table = index.values.table.rename(columns={"estimate": "epsilon"}).assign(quantity="index")
    measures = distribution(fitted, index.cells, table["year"].unique().tolist())
    table = pd.concat([table, measures], ignore_index=True)
    keys = table[["quantity", "year", "stratum"]]
    table["name"] = [element_name(*key) for key in keys.itertuples(index=False)]
    return table[["name", *keys, "plugin", "epsilon", "quadrature"]]
