"""A fitted state-space assessment, and all that can be asked of it."""

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal, TypedDict, Unpack

import pandas as pd

from torchassess._arguments import as_count, as_number, as_progress, as_switch
from torchassess._errors import FitWarning, InputError, caller_level
from torchassess._progress import shows_progress
from torchassess.api._notebook import readable
from torchassess.api.assessment._any_fit import AnyFit, Progress
from torchassess.api.state_space._record import StateSpaceRecord
from torchassess.assessment import (
    Assumptions,
    Context,
    Forecaster,
    ForecastTables,
    Refits,
    StateSpaceModel,
    StateSpaceRefitter,
    Targets,
    explained,
    one_step_table,
    require_forecast_years,
    require_peels,
    require_surveys,
    state_space_residuals,
    state_table,
    timeseries_table,
)

if TYPE_CHECKING:
    from torchassess.inference import Options, Posterior

_JITTER_SCALE = 0.3


class ForecastConditions(TypedDict, total=False):
    """See `StateSpaceFit.forecast`."""

    draws: int
    seed: int
    averaged_years: int
    recruitment_years: tuple[int, int]


class StateSpaceFit(AnyFit[StateSpaceModel, StateSpaceRecord]):
    """The result of `StateSpaceAssessment.fit` or `evaluate`, or of `torchassess.load`."""

    def summary(self) -> pd.DataFrame:
        """``name``, ``estimate`` and ``se`` of each estimated parameter."""
        estimate = self._record.estimate
        if self._record.stored.fitted:
            return estimate.fit.summary()
        values = estimate.fit.values["estimates"].tolist()
        return pd.DataFrame({"name": estimate.module.free, "estimate": values, "se": float("nan")})

    def timeseries(self, *, errors: Literal["delta", "epsilon"] = "delta") -> pd.DataFrame:
        """Spawning and total biomass, recruitment and mean fishing mortality, by year.

        Each is corrected for bias, and has ``_se``, and ``_lower`` and ``_upper`` for 95%.
        ``_plugin`` is its value at the states' mode, which is what SAM reports.

        Parameters
        ----------
        errors
            "delta" is the plug-in's error by the delta method. "epsilon" is that of the corrected
            estimate (Thorson & Kristensen 2016, eq 2f), and is much slower.
        """
        if errors not in ("delta", "epsilon"):
            raise InputError(f"errors is 'delta' or 'epsilon', not {errors!r}.")
        exact = errors == "epsilon" and self._record.stored.fitted
        quantities = self._record.estimate.fit.derived() if exact else self._record.derived
        return timeseries_table(self.model.years, quantities, corrected=True)

    def states(self) -> pd.DataFrame:
        """By ``year`` and ``age``: ``numbers`` and ``f`` at their mode, each with a ``_log_se``."""
        return state_table(self._record.estimate, errors=self._record.stored.fitted)

    def residuals(self) -> pd.DataFrame:
        """Each observation, its expected value, its log ``sd`` and its Pearson ``residual``.

        The states have followed the data, so these look too small, and are not independent. Judge
        the fit by `one_step_residuals`.
        """
        return state_space_residuals(self._record.estimate)

    @shows_progress("Finding residuals")
    def one_step_residuals(self, *, progress: Progress = None) -> pd.DataFrame:
        """Each observation's standardized error given all before it, by year, fleet and age.

        They are independent and standard normal if the model is right. Each takes a Laplace
        approximation of its own, so together they take longer than the fit.
        """
        context = Context(self._record.device, as_progress(progress))
        return one_step_table(self._record.estimate, context)

    @shows_progress("Leaving out each survey")
    def leave_out(
        self, surveys: Sequence[str] | str | None = None, *, progress: Progress = None
    ) -> pd.DataFrame:
        """The plug-in series of a fit ``without`` each of these surveys; by default, of all."""
        chosen = require_surveys(self.model, surveys)
        return self._refitter(progress).together(0, chosen, []).leave_out

    def refits(
        self,
        *,
        peels: int = 5,
        leave_out: bool = True,
        jitters: int = 10,
        seed: int = 0,
        errors: bool = False,
        progress: Progress = None,
    ) -> Refits:
        """What `retrospective`, `leave_out` and `jitter` give, all fitted as one batch.

        With `errors`, each series has its ``_se``, which takes a Hessian for each refit.
        """
        refitter = self._refitter(progress)
        peels, jitters = as_count("peels", peels, least=0), as_count("jitters", jitters, least=0)
        if peels:
            require_peels(self.model, peels)
        surveys = require_surveys(self.model, None) if as_switch("leave_out", leave_out) else []
        starts = (
            refitter.starts(jitters, _JITTER_SCALE, as_count("seed", seed, 0)) if jitters else []
        )
        return refitter.together(peels, surveys, starts, errors=as_switch("errors", errors))

    @shows_progress("Forecasting")
    def forecast(
        self,
        years: int = 3,
        *,
        f: Targets = "recent",
        catch: Targets = None,
        biomass: Targets = None,
        **conditions: Unpack[ForecastConditions],
    ) -> pd.DataFrame:
        """Project the stock at random: each column is a median, with its SD and 95% interval.

        The first year is the model's last if that has no catches, and otherwise the next. Each
        target is one number for every year, or a list by year with None where it does not apply.

        Parameters
        ----------
        f
            Mean F, or "recent" for that of the last year with a catch. The last one given holds
            in every year that has no other target.
        catch
            The catch in weight, with discards.
        biomass
            The spawning biomass to leave for the next year, if that is fished at the same F.
        draws, seed : int, default 2000, 0
        averaged_years : int, default 5
            Future biology, and the catch's weights, are the means of this many last years.
        recruitment_years : (int, int), optional
            Resample the recruitments from the first of these years to the last. By default a
            random walk resamples its last ten, and any other model draws from its own curve.
        """
        years = require_forecast_years(years)
        tables = self._tables(years, conditions)
        return _with_warnings(tables.forecast(years, f, catch, biomass), tables)

    def catch_options(
        self,
        *,
        f: Targets = None,
        catch: Targets = None,
        biomass: Targets = None,
        interim_f: float | str | None = None,
        interim_catch: float | None = None,
        limit: float | None = None,
        **conditions: Unpack[ForecastConditions],
    ) -> pd.DataFrame:
        """A row for each option for the forecast's second year, and the biomass that it leaves.

        Parameters
        ----------
        f, catch, biomass
            The options, each a list of targets as in `forecast`. By default they are 0, 0.5,
            0.75, 1 and 1.25 times recent F.
        interim_f, interim_catch
            One of them holds in the first year; by default, recent F.
        limit
            A spawning biomass. ``risk`` is then the chance of being below it the year after.
        **conditions
            As in `forecast`.
        """
        if interim_f is not None and interim_catch is not None:
            raise InputError("Give interim_f or interim_catch, not both.")
        interim: tuple[str, Any] = ("f", "recent" if interim_f is None else interim_f)
        if interim_catch is not None:
            interim = ("catch", interim_catch)
        limit = None if limit is None else as_number("limit", limit)
        tables, options = (
            self._tables(2, conditions),
            {"f": f, "catch": catch, "biomass": biomass},
        )
        return _with_warnings(tables.catch_options(interim, options, limit), tables)

    @shows_progress("Preparing the sampler")
    def sample(self, *, random_only: bool = False, **options: "Unpack[Options]") -> "Posterior":
        """Draw from the posterior by Hamiltonian Monte Carlo.

        An SD or a correlation that has no prior is uniform on its natural scale.

        Parameters
        ----------
        random_only
            Sample the states, and hold the parameters at their estimates.
        **options
            As for `torchassess.inference.Fit.sample`.
        """
        from torchassess.assessment import sample_state_space
        from torchassess.inference import Sampler

        sampler, held = Sampler(**options), as_switch("random_only", random_only)
        return sample_state_space(self._record.estimate, sampler, random_only=held)

    def _tables(self, years: int, conditions: ForecastConditions) -> ForecastTables:
        with explained("The forecast", dict(conditions)):
            chosen = Assumptions.model_validate(conditions)
        errors = self._record.stored.fitted
        return ForecastTables(
            self.model, Forecaster(self._record.estimate, years, chosen, errors=errors)
        )

    def _facts(self) -> dict[str, str]:
        last = self._record.derived.groupby("quantity").last()
        model, ages = self.model, self.model.averaged_ages
        corrected, plugin = map(readable, last.loc["spawning_biomass", ["estimate", "plugin"]])
        return {
            "Method": "laplace, with random numbers and F at age",
            "Objective": f"{self.nll:.4f}, largest gradient {self.max_gradient:.1e}",
            f"Spawning biomass in {model.last_year}": (
                f"{corrected} {model.biomass_unit} ({plugin} without the correction for bias)"
            ),
            f"Mean F of ages {ages[0]}–{ages[-1]} in {model.last_year}": (
                f"{last.loc['fishing_mortality', 'estimate']:.3f}"
            ),
        }

    def _results(self) -> tuple[dict[str, Any], dict[str, pd.DataFrame]]:
        tables = {"states": self.states(), "residuals": self.residuals()}
        return {"method": {"kind": "laplace"}}, tables

    def _refitter(self, progress: Progress) -> StateSpaceRefitter:
        self._require_fitted()
        return StateSpaceRefitter(
            self._record.estimate, Context(self._record.device, as_progress(progress))
        )


def _with_warnings(table: pd.DataFrame, tables: ForecastTables) -> pd.DataFrame:
    for line in tables.warnings:
        warnings.warn(line, FitWarning, stacklevel=caller_level())
    return table
