"""Latent models that differ only in their observations, as a problem for the Laplace layer.

Predictors have shape (predictors, members, rows). Row by row, the function whose gradient in θ is
the objective's is ℓ + (Aδ)′∇ℓ + ½ tr(AΣA′ ∇²ℓ). For the prior it is
½ tr(Q (ûû′ + Σ + δû′ + ûδ′)) − ½log|Q|.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property

import torch
from torch import Tensor
from torch.linalg import vecdot

from torchassess.inference._derivatives import chunks, identity
from torchassess.inference.factors._factor import Factor, Plan
from torchassess.inference.factors._multifrontal import Multifrontal
from torchassess.inference.factors._pattern import Indices
from torchassess.inference.factors._sparse import columns_at
from torchassess.inference.problems.latent._model import LatentModel, Likelihood
from torchassess.inference.problems.latent._pointwise import (
    curvature_times,
    derivative,
    expand,
    made_convex,
)

_PRIOR_STEP = 1e-7
# A batch gains only while Python's overhead matters, and loses once its factors outgrow the caches.
_BATCH_ENTRIES, _BATCH_MEMBERS = 2**21, 16


class LatentProblem:
    """One model, or a batch on its structure.

    Parameters
    ----------
    likelihood_of
        For a batch, gives the likelihood of some members, whose first axis is theirs. The model
        then has every row that any member observes.
    """

    leaves_out_determinant = False

    def __init__(
        self, model: LatentModel, likelihood_of: Callable[[Indices], Likelihood] | None = None
    ) -> None:
        self.model, self.parameters, self.size = model, model.parameters, model.size
        self._likelihood_of, self.plan, self.dtype = likelihood_of, model.plan, torch.float64
        if likelihood_of is not None:
            self.plan = Multifrontal(model.pattern, model.device, model.coordinates, _BATCH_MEMBERS)
        each = model.plan.stored_entries + 20 * model.shape[0] * model.shape[1]
        self.capacity = max(1, _BATCH_ENTRIES // max(each, 1))

    def given(self, theta: Tensor, members: Indices) -> "LatentDensity":
        own = self._likelihood_of
        likelihood = own(members) if own else self.model.likelihood
        return LatentDensity(self, likelihood, theta)

    @contextmanager
    def rough(self) -> Iterator[None]:
        """Within this block H is factorised and inverted in single precision, in half the time."""
        self.dtype = torch.float32
        try:
            yield
        finally:
            self.dtype = torch.float64


class LatentDensity:
    """Some members' densities at `theta`. H's entries are rounded to `dtype`; nothing else is."""

    def __init__(self, problem: LatentProblem, likelihood: Likelihood, theta: Tensor) -> None:
        model, self.plan, self.dtype = problem.model, problem.plan, problem.dtype
        self.model, self.likelihood, self.theta = model, likelihood, theta
        self.patience = max(6, max((front.width for front in model.plan.fronts), default=0) // 200)
        self.fixed = model.fixed_predictors(theta).transpose(0, 1).contiguous()
        self.prior_values = model.prior_values(theta)
        self._prior = model.assemble_prior(self.prior_values)

    def near(self, random: Tensor, far: Tensor) -> "_Quadratic":
        return _Quadratic(self, random, far)

    def expand(self, mode: Tensor) -> "_Expansion":
        return _Expansion(self, mode)

    def kernel(self, predictors: Tensor, theta: Tensor) -> Tensor:
        """Each row's negative log density: (members, rows)."""
        return self.likelihood.kernel(predictors.transpose(0, 1), theta)

    def load(self, random: Tensor) -> Tensor:
        """Au, as (predictors, members, rows, ...), for u of shape (members, size, ...)."""
        return _by_columns(self.model.load, random, 0, 1)

    def load_transposed(self, values: Tensor) -> Tensor:
        """A′ times values (predictors, members, rows, ...), as (members, size, ...)."""
        return _by_columns(self.model.load_transposed, values, 1, 0)

    def spread(self, covariance: Tensor) -> Tensor:
        """Each row's AΣA′: (pairs, members, rows)."""
        return _by_columns(self.model.spread, covariance, 0, 1)

    def prior_times(self, random: Tensor) -> Tensor:
        """Qu."""
        return (self._prior @ random.flatten(0, 1)).view(random.shape)

    def hessian(self, curvature: Tensor) -> Tensor:
        """The entries of Q + A′WA."""
        values = _by_columns(self.model.observed_hessian, curvature, 1, 0)
        return values.index_add_(1, self.model.prior_positions, self.prior_values).to(self.dtype)


def _by_columns(product: Callable[[Tensor], Tensor], values: Tensor, old: int, new: int) -> Tensor:
    """A sparse product, which wants the members among its columns; and is quicker on a vector.

    The members' axis, `old` in the values and `new` in the result, comes before the one summed.
    """
    if values.shape[old] == 1:
        return product(values.squeeze(old)).unsqueeze(new)
    values = values.transpose(old, old + 1).contiguous()
    result = product(values.flatten(old + 1)).unflatten(-1, values.shape[old + 1 :])
    return result.transpose(new, new + 1).contiguous()


class _Quadratic:
    @torch.enable_grad()
    def __init__(self, density: LatentDensity, random: Tensor, far: Tensor) -> None:
        self._density, self._far, self._pulled = density, far, density.prior_times(random)
        self._predictors = (density.fixed + density.load(random)).requires_grad_()
        self._rows = density.kernel(self._predictors, density.theta)
        self.value = self._rows.detach().sum(1) + vecdot(random, self._pulled) / 2

    @cached_property
    @torch.enable_grad()
    def _derivatives(self) -> tuple[Tensor, Tensor]:
        _, slope, curvature = expand(self._rows, self._predictors)
        curvature = made_convex(curvature, len(slope), self._far[:, None])
        return self._pulled + self._density.load_transposed(slope), curvature

    @property
    def slope(self) -> Tensor:
        return self._derivatives[0]

    def times(self, vector: Tensor) -> Tensor:
        bent = curvature_times(self._derivatives[1], self._density.load(vector))
        return self._density.prior_times(vector) + self._density.load_transposed(bent)

    def factor(self) -> tuple[Factor, Tensor]:
        density, curvature = self._density, self._derivatives[1]
        factor = density.plan.factorise(density.hessian(curvature))
        definite = factor.log_determinant.isfinite()
        if not (definite | self._far).all():
            del factor
            convex = made_convex(curvature, density.model.shape[0], ~definite[:, None])
            factor = density.plan.factorise(density.hessian(convex))
        return factor, definite & (density.dtype == torch.float64)


class _Expansion:
    @torch.enable_grad()
    def __init__(self, density: LatentDensity, mode: Tensor) -> None:
        self._density, self._mode, model = density, mode, density.model
        theta = self._theta = density.theta.clone().requires_grad_()
        self._predictors = density.load(mode) + model.fixed_predictors(theta).transpose(0, 1)
        rows = expand(density.kernel(self._predictors, theta), self._predictors, further=True)
        self._rows, self._curvature = rows, rows.curvature.detach()
        self._constant = density.likelihood.constant(theta)
        self._normaliser = self._constant - sum(e.log_determinant(theta) for e in model.effects) / 2
        pulled = density.prior_times(mode)
        self.value = (rows.value.sum(1) + self._normaliser).detach() + vecdot(mode, pulled) / 2
        self.slope = pulled + density.load_transposed(rows.slope.detach())
        self.plan: Plan = density.plan
        self.hessian = density.hessian(self._curvature)

    @torch.enable_grad()
    def skew(self, covariance: Tensor) -> Tensor:
        self._spread = self._density.spread(covariance)
        slope = derivative(self._spread * self._rows.curvature, self._predictors)
        return self._density.load_transposed(slope / 2)

    @torch.enable_grad()
    def gradients(self, covariance: Tensor, shift: Tensor, newton: Tensor) -> tuple[Tensor, Tensor]:
        model, mode, shift = self._density.model, self._mode, shift + newton
        first, second = model.prior_entries
        moments = columns_at(covariance, model.prior_positions)
        moments.addcmul_(columns_at(mode + shift, first), columns_at(mode, second))
        moments.addcmul_(columns_at(mode, first), columns_at(shift, second))
        prior = model.prior_values(self._theta) * torch.where(first == second, moments / 2, moments)
        rows = self._rows.corrected(self._density.load(shift), self._spread)
        gradient = derivative(rows.sum() + prior.sum() + self._normaliser.sum(), self._theta)
        return torch.zeros_like(gradient), gradient

    @torch.enable_grad()
    def mixed(self) -> Tensor:
        density, model, theta = self._density, self._density.model, self._theta
        self._weighted = curvature_times(self._curvature, model.design[:, None])
        by_rows = [density.load_transposed(self._weighted)]
        if own := model.likelihood.parameters:
            predictors = self._predictors.detach().requires_grad_()
            slopes = derivative(density.kernel(predictors, theta), theta, further=True)
            crossed = [derivative(slopes[:, place], predictors) for place in own]
            by_rows.append(density.load_transposed(torch.stack(crossed, dim=3)))
        return torch.cat([*by_rows, *self._prior_slopes()], dim=2)

    def _prior_slopes(self) -> Iterator[Tensor]:
        """∂Q/∂θ û by differences, for as many parameters at once as will profit."""
        model, theta, here = self._density.model, self._density.theta, self._density.prior_values
        steps = _PRIOR_STEP * identity(theta.shape[1], theta)[model.hyperparameters, None]
        for some in chunks(steps, max(1, _BATCH_ENTRIES // 32 // max(here.shape[1], 1))):
            change = model.assemble_prior((model.prior_values(theta + some) - here).flatten(0, 1))
            pulled = change @ self._mode.flatten().repeat(len(some)) / _PRIOR_STEP
            yield pulled.view(len(some), *self._mode.shape).permute(1, 2, 0)

    @torch.enable_grad()
    def information(self, mixed: Tensor, sensitivity: Tensor) -> Tensor:
        """For the coefficients this is X′WX − X′WAΣA′WX.

        For variances it is the average information ½ g′(Q⁻¹ − Σ)g, where g = ∂Q/∂θ û: the mean of
        the observed and expected information of a Gaussian model, in which their traces cancel.
        """
        model, theta = self._density.model, self._theta
        count, own = len(model.coefficients), model.likelihood.parameters
        result = mixed.mT @ sensitivity
        result[:, count:, count:] /= 2
        result[:, :count, :count] += (model.design.mT[:, None] @ self._weighted).sum(0)
        result[:, :count, :count] += model.coefficient_precision
        if own:
            slopes = derivative(self._rows.value.sum(1) + self._constant, theta, further=True)
            for row, place in enumerate(own, start=count):
                second = derivative(slopes[:, place], theta)[:, model.parameters]
                result[:, row, : count + len(own)] += second[:, : count + len(own)]
                result[:, :count, row] += second[:, :count]
        for effect in model.effects:
            columns = [model.parameters.index(place) for place in effect.parameters]
            with torch.no_grad():
                block = effect.covariance_between(theta, mixed[..., columns][:, effect.index])
            result[:, [[column] for column in columns], columns] += block / 2
        return result
