"""A fitted assessment, and all that can be asked of it."""

import os
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from torchassess._errors import FitWarning, InputError
from torchassess.api._notebook import fit_html, readable
from torchassess.api.assessment._sampling import sample
from torchassess.assessment import (
    Context,
    ControlRule,
    Device,
    Estimate,
    Levels,
    Method,
    Plan,
    PlannedCatch,
    Refitter,
    Retrospective,
    StockModel,
    catches_by_fleet,
    check_catches,
    check_estimate,
    derived_quantities,
    deviation_table,
    explained,
    forecast_table,
    parameter_table,
    reference_quantities,
    residual_table,
    suggested_weights,
    timeseries_table,
    yield_curve,
)
from torchassess.inference import Check, Finding
from torchassess.io import (
    ModelFile,
    StoredFit,
    output_folder,
    read_assessment_fit,
    write_assessment_fit,
)

if TYPE_CHECKING:
    from torchassess.api.assessment._model import Assessment

Progress = Callable[[str], None] | None

_NOT_FITTED = Finding(
    "evaluation", "note", "The model was evaluated at its given values, so it has no errors."
)


class AssessmentFit:
    """The result of `Assessment.fit`, `Assessment.evaluate` or `torchassess.load`."""

    def __init__(self, estimate: Estimate, stored: StoredFit, device: Device) -> None:
        self._estimate, self._stored, self._device = estimate, stored, device

    @classmethod
    def _new(
        cls, estimate: Estimate, given: ModelFile, device: Device, started: float, *, fitted: bool
    ) -> "AssessmentFit":
        notes = tuple(dict.fromkeys(given.notes + estimate.notes))
        content = replace(given, model=estimate.model, notes=notes)
        check = (
            check_estimate(estimate) if fitted else Check((_NOT_FITTED,)) + check_catches(estimate)
        )
        covariance = estimate.fit.covariance if fitted else None
        seconds = time.perf_counter() - started
        stored = StoredFit(content, estimate.fit.nll, fitted, seconds, check, covariance)
        return cls(estimate, stored, device)

    @classmethod
    def _load(cls, folder: Path, device: Device) -> "AssessmentFit":
        stored = read_assessment_fit(folder)
        method, model = stored.content.settings.method, stored.content.model
        estimate = method._evaluate(model, Context(device), stored.covariance)
        if not abs(estimate.fit.nll - stored.nll) < 1e-3:
            raise InputError(
                f"The model in {folder} gives an objective of {estimate.fit.nll:.4f}, not the "
                f"saved {stored.nll:.4f}, so it was changed after the fit. Fit it again."
            )
        return cls(estimate, stored, device)

    def __repr__(self) -> str:
        facts = "\n".join(f"{name}: {value}" for name, value in self._facts().items())
        return "\n".join(
            [f"Assessment of {self.model.name}", facts, *self.notes, str(self.check())]
        )

    def _repr_html_(self) -> str:
        title = f"Assessment of {self.model.name}"
        return fit_html(title, self.check(), self._facts(), self.summary())

    def _facts(self) -> dict[str, str]:
        last, year = self._derived.groupby("quantity")["estimate"].last(), self.model.last_year
        unit = self.model.biomass_unit
        if any(one.fecundity is not None for one in self.model.biology.values()):
            unit = "(spawning output)"
        return {
            "Method": self._stored.content.settings.method.kind,
            "Objective": f"{self.nll:.4f}, largest gradient {self.max_gradient:.1e}",
            "σR": f"{self.model.recruitment.sigma.value:.3f}",
            f"Spawning biomass in {year}": f"{readable(last['spawning_biomass'])} {unit}",
            f"Depletion in {year}": f"{last['depletion']:.3f}",
        }

    @property
    def model(self) -> StockModel:
        """The model as the method fitted it, with the estimates as its values."""
        return self._stored.content.model

    @property
    def method(self) -> Method:
        """How recruitment was treated."""
        return self._stored.content.settings.method

    @property
    def notes(self) -> tuple[str, ...]:
        """What was adjusted in reading the inputs, and where the method departed from them."""
        return self._stored.content.notes

    @property
    def nll(self) -> float:
        """The objective: marginal where deviations are integrated out, and otherwise joint."""
        return self._estimate.fit.nll

    @property
    def components(self) -> dict[str, float]:
        """The parts of the objective. ``integration`` is what integrating the deviations adds."""
        parts = dict(self._estimate.components)
        if self._estimate.fit.model.random:
            parts["integration"] = self.nll - sum(parts.values())
        return parts

    @property
    def max_gradient(self) -> float:
        """The largest size of the objective's gradient, but for bounds that hold."""
        return self._estimate.fit.max_gradient

    @property
    def converged(self) -> bool:
        """Whether the gradient is near zero and no check failed."""
        return self._estimate.fit.converged and self.check().ok

    @property
    def seconds(self) -> float:
        """The time that the fit and its Hessian took."""
        return self._stored.seconds

    @property
    def _provenance(self) -> dict[str, str]:
        return self._stored.content.inputs

    def check(self) -> Check:
        """What looks wrong with the fit, and what to try."""
        return self._stored.check

    def summary(self) -> pd.DataFrame:
        """``name``, ``estimate`` and ``se`` of each estimated parameter and deviation."""
        return parameter_table(self._estimate, self._derived, errors=self._stored.fitted)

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
        exact = errors == "epsilon" and self._stored.fitted
        quantities = derived_quantities(self._estimate, "epsilon") if exact else self._derived
        return timeseries_table(self._estimate, quantities)

    def recruitment_deviations(self) -> pd.DataFrame:
        """By year: ``estimate``, ``se``, the ``bias_adjustment`` used and the one ``suggested``."""
        return deviation_table(self._estimate, self._derived)

    def residuals(self) -> pd.DataFrame:
        """Each observation or bin, its expected value, and its standardized (Pearson) residual."""
        return residual_table(self._estimate)

    def weights(self) -> pd.DataFrame:
        """What the residuals of each index and set of compositions say of its weight.

        ``francis`` and ``mcallister_ianelli`` multiply the sample sizes in use. ``rmse`` is an
        index's root mean squared residual, and ``added_sd`` what that exceeds its mean SD by.
        """
        return suggested_weights(self._estimate)

    def reference_points(self) -> pd.DataFrame:
        """``name``, ``estimate`` and ``se`` of the unfished, MSY, SPR and biomass-target states.

        A target that no fishing reaches has no rows, as with MSY where yield never turns down.
        """
        table = self._management.droplevel("element").rename_axis("name").reset_index()
        return table[~table["name"].str.contains("_over_")].reset_index(drop=True)

    def status(self) -> pd.DataFrame:
        """Spawning biomass and F over their values at each target, by year, with errors.

        Biomass is corrected for bias as in `timeseries`.
        """
        columns, series = {"year": np.array(self.model._years)}, self.timeseries()
        for name in self._management.index.unique("quantity"):
            if "_over_" in name:
                rows = self._management.loc[name]
                ratio = rows["estimate"].to_numpy()
                source = "spawning_biomass" if name.startswith("b") else "fishing_mortality"
                if (plugin := series.get(f"{source}_plugin")) is not None:
                    ratio = ratio * (series[source] / plugin).fillna(1.0).to_numpy()
                columns |= {name: ratio, f"{name}_se": rows["se"].to_numpy()}
        return pd.DataFrame(columns)

    def yield_curve(self, *, points: int = 50) -> pd.DataFrame:
        """Equilibrium yield, biomass, recruitment and SPR against fishing mortality."""
        basis = self._stored.content.settings.reference_points
        return self._estimate.apply(lambda module: yield_curve(module, basis, points))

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
        catches = catches_by_fleet(catch, list(self.model._fisheries), years)
        given = {"years": years, "f": f, "catch": catches, "rule": rule}
        with explained("The forecast", given):
            plan = Plan.model_validate(given)
        table, short = forecast_table(
            self._estimate, self._levels, plan, errors=self._stored.fitted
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
        content = replace(self._stored.content, notes=(*self.notes, f"Reweighted by {ways}."))
        return self._new(estimate, content, self._device, started, fitted=True)

    def simulate(self, *, seed: int, deviations: bool = False) -> "Assessment":
        """New data from the fitted stock or, with `deviations`, from a new history of it."""
        from torchassess.api.assessment._model import Assessment

        return Assessment._of(self._stored.content).simulate(seed=seed, deviations=deviations)

    sample = sample

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the results as ``torchassess assess`` does; `torchassess.load` opens them."""
        with output_folder(folder) as staging:
            self._write(staging)

    def _write(self, folder: Path) -> None:
        tables = {
            "timeseries": self.timeseries(),
            "parameters": self.summary(),
            "residuals": self.residuals(),
        }
        facts: dict[str, Any] = {
            "converged": self.converged,
            "max_gradient": self.max_gradient,
            "method": self.method.model_dump(),
            "components": self.components,
            "units": {"biomass": self.model.biomass_unit, "numbers": self.model.numbers_unit},
        }
        if (size := self._estimate.fit.effective_sample_size) is not None:
            facts["effective_sample_size"] = size
        if self.model._fisheries:
            points = tables["reference_points"] = self.reference_points()
            tables["status"] = self.status()
            facts["reference_points"] = dict(zip(points["name"], points["estimate"], strict=True))
        write_assessment_fit(folder, self._stored, facts, tables)

    @cached_property
    def _derived(self) -> pd.DataFrame:
        return derived_quantities(self._estimate, "delta" if self._stored.fitted else None)

    @cached_property
    def _levels(self) -> Levels:
        return Levels(self._estimate, self._stored.content.settings.reference_points)

    @cached_property
    def _management(self) -> pd.DataFrame:
        levels = self._levels
        return self._estimate.delta(
            lambda module: reference_quantities(module, levels),
            errors=self._stored.fitted,
        )

    def _refitter(self, progress: Progress) -> Refitter:
        if not self._stored.fitted:
            raise InputError("This model was only evaluated. Fit it first.")
        return Refitter(self._estimate, self.method, Context(self._device, progress))
