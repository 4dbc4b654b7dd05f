"""A fitted assessment, and all that can be asked of it."""

import time
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal, Unpack

import numpy as np
import pandas as pd

from torchassess._arguments import (
    as_count,
    as_progress,
    as_switch,
)
from torchassess._errors import FitWarning, InputError, caller_level
from torchassess._progress import shows_progress
from torchassess._results import named_plots, series_plots
from torchassess.api._notebook import readable
from torchassess.api.assessment._any_fit import AnyFit, Progress
from torchassess.api.assessment._record import StockRecord, checked_record
from torchassess.assessment import (
    SERIES,
    Context,
    ControlRule,
    ForecastPlan,
    Method,
    PlannedCatch,
    Refitter,
    StockModel,
    age_deviation_table,
    age_spread_table,
    catch_option_table,
    catches_by_fleet,
    derived_quantities,
    deviation_table,
    explained,
    lognormal_interval,
    parameter_table,
    refined_series,
    residual_table,
    suggested_weights,
    timeseries_table,
    year_ahead_table,
    yield_curve,
)

if TYPE_CHECKING:
    from torchassess.inference import Options, Posterior


class AssessmentFit(AnyFit[StockModel, StockRecord]):
    """The result of `Assessment.fit`, `Assessment.evaluate` or `torchassess.load`."""

    _plots = (
        series_plots(*SERIES)
        | named_plots("kobe", "yield", "spr", "stock_recruitment", "deviations", "ramp")
        | named_plots("biology", "numbers", "selectivity", "coverage", "data", "compositions")
    )

    def _facts(self) -> dict[str, str]:
        last, year = (
            self._record.derived.groupby("quantity")["estimate"].last(),
            self.model.last_year,
        )
        unit = self.model.biomass_unit
        if any(one.fecundity is not None for one in self.model.biology.values()):
            unit = "(spawning output)"
        return {
            "Method": self._record.settings.method.kind,
            "Objective": f"{self.nll:.4f}, largest gradient {self.max_gradient:.1e}",
            "σR": f"{self.model.recruitment.sigma.value:.3f}",
            f"Spawning biomass in {year}": f"{readable(last['spawning_biomass'])} {unit}",
            f"Depletion in {year}": f"{last['depletion']:.3f}",
        }

    @property
    def method(self) -> Method:
        """How recruitment was treated."""
        return self._record.settings.method

    def summary(self) -> pd.DataFrame:
        """``name``, ``estimate`` and ``se`` of each estimated parameter and deviation."""
        return parameter_table(
            self._record.estimate, self._record.derived, errors=self._record.stored.fitted
        )

    @shows_progress("Finding errors")
    def timeseries(
        self, *, errors: Literal["delta", "epsilon"] = "delta", refine: bool | None = None
    ) -> pd.DataFrame:
        """Spawning and total biomass, recruitment, depletion and fishing mortality, by year.

        Each has ``_se``, and ``_lower`` and ``_upper`` for 95%. Where deviations are integrated
        out it is corrected for bias, and ``_plugin`` is its value at their mode. A model with
        `reporting`, as one from Stock Synthesis has, adds F, SPR and depletion in those units.

        Parameters
        ----------
        errors
            "delta" is the plug-in's error by the delta method. "epsilon" is that of the corrected
            estimate (Thorson & Kristensen 2016, eq 2f), and costs two Hessians a deviation.
        refine
            A Laplace fit has ``_refined`` columns: means that hold where the deviations are too
            uncertain for epsilon. By default they are computed where epsilon is in doubt, and
            otherwise repeat it. True always computes them, and False leaves them out.
        """
        if errors not in ("delta", "epsilon"):
            raise InputError(f"errors is 'delta' or 'epsilon', not {errors!r}.")
        exact = errors == "epsilon" and self._record.stored.fitted
        quantities = (
            derived_quantities(self._record.estimate, "epsilon") if exact else self._record.derived
        )
        corrected = bool(self._record.estimate.fit.model.random)
        table = timeseries_table(self.model.years, quantities, corrected=corrected)
        record, refined = self._record, {}
        if refine is None:
            refined = record.refined.series
        elif as_switch("refine", refine):
            refined = refined_series(record.estimate, record.derived, always=True).series
        added = {f"{name}_refined": values for name, values in refined.items()}
        return table.assign(**record.reported, **added)

    def recruitment_deviations(self) -> pd.DataFrame:
        """By year: ``estimate``, ``se``, the ``bias_adjustment`` used and the one ``suggested``."""
        return deviation_table(self._record.estimate, self._record.derived)

    def age_deviations(self) -> pd.DataFrame:
        """Random survival, mortality and selectivity: ``estimate`` and ``se`` by year and age.

        ``part`` is the name in the model. They are modes, on the log scale.
        """
        return age_deviation_table(self._record.estimate, errors=self._record.stored.fitted)

    def age_deviation_parameters(self) -> pd.DataFrame:
        """The SDs and correlations of `age_deviations`, with ``lower`` and ``upper`` for 95%."""
        return age_spread_table(self._record.estimate, self.summary())

    def residuals(self) -> pd.DataFrame:
        """Each observation or bin, its expected value, and its standardized (Pearson) residual."""
        return residual_table(self._record.estimate)

    @shows_progress("Finding residuals")
    def one_step_residuals(self, *, seed: int = 0, progress: Progress = None) -> pd.DataFrame:
        """The rows of `residuals`, with each one's standardized error given all before it.

        They are independent and standard normal if the model is right, as Pearson residuals are
        not once effects are random. The order is by year, and then as in the table. `seed` breaks
        the ties of counts. A catch that sets F and a sample's last bin have none.
        """
        context = Context(self._record.device, as_progress(progress))
        return year_ahead_table(self._record.estimate, context, as_count("seed", seed, least=0))

    def weights(self) -> pd.DataFrame:
        """What the residuals of each index and set of compositions say of its weight.

        ``francis`` and ``mcallister_ianelli`` multiply the sample sizes in use. ``rmse`` is an
        index's root mean squared residual, and ``added_sd`` what that exceeds its mean SD by.
        """
        return suggested_weights(self._record.estimate)

    def reference_points(self) -> pd.DataFrame:
        """``name``, ``estimate`` and ``se`` of the unfished, MSY, SPR and biomass-target states.

        A target that no fishing reaches has no rows, as with MSY where yield never turns down.
        A Laplace fit adds ``refined``, the mean over the deviations.
        """
        table = self._record.management
        if (refined := self._record.refined_management) is not None:
            table = table.assign(refined=refined)
        table = table.droplevel("element").rename_axis("name").reset_index()
        return table[~table["name"].str.contains("_over_")].reset_index(drop=True)

    def status(self) -> pd.DataFrame:
        """Spawning biomass and F over their values at each target, by year, with errors.

        Biomass is corrected for bias as in `timeseries`. ``_lower`` and ``_upper`` are for 95%.
        A Laplace fit adds ``_refined``, from the refined series and reference points.
        """
        columns, series = {"year": np.array(self.model.years)}, self.timeseries()
        ends, means, refined = {}, {}, self._record.refined_management
        for name in self._record.management.index.unique("quantity"):
            if "_over_" in name:
                rows = self._record.management.loc[name]
                ratio = rows["estimate"].to_numpy()
                source = "spawning_biomass" if name.startswith("b") else "fishing_mortality"
                if (plugin := series.get(f"{source}_plugin")) is not None:
                    ratio = ratio * (series[source] / plugin).fillna(1.0).to_numpy()
                columns |= {name: ratio, f"{name}_se": rows["se"].to_numpy()}
                ends[f"{name}_lower"], ends[f"{name}_upper"] = lognormal_interval(ratio, rows["se"])
                if refined is not None:
                    means[f"{name}_refined"] = refined.loc[name].to_numpy()
        return pd.DataFrame(columns | ends | means)

    def yield_curve(self, *, points: int = 50) -> pd.DataFrame:
        """Equilibrium yield, biomass, recruitment and SPR against fishing mortality."""
        basis, points = self._record.settings.reference_points, as_count("points", points, least=2)
        return self._record.estimate.apply(lambda module: yield_curve(module, basis, points))

    @shows_progress("Forecasting")
    def forecast(
        self,
        years: int = 10,
        *,
        f: float | Literal["recent", "msy", "spr", "target"] = "recent",
        catch: PlannedCatch | Mapping[str, PlannedCatch] | None = None,
        rule: ControlRule | None = None,
    ) -> pd.DataFrame:
        """Project the stock at mean recruitment, under the reference points' conditions.

        The last deviation carries on as far as recruitment is autocorrelated. The errors count
        those of the estimates and of future recruitment. For the model's own plan, see `advice`.

        Parameters
        ----------
        f
            Fishing mortality: a number, that of the reference points' years, or a target's.
        catch
            The retained catch, by fishery if there are several: one number for every year, or a
            list for the first years, after which `f` applies.
        rule
            Lowers `f` as the stock falls.
        """
        if catch is not None:  # The plan checks the years too, but the catches need them first.
            years = as_count("years", years)
        catches = catches_by_fleet(catch, list(self.model.fisheries), years)
        return self._forecast({"years": years, "f": f, "catch": catches, "rule": rule})

    @shows_progress("Forecasting")
    def advice(self, **changes: Any) -> pd.DataFrame:
        """The forecast of the model file's ``[forecast]``, or of a folder's ``forecast.ss``.

        By year, it has the overfishing limit ``ofl``, the ``catch`` and all that `forecast` gives.

        Parameters
        ----------
        **changes
            Settings of ``[forecast]`` to use in place of the model's, as in ``f="msy"``.
        """
        plan = self._record.settings.forecast
        if plan is None and not changes:
            reasons = [note for note in self.notes if "forecast is not run" in note]
            remedy = 'Give its settings, as in advice(years=5, f="spr").'
            raise InputError(" ".join(["The model has no forecast of its own.", *reasons, remedy]))
        return self._forecast(dict(plan or {}) | changes)

    def catch_options(self) -> pd.DataFrame:
        """Next year's F and retained ``catch``, and the stock the year after, for each ``option``.

        The options are "zero", "recent", and those of "spr", "target" and "msy" that the stock
        has. `forecast` gives any other, with errors.
        """
        ForecastPlan().require_fit_to(self.model)
        return catch_option_table(self._record.estimate, self._record.levels)

    def _forecast(self, given: dict[str, Any]) -> pd.DataFrame:
        with explained("The forecast", given):
            plan = ForecastPlan.model_validate(given)
        plan.require_fit_to(self.model)
        table, doubts = self._record.forecast(plan)
        for doubt in doubts:
            warnings.warn(doubt, FitWarning, stacklevel=caller_level())
        return table

    @shows_progress("Reweighting")
    def reweight(
        self,
        compositions: Literal["francis", "mcallister_ianelli"] | None = "francis",
        *,
        indices: bool = False,
        rounds: int = 2,
        progress: Progress = None,
    ) -> "AssessmentFit":
        """A new fit, after applying `weights` and fitting again `rounds` times.

        With `indices`, each index's extra SD is set so that its mean SD equals its RMSE. Data whose
        dispersion the model estimates are left alone.
        """
        started = time.perf_counter()
        indices, rounds = as_switch("indices", indices), as_count("rounds", rounds)
        estimate = self._refitter(progress).reweight(compositions, indices, rounds)
        ways = " and ".join(filter(None, [compositions, "the indices' RMSE" * indices]))
        notes = (*self.notes, f"Reweighted by {ways}.")
        content = replace(self._record.stored.content, notes=notes, export=None)
        record = checked_record(estimate, content, self._record.device, started, fitted=True)
        return AssessmentFit(record, self._as_assessment)

    @shows_progress("Preparing the sampler")
    def sample(self, *, random_only: bool = False, **options: "Unpack[Options]") -> "Posterior":
        """Draw from the posterior by Hamiltonian Monte Carlo.

        Parameters
        ----------
        random_only
            Sample the deviations, and hold all other parameters at their estimates.
        **options
            As for `torchassess.inference.Fit.sample`, but `target_acceptance` is 0.9 by default.
        """
        from torchassess.api.assessment._sampling import sample

        return sample(self._record, options, random_only=random_only)

    def _refitter(self, progress: Progress) -> Refitter:
        self._require_fitted()
        return Refitter(
            self._record.estimate, self.method, Context(self._record.device, as_progress(progress))
        )

    def _results(self) -> tuple[dict[str, Any], dict[str, pd.DataFrame]]:
        facts: dict[str, Any] = {"method": self.method.model_dump()}
        tables = {"residuals": self.residuals()}
        if (size := self._record.estimate.fit.effective_sample_size) is not None:
            facts["effective_sample_size"] = size
        if self._record.estimate.module.age_effects:
            tables["age_deviations"] = self.age_deviations()
            tables["age_deviation_parameters"] = self.age_deviation_parameters()
        if self.model.fisheries:
            points = tables["reference_points"] = self.reference_points()
            tables["status"] = self.status()
            facts["reference_points"] = dict(zip(points["name"], points["estimate"], strict=True))
        settings = self._record.settings
        if settings.reporting is not None:
            facts["reported"] = settings.reporting.labels(settings.reference_points)
        if settings.forecast is not None and self.check().ok:
            try:
                tables["forecast"] = self.advice()
            except InputError as error:  # The fit is worth keeping all the same.
                warnings.warn(
                    f"The forecast is not run. {error}", FitWarning, stacklevel=caller_level()
                )
        return facts, tables
