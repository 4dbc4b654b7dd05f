"""Second derivatives of the Laplace objective along directions that leave Q unchanged.

Coefficients are such directions, and so is the ε of the epsilon estimator. Let a direction a move
the mode by u̇ₐ and the predictors by η̇ₐ, and let F be a row's corrected density,
ℓ + (Aδ)′∇ℓ + ½ tr(AΣA′ ∇²ℓ).
Differentiating twice, the mode's own acceleration is absorbed by δ, which leaves

    ∂²/∂a∂b = η̇ₐ′ ∇²F η̇_b + u̇ₐ′ Q u̇_b − ½ tr(Σ Ḣₐ Σ Ḣ_b),      Ḣₐ = A′ (∇³ℓ η̇ₐ) A.

The trace would cost a factorisation for each direction. But for independent draws x and y of
covariance Σ it is the mean of (x′Ḣₐy)(x′Ḣ_by), and a few hundred draws make thousands of such
pairs for all directions at once. The trace is a small part of the whole, so the noise of this
sketch is a few parts in a thousand of a standard error. Small models use all of Σ, and are exact.
One row with a sharp likelihood can dominate the trace, so each row's own term is made exact.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchassess.inference.laplace.latent._state import LatentState
from torchassess.inference.problems.latent._pointwise import (
    curvature_times,
    derivative,
    expand,
    pairs,
)

_EXACT_SIZE = 100
_GROUPS, _GROUP_SIZE = 8, 16
_SEED = 2016
_TOLERABLE_SHARE, _MOST_SKETCHES = 0.2, 16
"""One sketch suffices for a trace that is at most this share of the curvature, in any direction."""
_CHUNK_ENTRIES = 2**18


@dataclass(frozen=True)
class Probes:
    """Vectors x and y, each (size, groups, count); every x is paired with its group's every y."""

    left: Tensor
    right: Tensor

    @property
    def pair_count(self) -> int:
        return self.left.shape[1] * self.left.shape[2] ** 2


def draw_probes(states: Sequence[LatentState], repeat: int = 0) -> list[Probes]:
    """Return probes for models whose random effects are independent of each other's."""
    sizes = [state.model.size for state in states]
    like = states[0].mode
    if sum(sizes) <= _EXACT_SIZE:
        identity = torch.eye(sum(sizes), max(sum(sizes), 1), dtype=like.dtype, device=like.device)
        roots = [
            s.factor.colour(rows) for s, rows in zip(states, identity.split(sizes), strict=True)
        ]
        return [Probes(root[:, None], root[:, None]) for root in roots]
    generator = torch.Generator().manual_seed(_SEED + 1000 * repeat)
    shape = (2, _GROUPS, _GROUP_SIZE)
    scale = (_GROUPS * _GROUP_SIZE**2) ** -0.25
    probes = []
    for state, size in zip(states, sizes, strict=True):
        bits = torch.randint(2, (size, *shape), generator=generator, dtype=torch.int8, device="cpu")
        signs = (2 * bits - 1).to(like).flatten(1).mul_(scale)
        draws = torch.cat([state.factor.colour(part) for part in signs.chunk(4, dim=1)], dim=1)
        probes.append(Probes(*(side.contiguous() for side in draws.unflatten(1, shape).unbind(1))))
    return probes


def coefficient_hessian(state: LatentState, probes: Probes) -> Tensor:
    """Return the Hessian in the coefficients, from more sketches where the trace is large."""
    model = state.model
    moved = state.sensitivity[:, : len(model.coefficients)]

    def sketched(own: Probes) -> tuple[Tensor, Tensor]:
        direct, sketch = second_order(state, own, moved, model.design)
        trace = sketch @ sketch.T / 2
        return direct - trace + model.coefficient_precision, trace

    hessian, trace = sketched(probes)
    if model.size <= _EXACT_SIZE or not len(hessian):
        return hessian
    root, failed = torch.linalg.cholesky_ex(hessian)
    if failed:
        return hessian
    relative = torch.linalg.solve_triangular(root, trace, upper=False)
    relative = torch.linalg.solve_triangular(root, relative.T, upper=False)
    share = float(torch.linalg.eigvalsh(relative.nan_to_num())[-1])
    count = math.ceil(min(max(share / _TOLERABLE_SHARE, 1), _MOST_SKETCHES**0.5) ** 2)
    further = (sketched(draw_probes([state], repeat)[0])[0] for repeat in range(1, count))
    return sum(further, hessian) / count


@torch.enable_grad()
def second_order(
    state: LatentState, probes: Probes, mode_change: Tensor, fixed_change: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the terms of the second derivative between some directions.

    Parameters
    ----------
    mode_change : (size, directions)
    fixed_change : (predictors, rows, count)
        How the first `count` directions move the predictors with the random effects held.

    Returns
    -------
    direct : (directions, directions)
        The terms without the sketched trace.
    sketch : (directions, probes.pair_count)
        The products x′Ḣₐy. The trace is `sketch @ sketch.T`.
    """
    model = state.model
    change = model.load(mode_change)
    change[:, :, : fixed_change.shape[2]] += fixed_change
    predictors = (model.fixed_predictors(state.theta) + model.load(state.mode)).requires_grad_()
    own = expand(model.likelihood.kernel(predictors, state.theta), predictors, further=True)
    spread = model.spread(state.covariance)
    corrected_rows = own.corrected(model.load(state.shift), spread)
    corrected = expand(corrected_rows, predictors).curvature
    direct = change.flatten(0, 1).T @ curvature_times(corrected, change).flatten(0, 1)
    direct += mode_change.T @ (model.assemble_prior(model.prior_values(state.theta)) @ mode_change)

    third = [derivative(entry, predictors) for entry in own.curvature]
    sketch = change.new_zeros(change.shape[2], probes.pair_count)
    if not any(entry.any() for entry in third):
        return direct, sketch
    left, right = (
        model.load(side.flatten(1)).unflatten(2, side.shape[1:])
        for side in (probes.left, probes.right)
    )
    missed = _missed_own_terms(torch.stack(third), spread, left, right)
    direct -= change.flatten(0, 1).T @ curvature_times(missed, change).flatten(0, 1) / 2
    chunk = max(1, _CHUNK_ENTRIES // probes.pair_count)
    for entry, (i, j) in zip(third, pairs(model.shape[0]), strict=True):
        weights = (entry[:, :, None] * change).sum(dim=0)
        for start in range(0, model.shape[1], chunk):
            rows = slice(start, start + chunk)
            products = left[i, rows, :, :, None] * right[j, rows, :, None, :]
            if i != j:
                products.addcmul_(left[j, rows, :, :, None], right[i, rows, :, None, :])
            sketch.addmm_(weights[rows].T, products.flatten(1))
    return direct, sketch


def _missed_own_terms(third: Tensor, spread: Tensor, left: Tensor, right: Tensor) -> Tensor:
    """Return each row's tr(Tₖ V Tₗ V), less the sketch's estimate of it, by pairs (k, l).

    V is the covariance of the row's predictors, and Tₖ the slope of its ∇²ℓ in predictor k.

    Parameters
    ----------
    third : (pairs, predictors, rows)
    left, right : (predictors, rows, groups, count)
        The probes, as the rows see them.
    """
    entries, span = pairs(len(left)), range(len(left))
    place = [[entries.index((min(i, j), max(i, j))) for j in span] for i in span]
    undoubled = spread / spread.new_tensor([1 + (i != j) for i, j in entries])[:, None]
    slopes, exact = (torch.stack([x[row] for row in place]) for x in (third, undoubled))

    def traces(first: Tensor, second: Tensor) -> Tensor:
        one, other = (torch.einsum("abkr,bcrg->kacrg", slopes, x) for x in (first, second))
        return torch.stack([(one[i] * other[j].transpose(0, 1)).sum((0, 1, 3)) for i, j in entries])

    x, y = ((side[:, None] * side).sum(dim=-1) for side in (left, right))
    return traces(exact[..., None], exact[..., None]) - (traces(x, y) + traces(y, x)) / 2
