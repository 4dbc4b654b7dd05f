"""An abundance index, as users receive it."""

import pandas as pd

from torchassess._abundance import AbundanceIndex
from torchassess._arguments import as_instance
from torchassess._errors import InputError
from torchassess._results import Result, named_plots
from torchassess.api._notebook import fit_html, readable, readable_year
from torchassess.api.index._grid import Grid
from torchassess.index import (
    TOTAL,
    SurveyDesign,
    abundance_index,
    check_index,
    check_level,
)
from torchassess.inference import Check
from torchassess.io import FitRecord, IndexRecord, select_series

_UNPRINTED = ["plugin_log_se", "quadrature_log_se", "design_log_se"]


class Index(Result):
    """An abundance index by year and stratum. Get one from `IndexFit.index`.

    ``index["estimate"]`` is short for ``index.table["estimate"]``.
    """

    _plots = named_plots("index", "strata", "estimators", "density", "uncertainty", "residuals")

    def __init__(self, record: IndexRecord, fit: FitRecord) -> None:
        self._record, self._fit = record, fit

    @property
    def table(self) -> pd.DataFrame:
        """One row for each stratum and year, the whole grid (``"total"``) first.

        `estimate` is the epsilon estimate, with `log_se`, `lower` and `upper`. `plugin`,
        `quadrature`, `design` and `calibrated` are the other estimators, each with its error, such
        as `design_log_se`. `unsampled_share` of the index lies where that year's hauls did not go.
        """
        return self._record.values.table.copy()

    @property
    def units(self) -> str | None:
        """The unit of the estimates; None if the catch's unit was not declared."""
        return self._record.units

    def log_covariance(self, stratum: str = TOTAL, *, estimator: str = "epsilon") -> pd.DataFrame:
        """Return the covariance of the log index between years."""
        series = self.series(stratum, estimator=estimator)
        return pd.DataFrame(series.log_covariance, index=series.years, columns=series.years)

    def series(self, stratum: str = TOTAL, *, estimator: str = "epsilon") -> AbundanceIndex:
        """Return one stratum as a plain value.

        `estimator` is ``"epsilon"``, ``"calibrated"``, ``"quadrature"`` or ``"plugin"``.
        """
        return select_series(self._record, stratum, estimator)

    def check(self) -> Check:
        """Return the findings on the fit and on this index."""
        return self._fit.check + self._record.check

    def _main_table(self) -> pd.DataFrame:
        return self.table

    def __getitem__(self, columns: str | list[str]) -> pd.Series | pd.DataFrame:
        return self.table[columns]

    def __repr__(self) -> str:
        table = self.table.drop(columns=_UNPRINTED, errors="ignore")
        shown = (table != "") & table.notna()
        shown["unsampled_share"] = table.get("unsampled_share", 0) > 0
        table = table[[name for name in table if shown[name].any()]]
        table["year"] = table["year"].map(readable_year)
        text = table.to_string(index=False, float_format=readable, na_rep="")
        return f"{text}\n{self.check()}"

    def _repr_html_(self) -> str:
        return fit_html("Abundance index", self.check(), {}, self.table)


def index_record(index: Index) -> IndexRecord:
    """What an index holds, for the package's own use."""
    return index._record


def index_origin(index: Index) -> FitRecord:
    """The fit that an index came from."""
    return index._fit


def own_index(fit: FitRecord, index: Index) -> IndexRecord:
    """What an index holds, which must have come from `fit`."""
    as_instance("index", index, Index, "the Index that fit.index() returns")
    if index_origin(index) is not fit:
        raise InputError("This index came from another fit. Use it with that one.")
    return index_record(index)


def sum_index(
    fit: FitRecord,
    grid: Grid,
    design: SurveyDesign | None,
    scale: float,
    units: str | None,
    level: float = 0.95,
) -> Index:
    """Sum a fit's density over a grid. `scale` turns catch at unit effort into `units`/km²."""
    values = abundance_index(fit.fitted, grid.cells, grid.years, scale, level, design)
    table = values.table
    table.insert(list(table).index("note") + 1, "units", units or "")
    check = check_index(values) + grid.check
    check += check_level(values, design, units or "")
    record = IndexRecord(values, grid.cells, scale, units, level, check, grid.inputs, design)
    return Index(record, fit)
