"""A fitted assessment, and all that can be asked of it."""

import os
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Unpack

import numpy as np
import pandas as pd

from torchassess._errors import FitWarning, InputError
from torchassess.api._notebook import fit_html, readable
from torchassess.api.assessment._record import StockRecord, checked_record
from torchassess.assessment import (
    Context,
    ControlRule,
    Method,
    Plan,
    PlannedCatch,
    Refitter,
    Retrospective,
    StockModel,
    catches_by_fleet,
    derived_quantities,
    deviation_table,
    explained,
    forecast_table,
    parameter_table,
    residual_table,
    suggested_weights,
    timeseries_table,
    yield_curve,
)
from torchassess.inference import Check
from torchassess.io import (
    ModelFile,
    output_folder,
    write_assessment_fit,
)

if TYPE_CHECKING:
    from torchassess.inference import Options, Posterior

Progress = Callable[[str], None] | None


class AssessmentFit:
    """The result of `Assessment.fit`, `Assessment.evaluate` or `torchassess.load`."""

    def __init__(self, record: StockRecord, as_assessment: Callable[[ModelFile], Any]) -> None:
        self._record, self._as_assessment = record, as_assessment

    def __repr__(self) -> str:
        facts = "\n".join(f"{name}: {value}" for name, value in self._facts().items())
        return "\n".join(
            [f"Assessment of {self.model.name}", facts, *self.notes, str(self.check())]
        )

    def _repr_html_(self) -> str:
        title = f"Assessment of {self.model.name}"
        return fit_html(title, self.check(), self._facts(), self.summary())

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
    def model(self) -> StockModel:
        """The model as the method fitted it, with the estimates as its values."""
        return self._record.stored.content.model

    @property
    def method(self) -> Method:
        """How recruitment was treated."""
        return self._record.settings.method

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

    def summary(self) -> pd.DataFrame:
        """``name``, ``estimate`` and ``se`` of each estimated parameter and deviation."""
        return parameter_table(
            self._record.estimate, self._record.derived, errors=self._record.stored.fitted
        )

    def timeseries(self, *, errors: Literal["delta", "epsilon"] = "delta") -> pd.DataFrame:
        """Spawning and total biomass, recruitment, depletion and fishing mortality, by year.

        Each has ``_se``, and ``_lower`` and ``_upper`` for 95%. Where deviations are integrated
        out it is corrected for bias, and ``_plugin`` is its value at their mode.

        Parameters
        ----------
        errors
            "delta" is the plug-in's error by the delta method. "epsilon" is that of the corrected
            estimate (Thorson & Kristensen 2016, eq 2f), and costs two Hessians a deviation.
        """
        if errors not in ("delta", "epsilon"):
            raise InputError(f"errors is 'delta' or 'epsilon', not {errors!r}.")
        exact = errors == "epsilon" and self._record.stored.fitted
        quantities = (
            derived_quantities(self._record.estimate, "epsilon") if exact else self._record.derived
        )
        return timeseries_table(self._record.estimate, quantities)

    def recruitment_deviations(self) -> pd.DataFrame:
        """By year: ``estimate``, ``se``, the ``bias_adjustment`` used and the one ``suggested``."""
        return deviation_table(self._record.estimate, self._record.derived)

    def residuals(self) -> pd.DataFrame:
        """Each observation or bin, its expected value, and its standardized (Pearson) residual."""
        return residual_table(self._record.estimate)

    def weights(self) -> pd.DataFrame:
        """What the residuals of each index and set of compositions say of its weight.

        ``francis`` and ``mcallister_ianelli`` multiply the sample sizes in use. ``rmse`` is an
        index's root mean squared residual, and ``added_sd`` what that exceeds its mean SD by.
        """
        return suggested_weights(self._record.estimate)

    def reference_points(self) -> pd.DataFrame:
        """``name``, ``estimate`` and ``se`` of the unfished, MSY, SPR and biomass-target states.

        A target that no fishing reaches has no rows, as with MSY where yield never turns down.
        """
        table = self._record.management.droplevel("element").rename_axis("name").reset_index()
        return table[~table["name"].str.contains("_over_")].reset_index(drop=True)

    def status(self) -> pd.DataFrame:
        """Spawning biomass and F over their values at each target, by year, with errors.

        Biomass is corrected for bias as in `timeseries`.
        """
        columns, series = {"year": np.array(self.model.years)}, self.timeseries()
        for name in self._record.management.index.unique("quantity"):
            if "_over_" in name:
                rows = self._record.management.loc[name]
                ratio = rows["estimate"].to_numpy()
                source = "spawning_biomass" if name.startswith("b") else "fishing_mortality"
                if (plugin := series.get(f"{source}_plugin")) is not None:
                    ratio = ratio * (series[source] / plugin).fillna(1.0).to_numpy()
                columns |= {name: ratio, f"{name}_se": rows["se"].to_numpy()}
        return pd.DataFrame(columns)

    def yield_curve(self, *, points: int = 50) -> pd.DataFrame:
        """Equilibrium yield, biomass, recruitment and SPR against fishing mortality."""
        basis = self._record.settings.reference_points
        return self._record.estimate.apply(lambda module: yield_curve(module, basis, points))

    def forecast(
        self,
        years: int = 10,
        *,
        f: float | Literal["recent", "msy", "spr", "target"] = "recent",
        catch: PlannedCatch | Mapping[str, PlannedCatch] | None = None,
        rule: ControlRule | None = None,
    ) -> pd.DataFrame:
        """Project the stock at mean recruitment, under the reference points' conditions.

        The errors count those of the estimates and of future recruitment.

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
        catches = catches_by_fleet(catch, list(self.model.fisheries), years)
        given = {"years": years, "f": f, "catch": catches, "rule": rule}
        with explained("The forecast", given):
            plan = Plan.model_validate(given)
        table, short = forecast_table(
            self._record.estimate, self._record.levels, plan, errors=self._record.stored.fitted
        )
        if short:
            warnings.warn(short, FitWarning, stacklevel=2)
        return table

    def retrospective(self, peels: int = 5, *, progress: Progress = None) -> Retrospective:
        """Fit again without the last 1 to `peels` years, for Mohn's ρ."""
        with explained("A shortened model"):
            return self._refitter(progress).retrospective(peels)

    def profile(
        self, name: str, values: Sequence[float], *, progress: Progress = None
    ) -> pd.DataFrame:
        """The objective, its components and the final stock with a parameter held at each value."""
        with explained("The profile"):
            return self._refitter(progress).profile(name, values)

    def jitter(
        self, runs: int = 10, *, scale: float = 0.3, seed: int = 0, progress: Progress = None
    ) -> pd.DataFrame:
        """Fit again from random starts. A ``change`` below zero is a better optimum than this one.

        `scale` is about the relative size of each parameter's move; between two bounds it is half
        the SD of the move in the logit of its position.
        """
        return self._refitter(progress).jitter(runs, scale, seed)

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
        estimate = self._refitter(progress).reweight(compositions, indices, rounds)
        ways = " and ".join(filter(None, [compositions, "the indices' RMSE" * indices]))
        content = replace(
            self._record.stored.content, notes=(*self.notes, f"Reweighted by {ways}.")
        )
        record = checked_record(estimate, content, self._record.device, started, fitted=True)
        return AssessmentFit(record, self._as_assessment)

    def simulate(self, *, seed: int, deviations: bool = False) -> Any:
        """An `Assessment` of new data from this stock or, with `deviations`, a new history."""
        stock = self._as_assessment(self._record.stored.content)
        return stock.simulate(seed=seed, deviations=deviations)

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

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the results as ``torchassess assess`` does; `torchassess.load` opens them."""
        with output_folder(folder, kind="assessment") as staging:
            write_stock_fit(staging, self)

    def _refitter(self, progress: Progress) -> Refitter:
        if not self._record.stored.fitted:
            raise InputError("This model was only evaluated. Fit it first.")
        return Refitter(self._record.estimate, self.method, Context(self._record.device, progress))


def stock_record(fit: AssessmentFit) -> StockRecord:
    """What a fit holds, for the package's own use."""
    return fit._record


def write_stock_fit(folder: Path, fit: AssessmentFit) -> None:
    """Fill an empty folder with a fit's results."""
    record = stock_record(fit)
    tables = {
        "timeseries": fit.timeseries(),
        "parameters": fit.summary(),
        "residuals": fit.residuals(),
    }
    facts: dict[str, Any] = {
        "converged": fit.converged,
        "max_gradient": fit.max_gradient,
        "method": fit.method.model_dump(),
        "components": fit.components,
        "units": {"biomass": fit.model.biomass_unit, "numbers": fit.model.numbers_unit},
    }
    if (size := record.estimate.fit.effective_sample_size) is not None:
        facts["effective_sample_size"] = size
    if fit.model.fisheries:
        points = tables["reference_points"] = fit.reference_points()
        tables["status"] = fit.status()
        facts["reference_points"] = dict(zip(points["name"], points["estimate"], strict=True))
    write_assessment_fit(folder, record.stored, facts, tables)
