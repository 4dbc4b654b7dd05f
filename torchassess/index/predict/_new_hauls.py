"""What a fit expects of hauls that it has not seen.

Given the fitted hauls and the fixed effects at their estimates, a new haul's linear predictors are
taken to be normal, with mean η̂ + a′δ and covariance a′Σa, as in the quadrature estimator.
"""

import numpy as np
import torch
from torch import Tensor

from torchassess.families import Term
from torchassess.index._data import Array, Survey
from torchassess.index.model._fitted import FittedGLMM
from torchassess.inference import pairs

_CHUNK_HAULS = 256
# The trapezoid rule's reach, in standard deviations, and its nodes a side, by number of predictors.
# Unlike Gauss–Hermite nodes, these resolve a likelihood much narrower than the normal.
_LATTICES = {1: (8.0, 1601), 2: (6.5, 81)}


class NewHauls:
    """The predictive distribution of each haul in `survey`, at its own effort.

    A group that the fit never saw gets its intercept and slopes from their own distribution.

    Attributes
    ----------
    centre : (parts, hauls)
    covariance : (hauls, parts, parts)
    """

    def __init__(self, fitted: FittedGLMM, survey: Survey) -> None:
        self._fitted = fitted.covering(np.unique(survey.years).tolist())
        self._survey, self._family = survey, fitted.glmm.family
        self._tensor = fitted.estimate.theta.new_tensor
        self._seen = survey.observations(fitted.glmm.device)
        count = len(fitted.glmm.parts)
        self.centre = self._tensor(np.zeros((count, len(survey.years))))
        self.covariance = self._tensor(np.zeros((len(survey.years), count, count)))
        self._add_covariance([self._add_part(number) for number in range(count)])

    def expected_catch(self) -> Array:
        """Return the mean of each haul's catch."""
        spread = [self.covariance[:, i, j] * (1 + (i != j)) for i, j in pairs(len(self.centre))]
        return self._family.expected_response(self._seen, self.centre, torch.stack(spread)).numpy(
            force=True
        )

    def log_density(self) -> Array:
        """Return the log predictive density of each haul's catch."""
        dispersion = self._fitted.glmm.dispersion(self._fitted.estimate.theta)
        total = torch.zeros_like(self._seen.catch)
        for term in self._family.terms(self._seen):
            for rows in _chunks(np.flatnonzero(term.rows)):
                total[rows] += self._log_mean_kernel(term, rows, dispersion)
            if term.dispersed is not None:
                rows = np.flatnonzero(term.dispersed)
                total[rows] -= term.constant(self._seen[rows], dispersion)
        return total.numpy(force=True)

    def _add_part(self, number: int) -> tuple[np.ndarray, Tensor]:
        """Fill in a part's centre, and return its hauls' places in u and their weights."""
        glmm, survey, theta = self._fitted.glmm, self._survey, self._fitted.estimate.theta
        part = glmm.parts[number]
        matrices = part.design.matrices(survey.covariates, allow_new_groups=True, name="the hauls")
        part.require_seen(matrices, "the new hauls", "Leave those hauls out.")
        predictor = glmm.haul_predictor(number, survey, matrices)
        slots, weights = predictor.slots, self._tensor(predictor.weights)
        self.covariance[:, number, number] += part.new_group_variance(matrices, theta)

        state = self._fitted.estimate.states[part.model]
        self.centre[number] = (
            self._tensor(predictor.design) @ theta[list(part.coefficients)]
            + self._tensor(predictor.offset)
            + ((state.mode + state.shift)[slots] * weights).sum(dim=1)
        )
        return slots, weights

    def _add_covariance(self, loadings: list[tuple[np.ndarray, Tensor]]) -> None:
        """With Σ = R⁻¹R⁻′, a′Σb is the inner product of R⁻′a and R⁻′b."""
        parts, states = self._fitted.glmm.parts, self._fitted.estimate.states
        for rows in _chunks(np.arange(len(self._survey.years))):
            whitened = []
            for part, (slots, weights) in zip(parts, loadings, strict=True):
                state = states[part.model]
                dense = weights.new_zeros(state.model.size, len(rows))
                dense[slots[rows], np.arange(len(rows))[:, None]] = weights[rows]
                whitened.append(state.factor.colour_transposed(dense))
            for i, j in np.ndindex(len(parts), len(parts)):
                if parts[i].model == parts[j].model:
                    self.covariance[rows, i, j] += (whitened[i] * whitened[j]).sum(dim=0)

    def _log_mean_kernel(self, term: Term, rows: np.ndarray, dispersion: list[Tensor]) -> Tensor:
        """Return log E[exp(−kernel)] over the term's predictors."""
        parts = np.array(term.parts)
        reach, count = _LATTICES[len(parts)]
        line = self._tensor(np.linspace(-reach, reach, count))
        nodes = torch.cartesian_prod(*[line] * len(parts)).view(-1, len(parts))
        log_weights = torch.log_softmax(-nodes.square().sum(dim=1) / 2, dim=0)
        # Not Cholesky: a part with no random effects has no variance.
        variances, axes = torch.linalg.eigh(self.covariance[np.ix_(rows, parts, parts)])
        roots = axes * variances.clamp(min=0).sqrt()[:, None, :]
        predictors = self.centre[np.ix_(parts, rows)] + torch.einsum("hij,nj->nih", roots, nodes)
        kernel = term.kernel(self._seen[rows], predictors, dispersion)
        return torch.logsumexp(log_weights[:, None] - kernel, dim=0)


def _chunks(rows: np.ndarray) -> list[np.ndarray]:
    return [rows[start : start + _CHUNK_HAULS] for start in range(0, len(rows), _CHUNK_HAULS)]
