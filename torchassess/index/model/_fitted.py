"""A spatial GLMM at its estimates."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchassess._errors import FitError, InputError
from torchassess.families import BROKEN_GRADIENT, NO_SINGLE_MODE, evenly_mixed
from torchassess.index._calendar import Years
from torchassess.index._data import Array
from torchassess.index.model._glmm import SpatialGLMM
from torchassess.index.model._slopes import log_sds
from torchassess.inference import (
    COLLAPSED_LOG_SD,
    LatentEstimate,
    OnStep,
    derivative,
    evaluate,
    fit_models,
)


@dataclass(frozen=True, eq=False)
class FittedGLMM:
    """A model and its estimate, from which every result is derived."""

    glmm: SpatialGLMM
    estimate: LatentEstimate

    @classmethod
    def fit(cls, glmm: SpatialGLMM, progress: OnStep) -> "FittedGLMM":
        """Estimate the parameters. A mixture whose search breaks down gets a second start."""
        if not glmm.specification.family_name.endswith("_mix"):
            return cls(glmm, fit_models(glmm.models, glmm.parameters, progress))
        fits = []
        for parameters in (glmm.parameters, evenly_mixed(glmm.parameters)):
            with suppress(FitError):
                fits.append(cls(glmm, fit_models(glmm.models, parameters, progress)))
                if fits[-1].max_gradient < BROKEN_GRADIENT:
                    return fits[-1]
        if not fits:
            raise FitError(f"The mixture could not be fitted. {NO_SINGLE_MODE}")
        return fits[0]

    @classmethod
    def at(
        cls,
        glmm: SpatialGLMM,
        theta: Tensor,
        free: np.ndarray,
        covariance: Tensor | None = None,
        modes: Mapping[str, Array] | None = None,
    ) -> "FittedGLMM":
        """Evaluate at given working values. `modes`, by effect, only start the inner search."""
        states = []
        for model in glmm.models:
            start = np.zeros(model.size)
            for effect in model.effects:
                start[effect.index.ravel()] = np.ravel((modes or {}).get(effect.name, 0.0))
            states.append(evaluate(model, theta, theta.new_tensor(start)))
        return cls(glmm, LatentEstimate(states, theta, free, covariance))

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the estimates, and not the factors that follow from them."""
        estimate = self.estimate
        return self.at, (
            self.glmm,
            estimate.theta,
            estimate.free,
            estimate.covariance,
            self.modes(),
        )

    def covering(self, years: Sequence[float]) -> "FittedGLMM":
        """Return the same fit with random effects in these years too.

        The added effects are Gaussian and unobserved, so no estimate changes.
        """
        extra = np.setdiff1d(years, self.glmm.years)
        if not len(extra):
            return self
        parts, first = self.glmm.specification.parts, self.glmm.survey_years[0]
        if extra[0] < first and any("rw" in (p.spatiotemporal, p.year_effect) for p in parts):
            raise InputError(
                f"A random walk starts with the first survey, in {first}, and cannot be "
                f"predicted for {extra[0]}. Ask for later years."
            )
        glmm = SpatialGLMM(self.glmm.ingredients, self.glmm.device, extra.tolist())
        return self.at(glmm, self.estimate.theta, self.estimate.free, self.estimate.covariance)

    @property
    def names(self) -> list[str]:
        return [parameter.name for parameter in self.glmm.parameters]

    @property
    def max_gradient(self) -> float:
        gradient = self.estimate.gradient.numpy(force=True)[self.estimate.free]
        return float(np.abs(gradient).max(initial=0.0))

    def modes(self) -> dict[str, Array]:
        """Return each effect's mode, of shape (steps, levels)."""
        return {
            effect.name: state.mode.numpy(force=True)[effect.index]
            for state in self.estimate.states
            for effect in state.model.effects
        }

    def collapsed(self) -> list[str]:
        """Name the effects whose variance went to zero."""
        effects = [effect for model in self.glmm.models for effect in model.effects]
        return [e.name for e in effects if self.estimate.theta[e.log_sd] <= COLLAPSED_LOG_SD]

    @torch.enable_grad()
    def natural(self) -> tuple[pd.Series, pd.DataFrame]:
        """Return the parameters and their covariance on the natural scale; NaN for held ones."""
        theta = self.estimate.theta.clone().requires_grad_()
        values = torch.stack(
            [p.natural(x) for p, x in zip(self.glmm.parameters, theta, strict=True)]
        )
        slopes, shifts = derivative(values, theta).diag(), self.glmm.to_ordinary(theta)
        for place in torch.nonzero(shifts)[:, 0]:
            slopes[place] -= derivative(shifts[place], theta)
        covariance = (slopes @ self.estimate.covariance @ slopes.T).numpy(force=True)
        covariance[~np.outer(self.estimate.free, self.estimate.free)] = np.nan
        estimates = pd.Series((values - shifts).numpy(force=True), index=self.names)
        for effect in (effect for model in self.glmm.models for effect in model.effects):
            if effect.name in self.collapsed():
                estimates.iloc[list(log_sds(effect))] = 0.0
        return estimates, pd.DataFrame(covariance, index=self.names, columns=self.names)

    def haul_predictors(
        self, random: Sequence[Tensor] | None = None, theta: Tensor | None = None
    ) -> Tensor:
        """Return (parts, hauls) predictors, effort included; by default at the estimates."""
        theta = self.estimate.theta if theta is None else theta
        random = [state.mode for state in self.estimate.states] if random is None else random
        rows = []
        for part, each in zip(self.glmm.parts, self.glmm.haul_predictors, strict=True):
            fixed = theta.new_tensor(each.design) @ theta[list(each.coefficients)]
            loaded = (random[part.model][each.slots] * theta.new_tensor(each.weights)).sum(dim=1)
            rows.append(fixed + loaded + theta.new_tensor(each.offset))
        return torch.stack(rows)

    def dispersion(self) -> list[float]:
        return [float(value) for value in self.glmm.dispersion(self.estimate.theta)]

    def draw_effects(self, rng: np.random.Generator, source: str) -> list[Tensor]:
        """Return each model's u: its ``"mode"``, a ``"posterior"`` draw, or a ``"new"`` one.

        A posterior draw is normal, about the mode plus δ, with the Laplace covariance.
        """
        theta, draws = self.estimate.theta, []
        for state in self.estimate.states:
            noise = theta.new_tensor(rng.standard_normal(state.model.size))
            if source == "posterior":
                draws.append(state.mode + state.shift + state.factor.colour(noise))
                continue
            draws.append(state.mode.clone())
            for effect in state.model.effects if source == "new" else ():
                draws[-1][effect.index] = effect.colour(theta, noise[effect.index, None])[:, :, 0]
        return draws

    def simulate(self, rng: np.random.Generator, source: str) -> Array:
        """Draw a catch for every haul."""
        predictors = self.haul_predictors(self.draw_effects(rng, source))
        return self.glmm.family.sample(
            rng, self.glmm.survey.observations(self.glmm.device), predictors, self.dispersion()
        )

    def is_empty(self, years: Sequence[float] | Years) -> np.ndarray:
        """Whether no haul caught the species, for each of these years."""
        return np.isin(years, self.glmm.fixed_effects.empty_years)
