"""One series of an index, from memory or from a saved fit, as an assessment takes it."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from torchassess._abundance import AbundanceIndex
from torchassess._errors import InputError
from torchassess._wording import listed, quoted, suggest
from torchassess.index import (
    ESTIMATOR_COLUMNS,
    LEVEL,
    TOTAL,
)
from torchassess.io.store._index import intact, open_fit
from torchassess.io.store._index_records import IndexRecord
from torchassess.io.store._index_sums import get_index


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
