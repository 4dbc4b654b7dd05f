"""One term of a family, with the hauls' weights and the priors, as a latent model's likelihood."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchassess.families import Term
from torchassess.index._data import Survey
from torchassess.index.model._limits import Mask
from torchassess.index.model._random_effects import Penalty
from torchassess.inference import Likelihood


def weighted_likelihood(
    term: Term,
    survey: Survey,
    rows: Mask,
    dispersion: Callable[[Tensor], list[Tensor]],
    places: tuple[int, ...],
    penalties: Sequence[Penalty],
    device: torch.device,
) -> Likelihood:
    """Return the likelihood of these `rows`. `dispersion` reads theta at `places`."""

    def weighting(own: Mask) -> Callable[[Tensor], Tensor]:
        if survey.weights is None:
            return lambda values: values
        return torch.as_tensor(survey.weights[own], device=device).mul

    seen = survey.observations(device)
    dispersed = rows & (False if term.dispersed is None else term.dispersed)
    in_kernel, in_constant = seen[rows], seen[dispersed]
    weigh_kernel, weigh_constant = weighting(rows), weighting(dispersed)

    def kernel(predictors: Tensor, theta: Tensor) -> Tensor:
        return weigh_kernel(term.kernel(in_kernel, predictors, dispersion(theta)))

    def constant(theta: Tensor) -> Tensor:
        total = theta.new_zeros(theta.shape[:-1])
        if term.dispersed is not None:
            total = total + weigh_constant(term.constant(in_constant, dispersion(theta))).sum(-1)
        return sum((each.density(theta) for each in penalties), total)

    precisions = {each.place: each.precision for each in penalties if each.precision is not None}
    return Likelihood(kernel, constant, () if term.dispersed is None else places, precisions)
