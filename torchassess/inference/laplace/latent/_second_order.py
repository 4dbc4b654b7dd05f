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

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchassess.inference.factors._factor import Factor
from torchassess.inference.factors._triangular import inverse_cholesky
from torchassess.inference.laplace._approximation import Approximation
from torchassess.inference.laplace.latent._state import problem_of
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
_CHUNK_ENTRIES = 2**16


@dataclass(frozen=True)
class Probes:
    """Vectors x and y, each (..., size, groups, count); an x is paired with each y of its group."""

    left: Tensor
    right: Tensor

    @property
    def pair_count(self) -> int:
        return self.left.shape[-2] * self.left.shape[-1] ** 2


def draw_probes(factors: Sequence[Factor], sizes: Sequence[int], repeat: int = 0) -> list[Probes]:
    """Return probes for models whose random effects are independent of each other's."""
    like = factors[0].log_determinant

    def coloured(factor: Factor, noise: Tensor) -> Tensor:
        parts = noise.expand(*like.shape, -1, -1).chunk(2, dim=-1)  # Halves stay in the cache.
        return torch.cat([factor.colour(part) for part in parts], dim=-1)

    if sum(sizes) <= _EXACT_SIZE:
        identity = torch.eye(sum(sizes), max(sum(sizes), 1), dtype=like.dtype, device=like.device)
        roots = map(coloured, factors, identity.split(list(sizes)))
        return [Probes(root[..., None, :], root[..., None, :]) for root in roots]
    generator = torch.Generator().manual_seed(_SEED + 1000 * repeat)
    scale, probes = (_GROUPS * _GROUP_SIZE**2) ** -0.25, []
    for factor, size in zip(factors, sizes, strict=True):
        shape = (size, 2, _GROUPS * _GROUP_SIZE)
        bits = torch.randint(2, shape, generator=generator, dtype=torch.int8, device="cpu")
        sides = (coloured(factor, (2 * side - 1).to(like).mul_(scale)) for side in bits.unbind(1))
        probes.append(Probes(*(side.unflatten(-1, (_GROUPS, _GROUP_SIZE)) for side in sides)))
    return probes


def coefficient_hessian(centre: Approximation, probes: Probes) -> Tensor:
    """Return the Hessians in the coefficients, from more sketches where the trace is large."""
    model = problem_of(centre).model

    def sketched(some: Approximation, own: Probes) -> tuple[Tensor, Tensor]:
        direct, sketch = second_order(some, own, some.sensitivity[:, :, : len(model.coefficients)])
        trace = sketch @ sketch.mT / 2
        return direct - trace + model.coefficient_precision, trace

    hessian, trace = sketched(centre, probes)
    if model.size <= _EXACT_SIZE:
        return hessian
    root = inverse_cholesky(hessian)
    share = np.linalg.eigvalsh((root @ trace @ root.mT).nan_to_num(0, 0, 0).numpy(force=True))[
        :, -1
    ]
    counts = np.ceil(np.clip(share / _TOLERABLE_SHARE, 1, _MOST_SKETCHES**0.5) ** 2)
    for repeat in range(1, int(counts.max())):
        rows = np.flatnonzero(counts > repeat)
        some = centre if len(rows) == len(counts) else centre.select(rows)
        hessian[rows] += sketched(some, *draw_probes([some.factor], [model.size], repeat))[0]
    return hessian / hessian.new_tensor(counts)[:, None, None]


@torch.enable_grad()
def second_order(centre: Approximation, probes: Probes, moves: Tensor) -> tuple[Tensor, Tensor]:
    """Return the terms of the second derivative between some directions.

    Parameters
    ----------
    moves : (members, size, directions)
        How each direction moves the mode. The first directions are the coefficients.

    Returns
    -------
    direct : (members, directions, directions)
        The terms without the sketched trace.
    sketch : (members, directions, probes.pair_count)
        The products x′Ḣₐy. The trace is `sketch @ sketch.mT`.
    """
    density = problem_of(centre).given(centre.theta, centre.members)
    model, change = density.model, density.load(moves)
    change[..., : len(model.coefficients)] += model.design[:, None]
    predictors = (density.fixed + density.load(centre.mode)).requires_grad_()
    own = expand(density.kernel(predictors, centre.theta), predictors, further=True)
    spread = density.spread(centre.covariance)
    curvature = expand(own.corrected(density.load(centre.shift), spread), predictors).curvature
    third = torch.stack([derivative(entry, predictors) for entry in own.curvature])
    sketch = change.new_zeros(len(moves), moves.shape[2], probes.pair_count)
    if third.any():
        left, right = (
            density.load(side.flatten(-2).expand(len(moves), -1, -1)).unflatten(3, side.shape[-2:])
            for side in (probes.left, probes.right)
        )
        curvature -= _missed_own_terms(third, spread, left, right) / 2
        chunk = max(1, _CHUNK_ENTRIES // probes.pair_count)
        for entry, (i, j) in zip(third, pairs(model.shape[0]), strict=True):
            weights = (entry[..., None] * change).sum(dim=0)
            for start in range(0, model.shape[1], chunk):
                rows = slice(start, start + chunk)
                products = left[i, :, rows, :, :, None] * right[j, :, rows, :, None]
                if i != j:
                    products.addcmul_(left[j, :, rows, :, :, None], right[i, :, rows, :, None])
                sketch.baddbmm_(weights[:, rows].mT, products.flatten(2))
    direct = (change.mT @ curvature_times(curvature, change)).sum(dim=0)
    return direct + moves.mT @ density.prior_times(moves), sketch


def _missed_own_terms(third: Tensor, spread: Tensor, left: Tensor, right: Tensor) -> Tensor:
    """Return each row's tr(Tₖ V Tₗ V), less the sketch's estimate of it, by pairs (k, l).

    V is the covariance of the row's predictors, and Tₖ the slope of its ∇²ℓ in predictor k.

    Parameters
    ----------
    third : (pairs, predictors, members, rows)
    left, right : (predictors, members, rows, groups, count)
        The probes, as the rows see them.
    """
    entries, span = pairs(len(left)), range(len(left))
    place = [[entries.index((min(i, j), max(i, j))) for j in span] for i in span]
    undoubled = spread / spread.new_tensor([1 + (i != j) for i, j in entries])[:, None, None]
    slopes, exact = (torch.stack([x[row] for row in place]) for x in (third, undoubled))

    def traces(first: Tensor, second: Tensor) -> Tensor:
        one, other = (torch.einsum("abkmr,bcmrg->kacmrg", slopes, x) for x in (first, second))
        return torch.stack([(one[i] * other[j].transpose(0, 1)).sum((0, 1, 4)) for i, j in entries])

    x, y = ((side[:, None] * side).sum(dim=-1) for side in (left, right))
    return traces(exact[..., None], exact[..., None]) - (traces(x, y) + traces(y, x)) / 2
