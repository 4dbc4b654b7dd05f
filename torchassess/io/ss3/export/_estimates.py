"""The way back from a fitted model to the parameters of its control file."""

import copy
import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from torchassess.assessment import EstimatedF, Parameter, StockModel, estimables
from torchassess.io.ss3._translate import Translation
from torchassess.io.ss3.files._control import Control
from torchassess.io.ss3.files._folder import ModelFiles
from torchassess.io.ss3.files._parameters import DeviationVector, ParameterLine


@dataclass(frozen=True, eq=False)
class FitTables:
    """A fit, as its own tables give it.

    Attributes
    ----------
    objective
        None unless it is the one that Stock Synthesis has at these estimates.
    parameters, deviations, series, points, forecast
        The fit's `summary`, `recruitment_deviations`, `timeseries`, `reference_points` and
        `advice`.
    unfished
        The first year's unfished spawning biomass, and its error.
    labels
        What each reported quantity is.
    """

    model: StockModel
    objective: float | None
    max_gradient: float
    components: dict[str, float]
    parameters: pd.DataFrame
    deviations: pd.DataFrame
    series: pd.DataFrame
    unfished: tuple[float, float]
    points: pd.DataFrame | None
    forecast: pd.DataFrame | None
    labels: dict[str, str]


class Estimates:
    """The control file's parameters at a fit's values.

    Attributes
    ----------
    control
        A copy, in which what the fit does not have keeps its value.
    errors
        Of each estimated parameter by its label, and of a deviation by its label and year. They
        are NaN if the model was only evaluated.
    """

    def __init__(self, files: ModelFiles, translation: Translation, results: FitTables) -> None:
        self.control: Control = copy.deepcopy(files.control)
        self.errors: dict[str | tuple[str, int], float] = {}
        self._results, self._start = results, translation.model
        self._known = dict(zip(results.parameters["name"], results.parameters["se"], strict=True))
        lines = {one.label: one for group in self.control.groups.values() for one in group}
        before, after = estimables(translation.model), estimables(results.model)
        for name, label in translation.labels.items():
            start, end = before.get(name), after.get(name)
            if label in lines and isinstance(start, Parameter) and isinstance(end, Parameter):
                self._take(name, lines[label], start, end)
        self._take_recruitment()
        self._take_f()

    def _take(self, name: str, line: ParameterLine, start: Parameter, end: Parameter) -> None:
        if not end.fixed or end.value != start.value:
            line.value = end.value
        if name in self._known:
            self.errors[line.label] = self._known[name]
        if end.deviations is not None and line.variation and line.variation.deviations:
            years = end.deviations.years
            values = end.deviations.values or [0.0] * len(years)
            errors = [self._known.get(f"{name}.deviations[{year}]") for year in years]
            self._fill(line.variation.deviations, zip(years, values, errors, strict=True))

    def _fill(
        self, vector: DeviationVector, rows: Iterable[tuple[int, float, float | None]]
    ) -> None:
        for year, value, error in rows:
            if year in vector.years:
                vector.values[vector.years == year] = value
                if error is not None:
                    self.errors[vector.label, year] = error

    def _take_recruitment(self) -> None:
        """Deviations that give the fit's recruitments under the control file's bias adjustment."""
        table, given = self._results.deviations, self.control.recruitment
        part, end = self._results.model.recruitment, self._results.model.last_year
        written = [self._start.recruitment.bias_adjustment.at(year) for year in table["year"]]
        values = table["estimate"] + (written - table["bias_adjustment"]) * part.sigma.value**2 / 2
        estimated = {year for run in part.runs if not run.fixed for year in run.years}
        errors = [row.se if row.year in estimated else None for row in table.itertuples()]
        for vector in (given.early, given.main, given.late):
            vector.values[vector.years <= end] = 0.0
            self._fill(vector, zip(table["year"], values, errors, strict=True))
        if self._start.recruitment.deviations and self._start.recruitment.deviations.direct:
            self._take_log_recruits(given.early, "early_deviations")
            self._take_log_recruits(given.main, "deviations")
        if part.autocorrelation is not None and len(table) and given.late.phase >= 0:
            ahead = given.late.years > end
            lags = given.late.years[ahead] - table["year"].iloc[-1]
            given.late.values[ahead] = values.iloc[-1] * np.power(part.autocorrelation.value, lags)

    def _take_log_recruits(self, vector: DeviationVector, run: str) -> None:
        """Deviations from R0 stand in the file as log(R / R0), and have that number's error."""
        series, log_r0 = self._results.series, self._results.model.recruitment.log_r0.value
        for year, recruits in zip(series["year"], series["recruitment"], strict=True):
            error = self._known.get(f"recruitment.{run}[{year}]")
            self._fill(vector, [(year, math.log(recruits) - log_r0, error)])

    def _take_f(self) -> None:
        model, rates = self._results.model, self.control.fishing.rates
        for number, (name, fleet) in enumerate(model.fleets.items(), start=1):
            if not isinstance(fleet.fishing, EstimatedF):
                continue
            times = model.fished_times(fleet)
            for (year, season), log_f in zip(times, fleet.fishing.values, strict=False):
                line = rates[number, year, season]
                line.value = math.exp(log_f)
                time = f"{year}, {season}" if len(model.seasons) > 1 else year
                if (error := self._known.get(f"fleets.{name}.log_f[{time}]")) is not None:
                    self.errors[line.label] = line.value * error
