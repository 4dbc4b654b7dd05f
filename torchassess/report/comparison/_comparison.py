"""Indices or assessments side by side, as users call for them."""

import os
import tempfile
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from torchassess._errors import FitError, InputError
from torchassess._wording import listed, quoted
from torchassess.api import (
    AnyFit,
    CategoryFit,
    CategoryIndex,
    Index,
    IndexFit,
    stock_summary,
    table_html,
    verdict_html,
)
from torchassess.inference import Check
from torchassess.io import FitSummary, output_folder, read_summary, write_csv
from torchassess.report._page import render
from torchassess.report._results import category_result, survey_result
from torchassess.report._write import REPORT, write_text
from torchassess.report.charts._matplotlib import draw_figure
from torchassess.report.comparison._page import (
    comparison_check,
    comparison_page,
    series_chart,
    series_names,
    side_by_side,
)
from torchassess.report.comparison._table import comparison_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_RUNS = 50
_PRINTED = 40


class Comparison:
    """The result of `compare`."""

    def __init__(self, runs: Mapping[str, FitSummary]) -> None:
        self._runs, self._table = runs, comparison_table(runs)

    @property
    def table(self) -> pd.DataFrame:
        """One row for each ``run``, ``section``, ``name`` and, where it has one, ``year``.

        The sections are ``check``, ``objective``, ``parameter``, ``reference_point``, ``series``,
        ``status``, ``advice`` and ``difference``. A number is a ``value`` with any ``se``,
        ``lower`` and ``upper``; a verdict or a setting is a ``text``.
        """
        return self._table.copy()

    def check(self) -> Check:
        """Each run's failures and warnings, and anything that stands against comparing them."""
        return comparison_check(self._runs)

    def summary(self) -> pd.DataFrame:
        """The verdicts, objectives, status and differences as text, with a column for each run."""
        shown = self._table["section"].isin(["check", "objective", "status", "difference"])
        return side_by_side(self._table[shown], list(self._runs))

    def plot(self, quantity: str | None = None) -> "Figure":
        """Overlay one series of every run; by default the index or spawning biomass."""
        names = series_names(self._table)
        if quantity is not None and quantity not in names:
            raise InputError(f"The runs have no {quoted(quantity)}. Choose {listed(names)}.")
        return draw_figure(series_chart(self._runs, self._table, quantity or names[0]))

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write `table`."""
        write_csv(self._table, Path(path).expanduser())

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write ``comparison.csv`` and ``report.html``, as ``torchassess compare`` does."""
        page = render(comparison_page(self._runs, self._table))
        with output_folder(folder, kind="comparison") as staging:
            write_csv(self._table, staging / "comparison.csv")
            write_text(staging / REPORT, page)

    def __repr__(self) -> str:
        table = self.summary()
        more = f"\n… and {len(table) - _PRINTED:,} more rows." * (len(table) > _PRINTED)
        text = table.head(_PRINTED).to_string(index=False, max_colwidth=40)
        return f"{text}{more}\n{self.check()}"

    def _repr_html_(self) -> str:
        return f"<div>{verdict_html(self.check())}{table_html(self.summary())}</div>"


def compare(*runs: Any, names: Iterable[str] | None = None) -> Comparison:
    """Set indices or assessments side by side.

    Parameters
    ----------
    runs
        Two or more saved folders, `Index` objects or fits; or one list of them; or one mapping
        from names to them. A folder also brings the forecast that its command made.
    names
        A name for each run. By default a folder's own, and otherwise its position.
    """
    given: Any = runs[0] if len(runs) == 1 and _is_collection(runs[0]) else runs
    if isinstance(given, Mapping):
        names = list(given) if names is None else names
        given = given.values()
    members = list(given)
    if not 2 <= len(members) <= MOST_RUNS:
        raise InputError(f"A comparison takes 2 to {MOST_RUNS} runs; got {len(members)}.")
    if isinstance(names, str):
        raise InputError(f"names is a list with one name for each run; got {quoted(names)}.")
    labels = _default_names(members) if names is None else [str(name) for name in names]
    if len(labels) != len(members) or len(set(labels)) != len(labels) or "" in labels:
        raise InputError(f"Give {len(members)} different names, one for each run.")
    return Comparison(
        {name: _summary(run, name) for name, run in zip(labels, members, strict=True)}
    )


def _is_collection(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str | bytes)


def _default_names(runs: list[Any]) -> list[str]:
    """As much of the end of each folder's path as tells them apart."""
    paths = [
        Path(run).expanduser().resolve().parts[1:]
        if isinstance(run, str | os.PathLike)
        else (f"run {number}",)
        for number, run in enumerate(runs, 1)
    ]
    for depth in range(1, max(map(len, paths)) + 1):
        if len(set(names := ["/".join(parts[-depth:]) for parts in paths])) == len(paths):
            return names
    raise InputError("A folder is given twice. Give each run once, or name the runs.")


def _summary(run: Any, name: str) -> FitSummary:
    if isinstance(run, str | os.PathLike):
        return read_summary(Path(run).expanduser())
    if isinstance(run, AnyFit):
        return stock_summary(run)
    if isinstance(run, FitError):
        raise InputError(f"{name} could not be fitted, so leave it out. {run}")
    if not isinstance(run, Index | IndexFit | CategoryIndex | CategoryFit):
        kind = type(run).__name__
        raise InputError(f"{name} is a {kind}. Give a fit, an Index or a saved folder.")
    unpack: Any = survey_result if isinstance(run, Index | IndexFit) else category_result
    fit, index = unpack(run)
    # Saving an index computes nothing, and gives its settings and its mesh's hash as a folder's.
    with tempfile.TemporaryDirectory() as folder:
        fit.save(folder, index=fit.index() if index is None else index)
        return read_summary(Path(folder))
