"""Sampling the posterior of an index fit."""

from collections.abc import Mapping

import pandas as pd

from torchassess._errors import InputError
from torchassess.index import FittedGLMM, GridSums, IndexTarget, distribution, element_name
from torchassess.inference import Posterior, Prior, Sampler, check_start
from torchassess.io import FitRecord, IndexRecord


def sample(
    record: FitRecord,
    index: IndexRecord | None,
    sampler: Sampler,
    *,
    random_only: bool,
    priors: Mapping[str, Prior] | None,
) -> Posterior:
    """Draw the parameters, and the sums over the cells of `index`."""
    fitted, sums = record.fitted, None
    if index is not None:
        years = index.values.table["year"].unique().tolist()
        fitted = fitted.covering(years)
        sums = GridSums(fitted, index.cells, years, index.scale)
    target = IndexTarget(fitted, sums, random_only=random_only, priors=priors or {})
    findings = check_start(record.check) + target.findings
    return Posterior(*sampler.run(target), target.labels, lambda: _fast(fitted, index), findings)


def _fast(fitted: FittedGLMM, index: IndexRecord | None) -> pd.DataFrame:
    """The three fast estimates of each sum over the grid."""
    if index is None:
        raise InputError("There is nothing to compare without a grid. Sample again with one.")
    table = index.values.table.rename(columns={"estimate": "epsilon"}).assign(quantity="index")
    measures = distribution(fitted, index.cells, table["year"].unique().tolist())
    table = pd.concat([table, measures], ignore_index=True)
    keys = table[["quantity", "year", "stratum"]]
    table["name"] = [element_name(*key) for key in keys.itertuples(index=False)]
    return table[["name", *keys, "plugin", "epsilon", "quadrature"]]
