"""The posterior of latent Gaussian models, whitened by their sparse Laplace factors."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchassess._errors import FitError
from torchassess.inference._derivatives import Function, gradient, identity, pull_back_rows
from torchassess.inference.hmc._spectral import SpectralRescaling
from torchassess.inference.hmc._whitening import covariance_root
from torchassess.inference.laplace.latent._estimate import LatentEstimate
from torchassess.inference.laplace.latent._state import LatentState
from torchassess.inference.parameters._fixed_effect import FixedEffect
from torchassess.inference.parameters._priors import Prior
from torchassess.inference.parameters._transforms import Log, Logit


class LatentRandomEffects:
    """The random effects, with the fixed effects at their estimates."""

    def __init__(self, estimate: LatentEstimate) -> None:
        self._theta, self._states = estimate.theta, estimate.states
        models = [state.model for state in self._states]
        self._priors = [each.assemble_prior(each.prior_values(self._theta)) for each in models]
        self._fixed = [each.fixed_predictors(self._theta) for each in models]
        self._sizes = [state.model.size for state in self._states]
        self.dimension, self.dense = sum(self._sizes), 0

    def unwhiten(self, position: Tensor) -> tuple[Tensor, list[Tensor]]:
        """The fixed effects (parameters, chains), and each model's u (size, chains)."""
        random = [
            (state.mode + state.shift)[:, None] + state.factor.colour(noise)
            for state, noise in zip(self._states, position.T.split(self._sizes), strict=True)
        ]
        return self._theta[:, None].expand(-1, len(position)), random

    @torch.enable_grad()
    def potential(self, position: Tensor) -> tuple[Tensor, Tensor]:
        value, slopes = position.new_zeros(len(position)), []
        effects = self.unwhiten(position)[1]
        parts = zip(self._states, self._priors, self._fixed, effects, strict=True)
        for state, prior, fixed, random in parts:
            model, pulled = state.model, prior @ random
            predictors = (fixed + model.load(random).permute(2, 0, 1)).requires_grad_()
            rows = model.likelihood.kernel(predictors, self._theta)
            slope = pulled + model.load_transposed(gradient(rows, predictors).permute(1, 2, 0))
            value = value + rows.detach().sum(1) + (random * pulled).sum(0) / 2
            slopes.append(state.factor.colour_transposed(slope))
        return value, torch.cat(slopes).T.contiguous()


class LatentPosterior:
    """The free fixed effects, followed by each model's random effects.

    Parameters
    ----------
    priors
        By place in theta, on the natural scale. They are added to any that the models hold. The
        Jacobian of each working scale is added here, so no prior means flat on the natural scale.
    """

    def __init__(
        self, estimate: LatentEstimate, parameters: list[FixedEffect], priors: Mapping[int, Prior]
    ) -> None:
        self._theta, self._states = estimate.theta, estimate.states
        self._parameters, self._priors = parameters, priors
        self._free = np.flatnonzero(estimate.free).tolist()
        self._logs, self._logits = (
            [place for place in self._free if isinstance(parameters[place].transform, kind)]
            for kind in (Log, Logit)
        )
        self._sizes = [len(self._free), *(state.model.size for state in self._states)]
        self.dimension, self.dense = sum(self._sizes), len(self._free)
        self._root = self._whitening(estimate)
        self._maps = [_EffectsMap(state) for state in self._states]

    def unwhiten(self, position: Tensor) -> tuple[Tensor, list[Tensor]]:
        """The fixed effects (parameters, chains), and each model's u (size, chains)."""
        theta, mapped = self._map(position)
        return theta.T, [random.T for random, _ in mapped]

    @torch.enable_grad()
    def potential(self, position: Tensor) -> tuple[Tensor, Tensor]:
        source = position.detach().requires_grad_()
        theta, mapped = self._map(source)
        value = self._penalty(theta)
        for state, (random, prior) in zip(self._states, mapped, strict=True):
            model = state.model
            loaded = _Linear.apply(random, model.load, model.load_transposed)
            rows = model.likelihood.kernel(model.fixed_predictors(theta) + loaded, theta)
            value = value + rows.sum(1) + model.likelihood.constant(theta) + prior
        return value.detach(), gradient(value, source)

    def _map(self, position: Tensor) -> tuple[Tensor, list[tuple[Tensor, Tensor]]]:
        fixed, *noises = position.split(self._sizes, dim=1)
        theta = self._theta + fixed @ self._root
        return theta, [each(theta, noise) for each, noise in zip(self._maps, noises, strict=True)]

    def _penalty(self, theta: Tensor) -> Tensor:
        """The priors on the working scale, up to a constant."""
        logits = theta[..., self._logits]
        total = -theta[..., self._logs].sum(-1) - (2 * logsigmoid(logits) - logits).sum(-1)
        for place, prior in self._priors.items():
            natural = self._parameters[place].natural(theta[..., place])
            total = total + prior.negative_log_density(natural)
        return total

    @torch.enable_grad()
    def _whitening(self, estimate: LatentEstimate) -> Tensor:
        """Rows (free, parameters) that give theta the fit's covariance, narrowed by the priors."""
        covariance = estimate.covariance[self._free][:, self._free]
        if not covariance.isfinite().all():
            raise FitError(
                "The fit has no standard errors, which sampling starts from. Mend what its check "
                "reports, or sample the random effects only."
            )
        source = self._theta.clone().requires_grad_()
        basis = identity(len(source), source)[self._free]
        slope = gradient(self._penalty(source), source, graph=True)
        curvature = (pull_back_rows(slope, source, basis) * basis).sum(1).clamp(min=0.0)
        is_linear = [self._parameters[place].transform is None for place in self._free]
        widest = source.new_tensor(np.where(is_linear, np.inf, 1.0))
        return covariance_root(covariance.inverse() + curvature.diag(), widest=widest) @ basis


class _EffectsMap:
    """One model's random effects (chains, size), and their potential, from white noise."""

    def __init__(self, state: LatentState) -> None:
        self._factor = state.factor
        self._rescalings = [SpectralRescaling(effect, state) for effect in state.model.effects]
        places = [each.index.flatten() for each in self._rescalings]
        self._order = torch.cat([state.mode.new_zeros(0, dtype=torch.long), *places])
        self._restore = self._order.argsort()

    def __call__(self, theta: Tensor, white: Tensor) -> tuple[Tensor, Tensor]:
        potential = theta.new_zeros(len(theta))
        if not self._rescalings:
            return white, potential
        noise = _Linear.apply(white, self._factor.colour, self._factor.colour_transposed)
        noise = noise.index_select(1, self._order)
        noises, pieces = noise.split([each.index.numel() for each in self._rescalings], dim=1), []
        for rescaling, own in zip(self._rescalings, noises, strict=True):
            values, term = rescaling(theta, own.unflatten(1, rescaling.index.shape))
            pieces.append(values.flatten(1))
            potential = potential + term
        return torch.cat(pieces, dim=1).index_select(1, self._restore), potential


class _Linear(torch.autograd.Function):
    """A sparse linear map, whose gradient is its transpose. Both want the chains last."""

    @staticmethod
    def forward(context: Any, values: Tensor, apply: Function, transpose: Function) -> Tensor:
        context.transpose = transpose
        return _with_chains_last(apply, values)

    @staticmethod
    def backward(context: Any, slope: Tensor) -> tuple[Tensor, None, None]:
        return _with_chains_last(context.transpose, slope), None, None


def _with_chains_last(function: Function, values: Tensor) -> Tensor:
    return function(values.movedim(0, -1).contiguous()).movedim(-1, 0).contiguous()
