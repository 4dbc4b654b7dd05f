"""What can be asked of a fitted stock, whichever kind of model it has."""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from numbers import Real
from pathlib import Path
from typing import Any, Generic, Protocol, TypeVar

import pandas as pd

from torchassess._arguments import (
    as_count,
    as_instance,
    as_number,
    as_numbers,
    as_path,
    refuse_argument,
)
from torchassess._errors import InputError
from torchassess._progress import shows_progress
from torchassess._results import Result, series_plots
from torchassess.api._notebook import fit_html
from torchassess.api.assessment._export import write_export
from torchassess.api.assessment._record import StockRecord
from torchassess.assessment import Retrospective, explained
from torchassess.inference import Check
from torchassess.io import (
    AnyModel,
    FitSummary,
    ModelFile,
    StoredFit,
    output_folder,
    summarise_assessment,
    write_assessment_fit,
)

Progress = Callable[[str], None] | None


class AnyRecord(Protocol):
    """An estimate, and what is saved of it."""

    @property
    def estimate(self) -> Any: ...
    @property
    def stored(self) -> StoredFit: ...


Record = TypeVar("Record", bound=AnyRecord)


class AnyFit(Result, ABC, Generic[AnyModel, Record]):
    """The verbs that `AssessmentFit` and `StateSpaceFit` share."""

    _plots = series_plots("spawning_biomass", "recruitment", "fishing_mortality", "total_biomass")

    def __init__(self, record: Record, as_assessment: Callable[[ModelFile], Any]) -> None:
        self._record: Record = record
        self._as_assessment = as_assessment

    def __repr__(self) -> str:
        facts = "\n".join(f"{name}: {value}" for name, value in self._facts().items())
        return "\n".join(
            [f"Assessment of {self.model.name}", facts, *self.notes, str(self.check())]
        )

    def _repr_html_(self) -> str:
        title = f"Assessment of {self.model.name}"
        return fit_html(title, self.check(), self._facts(), self.summary())

    @property
    def model(self) -> AnyModel:
        """The model as the method fitted it, with the estimates as its values."""
        return self._record.stored.content.model

    @property
    def notes(self) -> tuple[str, ...]:
        """What was adjusted in reading the inputs, and where the method departed from them."""
        return self._record.stored.content.notes

    @property
    def nll(self) -> float:
        """The objective: marginal where deviations are integrated out, and otherwise joint."""
        return self._record.estimate.fit.nll

    @property
    def components(self) -> dict[str, float]:
        """The parts of the objective. ``integration`` is what integrating the deviations adds."""
        parts = dict(self._record.estimate.components)
        if self._record.estimate.fit.model.random:
            parts["integration"] = self.nll - sum(parts.values())
        return parts

    @property
    def max_gradient(self) -> float:
        """The largest size of the objective's gradient, but for bounds that hold."""
        return self._record.estimate.fit.max_gradient

    @property
    def converged(self) -> bool:
        """Whether the gradient is near zero and no check failed."""
        return self._record.estimate.fit.converged and self.check().ok

    @property
    def seconds(self) -> float:
        """The time that the fit and its Hessian took."""
        return self._record.stored.seconds

    def check(self) -> Check:
        """What looks wrong with the fit, and what to try."""
        return self._record.stored.check

    @shows_progress("Fitting the peels")
    def retrospective(self, peels: int = 5, *, progress: Progress = None) -> Retrospective:
        """Fit again without the last 1 to `peels` years, for Mohn's ρ."""
        with explained("A shortened model"):
            return self._refitter(progress).retrospective(as_count("peels", peels, least=0))

    @shows_progress("Profiling")
    def profile(
        self, name: str, values: Sequence[float], *, progress: Progress = None
    ) -> pd.DataFrame:
        """The objective, its components and the final stock with a parameter held at each value."""
        as_instance("name", name, str, "a parameter's dotted name")
        if isinstance(values, Real):  # A lone number could be a count of points, or a value.
            refuse_argument("values", "a list, such as [9.5, 10, 10.5]", values)
        with explained("The profile"):
            return self._refitter(progress).profile(name, as_numbers("values", values).tolist())

    @shows_progress("Fitting from random starts")
    def jitter(
        self, runs: int = 10, *, scale: float = 0.3, seed: int = 0, progress: Progress = None
    ) -> pd.DataFrame:
        """Fit again from random starts. A ``change`` below zero is a better optimum than this one.

        `scale` is about the relative size of each parameter's move; between two bounds it is half
        the SD of the move in the logit of its position.
        """
        runs, scale = as_count("runs", runs), as_number("scale", scale)
        return self._refitter(progress).jitter(runs, scale, as_count("seed", seed, least=0))

    def simulate(self, *, seed: int | None, deviations: bool = False) -> Any:
        """An assessment of new data from this stock or, with `deviations`, a new history."""
        stock = self._as_assessment(self._record.stored.content)
        return stock.simulate(seed=seed, deviations=deviations)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the results as ``torchassess assess`` does; `torchassess.load` opens them."""
        with output_folder(as_path("folder", folder), kind="assessment") as staging:
            write_stock_fit(staging, self)

    @abstractmethod
    def summary(self) -> pd.DataFrame:
        """``name``, ``estimate`` and ``se`` of what was estimated."""

    @abstractmethod
    def timeseries(self) -> pd.DataFrame:
        """The stock's history, a row a year."""

    @abstractmethod
    def _facts(self) -> dict[str, str]:
        """What is shown first."""

    @abstractmethod
    def _results(self) -> tuple[dict[str, Any], dict[str, pd.DataFrame]]:
        """The entries of ``fit.json``, and the tables, that only this kind of fit saves."""

    @abstractmethod
    def _refitter(self, progress: Progress) -> Any:
        """What makes retrospectives, profiles and jitters."""

    def _main_table(self) -> pd.DataFrame:
        return self.timeseries()

    def _require_fitted(self) -> None:
        if not self._record.stored.fitted:
            raise InputError("This model was only evaluated. Fit it first.")


def stock_record(fit: AnyFit[AnyModel, Record]) -> Record:
    """What a fit holds, for the package's own use."""
    return fit._record


def write_stock_fit(folder: Path, fit: AnyFit) -> None:
    """Fill an empty folder with a fit's results."""
    facts, tables = _all_results(fit)
    write_assessment_fit(folder, stock_record(fit).stored, facts, tables)
    if isinstance(record := stock_record(fit), StockRecord):
        write_export(folder, record, fit.components, tables)


def stock_summary(fit: AnyFit) -> FitSummary:
    """What a comparison shows of a fit."""
    return summarise_assessment(stock_record(fit).stored, *_all_results(fit))


def _all_results(fit: AnyFit) -> tuple[dict[str, Any], dict[str, pd.DataFrame]]:
    own_facts, own_tables = fit._results()
    tables = {"timeseries": fit.timeseries(), "parameters": fit.summary(), **own_tables}
    facts = {
        "converged": fit.converged,
        "max_gradient": fit.max_gradient,
        "components": fit.components,
        "units": {"biomass": fit.model.biomass_unit, "numbers": fit.model.numbers_unit},
    }
    return facts | own_facts, tables
