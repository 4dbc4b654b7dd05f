"""The ways to treat recruitment in a fit."""

from dataclasses import replace
from typing import Annotated, Any, Literal

import numpy as np
import pandas as pd
from pydantic import Field

from torchassess._errors import FitError, InputError
from torchassess._wording import listed
from torchassess.assessment.fitting._bias import fit_ramp, implied_sigma, suggested_shares
from torchassess.assessment.fitting._estimate import Context, Estimate, inference_model
from torchassess.assessment.fitting._free_recruitment import FreeRecruitment
from torchassess.assessment.fitting._requests import Recipe, Request, follow
from torchassess.assessment.fitting._search import with_cause
from torchassess.assessment.parts._age_deviations import AgeDeviations
from torchassess.assessment.parts._base import Part
from torchassess.assessment.parts._observations import DataSource
from torchassess.assessment.parts._parameters import Deviations, Parameter
from torchassess.assessment.parts._recruitment import (
    ConstantBias,
    RecruitmentDeviations,
    YearlyBias,
)
from torchassess.assessment.parts._stock import StockModel
from torchassess.assessment.parts._tree import edit, estimables, walk
from torchassess.assessment.population._simulate import as_direct
from torchassess.inference import Fit, Model

Prepared = tuple[StockModel, tuple[str, ...]]

_SIGMA = "recruitment.sigma"
_SIGMA_RANGE = (0.05, 3.0)
_SD_RANGE = (0.01, 100.0)  # as multiples of the value given
_SIGMA_TOLERANCE, _MOST_TUNINGS = 0.002, 20


class Method(Part):
    """A treatment of recruitment."""

    def prepare(self, model: StockModel) -> Prepared:
        """The model as this method fits it, and a note for each departure from the one given."""
        raise NotImplementedError

    def _inference_model(self, model: StockModel, context: Context) -> Model:
        return inference_model(model, integrate=False, device=context.device)

    def _search(self, model: StockModel, context: Context, warm: bool) -> Recipe:
        """Fit a prepared model; a `warm` one starts near its estimates."""
        raise NotImplementedError

    def _restore(self, fitted: Model, covariance: pd.DataFrame | None) -> Fit:
        return fitted.at(covariance=covariance)

    def recipe(self, model: StockModel, context: Context, *, warm: bool = False) -> Recipe:
        prepared, notes = self.prepare(model)
        if not isinstance(self, _Marginal):
            _require_held_densities(prepared)
        estimate = yield from self._search(prepared, context, warm)
        return replace(estimate, notes=notes + estimate.notes)

    def fit(self, model: StockModel, context: Context, *, warm: bool = False) -> Estimate:
        return follow(self.recipe(model, context, warm=warm), context)

    def evaluate(
        self, model: StockModel, context: Context, covariance: pd.DataFrame | None = None
    ) -> Estimate:
        """The model at its given values, but for any random effects, which go to their mode."""
        prepared, notes = self.prepare(model)
        fitted = self._inference_model(prepared, context)
        try:
            return Estimate(self._restore(fitted, covariance), notes)
        except FitError as error:
            raise with_cause(error, fitted) from None


def _runs(model: StockModel) -> dict[str, RecruitmentDeviations]:
    return {k: v for k, v in estimables(model).items() if isinstance(v, RecruitmentDeviations)}


def _densities(model: StockModel) -> dict[str, Parameter]:
    """The SDs and correlations of deviations over years and ages, by name."""
    parts = {k: v for k, v in estimables(model).items() if isinstance(v, AgeDeviations)}
    return {
        f"{name}.{setting}": parameter
        for name, part in parts.items()
        for setting, parameter in part.parameters.items()
    }


def _require_held_densities(model: StockModel) -> None:
    free = [name for name, one in _densities(model).items() if not one.fixed]
    if free:
        raise InputError(
            f"Only a method that integrates the deviations out can estimate {listed(free)}. Use "
            "the Laplace method, or fix each, as in sd = 0.2."
        )


def _freed(sigma: Parameter) -> dict[str, Any]:
    """σR as an estimate. Bounds that were never used may not hold its value, or be above zero."""
    lower, upper = _SIGMA_RANGE
    if not sigma.fixed:
        lower, upper = sigma.lower or lower, sigma.upper or upper
    return {
        f"{_SIGMA}.fixed": False,
        f"{_SIGMA}.lower": min(lower, sigma.value),
        f"{_SIGMA}.upper": max(upper, sigma.value),
    }


class _Marginal(Method):
    """Integrates the deviations out, so they need a true density and the whole adjustment."""

    estimate_sigma: bool | None = None
    estimate_sds: bool | None = None

    def prepare(self, model: StockModel) -> Prepared:
        part, changes, notes = model.recruitment, dict[str, Any](), []
        runs = {name: run for name, run in _runs(model).items() if not run.fixed}
        if runs and part.bias_adjustment != ConstantBias():
            notes.append(
                f"The model's {part.bias_adjustment.kind} bias adjustment is replaced by the whole "
                "of σR²/2 in every year, which is right once deviations are integrated out."
            )
        if any(run.sum_to_zero for run in runs.values()):
            notes.append("The recruitment deviations are not made to sum to zero.")
        weights = {part.emphasis, *(run.emphasis for run in runs.values())}
        if runs and (part.penalty != "normal" or weights != {1} or part.moments_emphasis):
            notes.append("The penalty on recruitment is replaced by its normal density.")
        if runs:
            density = {"penalty": "normal", "emphasis": 1, "moments_emphasis": 0}
            density["bias_adjustment"] = ConstantBias()
            changes |= {f"recruitment.{name}": value for name, value in density.items()}
            changes |= self._sigma_changes(part.sigma, notes)
        others = {
            name: one
            for name, one in estimables(model).items()
            if isinstance(one, Deviations | AgeDeviations) and not one.fixed
        }
        for name in (*runs, *others):
            changes |= {f"{name}.lower": None, f"{name}.upper": None}
        for name in runs:
            changes |= {f"{name}.sum_to_zero": False, f"{name}.emphasis": 1}
        changes |= self._sd_changes(others, notes)
        spans = [
            f"{name} ({one.first_year}–{one.last_year})" for name, one in (runs | others).items()
        ]
        if spans:
            notes.append(f"Integrated out, without bounds: {listed(spans, most=12)}.")
        return edit(model, changes), tuple(notes)

    def _sd_changes(
        self, others: dict[str, Deviations | AgeDeviations], notes: list[str]
    ) -> dict[str, Any]:
        own = {f"{name}.sd": one.sd for name, one in others.items() if one.sd.relative_to is None}
        if self.estimate_sds is False:
            return {f"{name}.fixed": True for name in own}
        held = {name: sd.value for name, sd in own.items() if sd.fixed and sd.value > 0}
        if not (self.estimate_sds and held):
            return {}
        low, high = _SD_RANGE
        notes.append(
            f"Estimated, between {low:g} and {high:g} times the value given, and not held: "
            f"{listed(list(held), most=12)}."
        )
        changes: dict[str, Any] = {f"{name}.fixed": False for name in held}
        for name, value in held.items():
            changes |= {f"{name}.lower": low * value, f"{name}.upper": high * value}
        return changes

    def _sigma_changes(self, sigma: Parameter, notes: list[str]) -> dict[str, Any]:
        if self.estimate_sigma is False or (sigma.fixed and not self.estimate_sigma):
            notes.append(f"σR is held at {sigma.value:g}.")
            return {f"{_SIGMA}.fixed": True}
        changes = _freed(sigma)
        if sigma.fixed:
            notes.append(
                f"σR is estimated, between {changes[f'{_SIGMA}.lower']:g} and "
                f"{changes[f'{_SIGMA}.upper']:g}, and not held at {sigma.value:g}."
            )
            changes[f"{_SIGMA}.soft_bounds"] = False
        return changes

    def _inference_model(self, model: StockModel, context: Context) -> Model:
        return inference_model(model, integrate=True, device=context.device)

    def _search(self, model: StockModel, context: Context, warm: bool) -> Recipe:
        sigma = model.recruitment.sigma
        observed = any(isinstance(part, DataSource) for _, part in walk(model))
        if not (observed or sigma.fixed or sigma.prior):
            raise InputError(
                "σR cannot be estimated from catches alone. Fix recruitment.sigma, as in "
                "sigma = 0.6, or give it a prior."
            )
        parts = estimables(model).items()
        held = (_SIGMA, *(f"{name}.sd" for name, one in parts if isinstance(one, Deviations)))
        return (yield Request(model, integrate=True, warm=warm, held=(*held, *_densities(model))))


class Laplace(_Marginal):
    """Integrate the deviations out by Laplace's method, and correct results by the epsilon method.

    Attributes
    ----------
    estimate_sigma
        Estimate σR, or hold it, whatever the model says. By default it is as the model has it, and
        estimated if the model gives none or comes from Stock Synthesis.
    estimate_sds
        The same for the SDs of other parameters' deviations. By default they are as the model has
        them, and estimated if it comes from Stock Synthesis.
    """

    kind: Literal["laplace"] = "laplace"


class ImportanceSampling(_Marginal):
    """Integrate the deviations out with `draws` from the Laplace fit's normal distribution.

    `estimate_sigma` and `estimate_sds` are as for `Laplace`.
    """

    kind: Literal["importance"] = "importance"
    draws: Annotated[int, Field(ge=2, le=1_000_000)] = 1000
    seed: Annotated[int, Field(ge=0)] = 0

    def _inference_model(self, model: StockModel, context: Context) -> Model:
        found = super()._inference_model(model, context)
        if not found.random:
            raise InputError(
                "Importance sampling needs deviations to integrate, and the model estimates none. "
                "Give recruitment.deviations their years, or use the penalized method."
            )
        return found

    def _search(self, model: StockModel, context: Context, warm: bool) -> Recipe:
        start = yield from super()._search(model, context, warm)
        # One stock's draws are a batch already, so there is no more to ask for.
        fit = self._inference_model(start.model, context).fit_importance(
            draws=self.draws, seed=self.seed, progress=context.reporter("Importance sampling")
        )
        return Estimate(fit)

    def _restore(self, fitted: Model, covariance: pd.DataFrame | None) -> Fit:
        return fitted.at(covariance=covariance, draws=self.draws, seed=self.seed)


class Penalized(Method):
    """Estimate the deviations as parameters, under their penalty.

    Attributes
    ----------
    bias
        The share of σR²/2 taken from log recruitment: as "given" in the model; "none"; "constant",
        all of it; "yearly", 1 − SE²/σR² from a first fit; or the "ramp" nearest to those shares.
    sigma
        σR as "given" in the model; an "estimate", with log σR weighted by the bias adjustment; or
        tuned to the deviations' "spread", or to their "spread_and_errors" (Methot & Taylor 2011).
    tuning_years
        The first and last years whose deviations tune σR; by default the main deviations'.
    """

    kind: Literal["penalized"] = "penalized"
    bias: Literal["given", "none", "constant", "yearly", "ramp"] = "given"
    sigma: Literal["given", "estimate", "spread", "spread_and_errors"] = "given"
    tuning_years: tuple[int, int] | None = None

    def prepare(self, model: StockModel) -> Prepared:
        notes: tuple[str, ...] = ()
        if self.tuning_years and self.sigma in ("given", "estimate"):
            notes = ("tuning_years has no effect, since σR is not tuned.",)
        if (self.bias, self.sigma) != ("given", "given") and not model.recruitment.runs:
            raise InputError(
                "A bias adjustment and σR need recruitment deviations, and the model has none."
            )
        changes: dict[str, Any] = {}
        if self.bias in ("none", "constant"):
            changes["recruitment.bias_adjustment"] = ConstantBias(share=self.bias == "constant")
        if self.sigma == "estimate":
            changes |= _freed(model.recruitment.sigma) | {"recruitment.penalty": "adjusted"}
        elif self.sigma != "given":
            changes[f"{_SIGMA}.fixed"] = True
        return edit(model, changes), notes

    def _search(self, model: StockModel, context: Context, warm: bool) -> Recipe:
        if self.bias not in ("yearly", "ramp"):
            return (yield from self._settle_sigma(model, warm, errors=False))
        fixed = model.recruitment.sigma.fixed
        first = {"recruitment.bias_adjustment": ConstantBias(), f"{_SIGMA}.fixed": True}
        estimate = yield Request(edit(model, first), warm=warm, errors=True, task="First pass")
        # The shares depend on σR, so where that moves they are found once more.
        for last in (True,) if fixed and self.sigma == "given" else (False, True):
            changes, note = self._adjustment(estimate)
            adjusted = edit(estimate.model, changes | {f"{_SIGMA}.fixed": fixed})
            estimate = yield from self._settle_sigma(adjusted, True, errors=not last)
        return replace(estimate, notes=(note, *estimate.notes))

    def _adjustment(self, estimate: Estimate) -> tuple[dict[str, Any], str]:
        table = _with_errors(estimate)
        shares = suggested_shares(table["se"].to_numpy(), estimate.model.recruitment.sigma.value)
        if self.bias == "yearly":
            yearly = YearlyBias(year=table["year"].tolist(), share=shares.tolist())
            note = f"The yearly bias adjustment runs from {shares.min():.2f} to {shares.max():.2f}."
            return {"recruitment.bias_adjustment": yearly}, note
        ramp = fit_ramp(table["year"].to_numpy(), shares)
        return {"recruitment.bias_adjustment": ramp}, (
            f"The bias adjustment rises from {ramp.rise_start:g} to {ramp.maximum:.2f} in "
            f"{ramp.rise_end:g}, and falls from {ramp.fall_start:g} to zero in {ramp.fall_end:g}."
        )

    def _settle_sigma(self, model: StockModel, warm: bool, *, errors: bool) -> Recipe:
        errors = errors or self.sigma == "spread_and_errors"
        estimate = yield Request(model, warm=warm, held=(_SIGMA,), errors=errors)
        if self.sigma in ("given", "estimate"):
            return estimate
        return (yield from self._tune(estimate, errors))

    def _tune(self, estimate: Estimate, errors: bool) -> Recipe:
        """Find where σR equals what its own fit implies, by secant steps on their difference."""
        before = None
        for _ in range(_MOST_TUNINGS):
            sigma = estimate.model.recruitment.sigma.value
            gap = self._implied(estimate) - sigma
            if abs(gap) < _SIGMA_TOLERANCE * sigma:
                return replace(estimate, notes=(f"σR was tuned to {sigma:.3f}.",))
            slope = -1.0 if before is None else (gap - before[1]) / (sigma - before[0])
            step = np.clip(-gap / min(slope, -0.1), -sigma / 2, sigma)
            before, moved = (sigma, gap), float(np.clip(sigma + step, *_SIGMA_RANGE))
            if moved == sigma:
                break
            model = edit(estimate.model, {f"{_SIGMA}.value": moved})
            estimate = yield Request(model, warm=True, errors=errors, task=f"σR {moved:.3f}")
        raise FitError(
            f"No σR equals the {self.sigma.replace('_', ' ')} of its own deviations; the search "
            f"ended at {sigma:.3g}. The data say too little of recruitment in these years: narrow "
            "tuning_years, use the Laplace method, or fix σR."
        )

    def _implied(self, estimate: Estimate) -> float:
        with_errors = self.sigma == "spread_and_errors"
        table = _with_errors(estimate) if with_errors else estimate.deviations(errors=False)
        main = estimate.model.recruitment.deviations or estimate.model.recruitment.runs[0]
        chosen = table[
            table["year"].between(*self.tuning_years or (main.first_year, main.last_year))
        ]
        if len(chosen) < 2:
            raise InputError("tuning_years must span two or more years that have a deviation.")
        return implied_sigma(chosen, with_errors=with_errors)


def _with_errors(estimate: Estimate) -> pd.DataFrame:
    table = estimate.deviations()
    if table["se"].isna().any():
        raise FitError(
            "The recruitment deviations have no standard errors, which this method needs. Mend "
            f"the plain penalized fit first. {estimate.fit.check()}"
        )
    return table


class FullLikelihood(Method):
    """Estimate each recruitment freely, with no penalty (Maunder & Deriso 2003, eqs 7–9).

    R0 is the mean of those recruitments, and σR the SD of their logarithms.
    """

    kind: Literal["full"] = "full"

    def prepare(self, model: StockModel) -> Prepared:
        part = model.recruitment
        if part.deviations is None or len(part.deviations.years) < 2:
            raise InputError("Full likelihood needs recruitment.deviations for two years or more.")
        notes = [
            f"Recruitment is free in {part.deviations.first_year}–{part.deviations.last_year}, "
            "with no penalty or bias adjustment, and R0 is its mean."
        ]
        if len(part.runs) > 1:
            notes.append("The early and late deviations, which only a penalty holds, are left out.")
        shapes = [
            name
            for name, one in estimables(model).items()
            if name.startswith(("recruitment.curve", "recruitment.autocorr", "recruitment.regime"))
            and not one.fixed
        ]
        if shapes:
            notes.append(f"Held, as free recruitments say nothing of them: {listed(shapes)}.")
        changes: dict[str, Any] = {f"{name}.fixed": True for name in (*shapes, _SIGMA)}
        changes |= {
            "recruitment.early_deviations": None,
            "recruitment.late_deviations": None,
            "recruitment.deviations.fixed": False,
            "recruitment.penalty": "none",
            "recruitment.moments_emphasis": 0,
            "recruitment.bias_adjustment": ConstantBias(share=0),
        }
        return as_direct(edit(model, changes), ["recruitment.deviations"]), tuple(notes)

    def _inference_model(self, model: StockModel, context: Context) -> Model:
        return inference_model(
            model, integrate=False, device=context.device, module=FreeRecruitment
        )

    def _search(self, model: StockModel, context: Context, warm: bool) -> Recipe:
        if not warm:  # A penalty keeps the recruitments in hand until the rest is near.
            guided = yield Request(edit(model, {"recruitment.penalty": "normal"}), rough=True)
            model = edit(guided.model, {"recruitment.penalty": "none"})
        found = (yield Request(model, warm=True, module=FreeRecruitment)).model
        assert found.recruitment.deviations is not None
        sigma = max(float(np.std(found.recruitment.deviations.values, ddof=1)), 1e-6)
        estimate = yield Request(edit(found, {_SIGMA: sigma}), warm=True, module=FreeRecruitment)
        return replace(estimate, notes=(f"σR, the SD of log recruitment, is {sigma:.3f}.",))
