"""The variance of an epsilon estimate given the fixed effects: the first term of eq 2f.

It is minus the second derivative in ε of the Laplace objective of f + εφ. Write subscripts for
orders of derivatives in u. The mode and the Hessian move by

    u̇ = −Σ φ₁,        Ḣ = f₃[u̇] + φ₂.

For a function g let G(g) = ½ tr(Σ g₂) + δ′g₁, with Σ and δ held. The mode's acceleration is
absorbed by δ, which leaves

    φ₁′Σφ₁ − u̇′ G(f)₂ u̇ − 2 G(φ)₁′u̇ + ½ tr(ΣḢΣḢ).

Every term lies on the sparse pattern. The last is a difference of selected inverses, since the
derivative of Σ along Ḣ is −ΣḢΣ. All is for one member, and the first axis is φ's elements.
"""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.linalg import vecdot
from torch.nn.functional import pad

from torchassess.inference._derivatives import chunks
from torchassess.inference.laplace.module._epsilon import BLOCK_ENTRIES, Derived, Moments
from torchassess.inference.problems.module._problem import ModuleExpansion, ModuleProblem
from torchassess.inference.problems.module._structure import Structure

# In standard deviations. Differences of exact derivatives over these steps are good to about five
# digits, of terms that are themselves corrections.
_FIRST_STEP, _SECOND_STEP = 1e-5, 3e-3
# Each element costs a factorisation. This many entries of factors take about a minute.
_MOST_WORK = 5e8


class DensityChanges:
    """How f's Hessian, and the gradient of G(f), change along directions: the same for any φ."""

    def __init__(self, problem: ModuleProblem, moments: Moments, member: int) -> None:
        self._problem, self.structure, self._member = problem, problem.structure, member
        self.moments = moments.on(self.structure)
        diagonal = self.structure.row == self.structure.column
        self._unit = _FIRST_STEP * self.moments.hessian[0, diagonal].rsqrt()

    def along(self, moves: Tensor) -> tuple[Tensor, Tensor]:
        """Return the entries of f₃[u̇], and G(f)₂ u̇, for each row u̇ of `moves`.

        With more rows than colours, it is cheaper to differentiate along each seed. A row of H
        meets a colour in one column, so the differences give those columns' derivatives apart.
        """
        structure = self.structure
        table = structure.size * structure.count**2
        if len(moves) <= structure.count or structure.has_hubs or table > 4 * BLOCK_ENTRIES:
            length = (moves / self._unit).abs().amax(1, keepdim=True).clamp(min=1e-300)
            entries, slopes = self._differences(moves / length)
            return length * entries, length * slopes
        by_seed, partners = self._by_seed
        changes = (by_seed @ pad(moves / self._unit, (0, 1)).T[partners]).permute(1, 2, 0)
        return structure.entries(changes), changes[-1]

    @cached_property
    def _by_seed(self) -> tuple[Tensor, Tensor]:
        """The differences (n, colours + 1, seeds), and the column of each seed that a row meets."""
        structure = self.structure
        entries, slopes = self._differences(structure.seeds()[:, 0] * self._unit)
        row, column = structure.row, structure.column
        partners = row.new_full((structure.size, structure.count), structure.size)
        partners[row, structure.colours[column]] = column
        partners[column, structure.colours[row]] = row
        by_seed = torch.cat([structure.spread(entries), slopes[None]])
        return by_seed.permute(2, 0, 1).contiguous(), partners

    def _differences(self, steps: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient of G(f) is zero at the mode, by the definition of δ."""
        problem, moments, entries, slopes = self._problem, self.moments, [], []
        theta, mode = moments.point[:, problem.stack.fixed], moments.point[:, problem.stack.random]
        for some in chunks(steps, problem.capacity):
            density = problem.given(theta.expand(len(some), -1), np.full(len(some), self._member))
            near = ModuleExpansion(density, mode + some, self.structure)
            skew = near.skew(moments.covariance.expand(len(some), -1))
            entries.append(near.hessian - moments.hessian)
            slopes.append(skew + self.structure.times(near.hessian, moments.shift))
        return torch.cat(entries), torch.cat(slopes)


def epsilon_variance(derived: Derived, changes: DensityChanges) -> Tensor | None:
    """Return the variances (1, m); None where ∇²φ is too dense, or φ too long, to afford them."""
    if derived.structures is None:
        return None
    own, union = derived.structures
    if not union.is_dense and derived.plugin.shape[1] * union.plan.stored_entries > _MOST_WORK:
        return None
    moments, random = changes.moments.on(union), derived.problem.stack.random
    sd, variances = moments.covariance[0, union.row == union.column].sqrt(), []
    for block in derived.blocks(union.size * max(own.count, changes.structure.count)):
        slope = derived.jacobian(moments.point, block)[0, :, random]
        moves = -derived.laplace.factor.solve(slope.T[None])[0].T
        third, fourth = changes.along(moves)
        second, traced = _derivatives(derived, block, moments, sd)
        corrected = traced + own.times(second, moments.shift)
        change = union.embed(third, changes.structure.pattern) + union.embed(second, own.pattern)
        trace = _trace_of_square(union, moments, change, sd)
        variances.append(trace / 2 - vecdot(slope + fourth + 2 * corrected, moves))
    return torch.cat(variances)[None]


def _derivatives(
    derived: Derived, block: slice, moments: Moments, sd: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the entries of φ₂, and the gradient of ½ tr(Σφ₂), from Jacobians at four corners."""
    assert derived.structures is not None
    (own, union), stack = derived.structures, derived.problem.stack
    covariance = moments.covariance[:, union.places(own.pattern)]
    weights = own.spread(own.halved(covariance) / sd[own.column])

    def jacobian(move: Tensor) -> Tensor:
        point = moments.point + pad(_SECOND_STEP * move, (stack.fixed.stop, 0))
        return derived.jacobian(point, block, order=2)[0, :, stack.random]

    products, traced = [], sd.new_zeros(())
    for seed, weight in zip(own.seeds() * sd, weights, strict=True):
        ahead, right, left, behind = (
            jacobian(one * seed + other * weight) for one in (1, -1) for other in (1, -1)
        )
        products.append((ahead + right - left - behind) / (4 * _SECOND_STEP))
        traced = traced + (ahead - right - left + behind) / (4 * _SECOND_STEP**2)
    return own.entries(torch.stack(products)) / sd[own.column], traced


def _trace_of_square(union: Structure, moments: Moments, changes: Tensor, sd: Tensor) -> Tensor:
    """Return tr(ΣḢΣḢ) for each row of `changes`."""
    size = (changes * sd[union.row] * sd[union.column]).norm(dim=1, keepdim=True)
    steps = (_FIRST_STEP * changes / size).nan_to_num(0.0)
    falls = [
        moments.covariance - union.plan.factorise(moments.hessian + some).selected_inverse()
        for some in chunks(steps, max(1, BLOCK_ENTRIES // 16 // union.plan.stored_entries))
    ]
    return 2 * vecdot(union.halved(torch.cat(falls)), changes) * size[:, 0] / _FIRST_STEP
