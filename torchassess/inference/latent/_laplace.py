"""The Laplace approximation of a latent model at one value of the fixed effects.

With mode û, Σ = H⁻¹ and δ = −Σ ∂/∂u[½ tr(ΣH(u))], the objective f(û) + ½log|H| has the gradient of

    f(û, θ) + ½ tr(Σ H(û, θ)) + δ′∇ᵤf(û, θ),      û, Σ and δ held constant.

Row by row that is ℓ + (Aδ)′∇ℓ + ½ tr(AΣA′ ∇²ℓ), and for the prior it is
½ tr(Q (ûû′ + Σ + δû′ + ûδ′)) − ½log|Q|. Both need Σ only on the pattern of H.
"""

from functools import cached_property

import torch
from torch import Tensor

from torchassess.inference.factors._cholesky import Cholesky
from torchassess.inference.latent._mode import InnerProblem
from torchassess.inference.problems.latent._pointwise import curvature_times, derivative, expand

_PRIOR_STEP = 1e-6


class Laplace:
    """Everything that follows from the mode of an inner problem.

    Attributes
    ----------
    value : float
        The negative log marginal likelihood, with all constants.
    gradient : (len(theta),)
    covariance
        Σ on the model's pattern.
    shift : (size,)
        δ, the leading term of the random effects' mean minus their mode.
    """

    def __init__(self, problem: InnerProblem, mode: Tensor) -> None:
        model = self.model = problem.model
        self.theta, self.mode, self.prior = problem.theta, mode, problem.prior
        theta = self._theta = problem.theta.clone().requires_grad_()
        predictors = self.predictors = model.fixed_predictors(theta) + model.load(mode)
        rows = self.rows = expand(
            model.likelihood.kernel(predictors, theta), predictors, further=True
        )
        self.curvature = rows.curvature.detach()
        self.factor = Cholesky(
            model.plan, model.hessian_values(problem.prior_values, self.curvature)
        )
        self.covariance = self.factor.selected_inverse()
        spread = model.spread(self.covariance)
        skew = derivative(spread * rows.curvature, predictors) / 2
        self.shift = -self.factor.solve(model.load_transposed(skew))
        self.corrected_rows = rows.corrected(model.load(self.shift), spread)

        self._constant = model.likelihood.constant(theta)
        constant = self._constant - sum(e.log_determinant(theta) for e in model.effects) / 2
        surrogate = self.corrected_rows.sum() + model.prior_values(theta) @ self._moments()
        self.gradient = derivative(surrogate + constant, theta)

        pulled = self.prior @ mode
        residual = pulled + model.load_transposed(rows.slope.detach())
        joint = (rows.value.sum() + constant).detach() + mode @ pulled / 2
        # The last term makes the value's error second order in the error of the mode.
        self.value = float(joint + self.factor.log_determinant / 2 + self.shift @ residual)

    def _moments(self) -> Tensor:
        """The multipliers of Q's entries in ½ tr(Q (ûû′ + Σ + δû′ + ûδ′))."""
        first, second = self.model.prior_entries
        mode, shift = self.mode, self.shift
        moments = self.covariance.index_select(0, self.model.prior_positions)
        moments.addcmul_((mode + shift).index_select(0, first), mode.index_select(0, second))
        moments.addcmul_(mode.index_select(0, first), shift.index_select(0, second))
        return torch.where(first == second, moments / 2, moments)

    @cached_property
    def mixed(self) -> Tensor:
        """∂²f/∂u∂θ, of shape (size, len(model.parameters))."""
        model = self.model
        by_rows = [curvature_times(self.curvature, model.design)]
        by_rows += [slope[:, :, None] for slope in self._dispersion_slopes]
        columns = [model.load_transposed(torch.cat(by_rows, dim=2))]
        for place in model.hyperparameters:
            step = torch.zeros_like(self.theta)
            step[place] = _PRIOR_STEP
            change = model.prior_values(self.theta + step) - model.prior_values(self.theta - step)
            columns.append((model.assemble_prior(change / (2 * _PRIOR_STEP)) @ self.mode)[:, None])
        return torch.cat(columns, dim=1)

    @cached_property
    def sensitivity(self) -> Tensor:
        """dû/dθ, of shape (size, len(model.parameters))."""
        return -self.factor.solve(self.mixed)

    def information(self) -> Tensor:
        """Approximate the objective's Hessian over `model.parameters`, with no new factorisation.

        For the coefficients this is X′WX − X′WAΣA′WX. For variances it is the average
        information ½ g′(Q⁻¹ − Σ)g, where g = ∂Q/∂θ û: the mean of the observed and expected
        information of a Gaussian model, in which their traces cancel.
        """
        model = self.model
        count, own = len(model.coefficients), len(model.likelihood.parameters)
        result = self.mixed.T @ self.sensitivity
        result[count:, count:] /= 2
        design = model.design.flatten(0, 1)
        weighted = curvature_times(self.curvature, model.design).flatten(0, 1)
        result[:count, :count] += design.T @ weighted + model.coefficient_precision
        if own:
            total = self.rows.value.sum() + self._constant
            slopes = derivative(total, self._theta, further=True)
            for row, place in enumerate(model.likelihood.parameters, start=count):
                second = derivative(slopes[place], self._theta)[model.parameters]
                result[row, : count + own] += second[: count + own]
                result[:count, row] += second[:count]
        for effect in model.effects:
            columns = [model.parameters.index(place) for place in effect.parameters]
            block = effect.covariance_between(self.theta, self.mixed[:, columns][effect.index])
            result[[[column] for column in columns], columns] += block / 2
        return result

    @cached_property
    @torch.enable_grad()
    def _dispersion_slopes(self) -> list[Tensor]:
        """∂∇ℓ/∂θ for each of the likelihood's own parameters."""
        places = self.model.likelihood.parameters
        if not places:
            return []
        predictors = self.predictors.detach().requires_grad_()
        value = self.model.likelihood.kernel(predictors, self._theta)
        slopes = derivative(value, self._theta, further=True)
        return [derivative(slopes[place], predictors) for place in places]
