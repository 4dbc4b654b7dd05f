"""Quantities φ derived from modules: the delta method, and the epsilon estimator in closed form.

Thorson & Kristensen (2016) add εφ to the joint density f. The derivative in ε of the Laplace
objective then estimates the mean of φ given the data:

    φ + ∇φ′δ + ½ tr(Σ ∇²φ).

That is linear in φ, so it is the gradient in ε of the same expression for ε′φ, and one backward
pass gives every element. The trace needs Σ on the pattern of ∇²φ, which is found as H's was.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torchassess._progress import counted
from torchassess.inference._derivatives import (
    chunks,
    identity,
    pull_back,
    pull_back_rows,
    push_forward_rows,
)
from torchassess.inference.factors._factor import Plan
from torchassess.inference.laplace._approximation import Approximation
from torchassess.inference.problems.module._problem import ModuleProblem
from torchassess.inference.problems.module._structure import Structure

#: The most numbers in one block of a Jacobian, or of Hessians.
BLOCK_ENTRIES = 2**23
# Beyond this many random effects, a dense ∇²φ is never formed.
_MOST_DENSE = 2000
# A quantity of more elements gets its variances from a trace, and not from a solve for each.
_MOST_SOLVES = 1000


class Moments(NamedTuple):
    """What the epsilon estimator needs of an `Approximation`: all but its large factor."""

    point: Tensor
    shift: Tensor
    plan: Plan
    hessian: Tensor
    covariance: Tensor

    @classmethod
    def of(cls, own: Approximation) -> "Moments":
        point = torch.cat([own.theta, own.mode], dim=1)
        return cls(point, own.shift, own.plan, own.hessian, own.covariance)

    def on(self, structure: Structure) -> "Moments":
        """Return the same on a pattern that may be wider."""
        if structure.pattern is self.plan.pattern:
            return self
        plan, hessian = structure.plan, structure.embed(self.hessian, self.plan.pattern)
        return Moments(*self[:2], plan, hessian, plan.factorise(hessian).selected_inverse())


class Derived:
    """A vector `function` of each member's module, of m elements, around an approximation.

    Attributes
    ----------
    plugin : (members, m)
    """

    def __init__(
        self, problem: ModuleProblem, laplace: Approximation, function: Callable[[Any], Tensor]
    ) -> None:
        self.problem, self.laplace, self.function = problem, laplace, function
        self._stack, self._point = problem.stack, Moments.of(laplace).point
        self._most = self._stack.directions(len(laplace.members))
        self._most_kept = self._stack.directions(len(laplace.members), graph=True)
        self.plugin = self._stack.apply(function, self._point, laplace.members, 0)

    @cached_property
    def structures(self) -> tuple[Structure, Structure] | None:
        """That of ∇²φ, and its union with H's; None if that is dense and too large."""
        known, point = self.problem.structure, self._point
        if known.is_dense:
            return known, known
        rng = np.random.default_rng(0)  # A hair off the mode, where symmetry may hide entries.
        near, noise = point.clone(), rng.normal(0, 1e-5, self.laplace.mode.shape)
        near[:, self._stack.random] += point.new_tensor(noise)
        size = self.plugin.abs().where(self.plugin != 0, 1.0)
        weights = (point.new_tensor(rng.uniform(1, 2, size.shape)) / size).nan_to_num(0.0, 0.0, 0.0)
        source, _, slope, _ = self._linearised(near, weights)

        def times(rows: Tensor) -> Tensor:
            rows = rows[:, None].expand(-1, len(point), -1)
            products = pull_back_rows(slope, source, rows, most=self._most)
            return products.nan_to_num(0.0, 0.0, 0.0).sum(1)

        if own := Structure.found(times, self.laplace.mode):
            return own, known.joined(own)
        if known.size > _MOST_DENSE:
            return None
        dense = Structure(known.size, known.device)
        return dense, dense

    @torch.enable_grad()
    def mean(self, moments: Moments) -> Tensor:
        """The epsilon estimates: (members, m)."""
        source, values, slope, epsilon = self._linearised(moments.point, 0 * self.plugin)
        total = values + pull_back(slope, epsilon, moments.shift)
        for seeds, weights in self._trace_terms(moments):
            products = pull_back_rows(slope, source, seeds.expand_as(weights), graph=True)
            total = total + pull_back(products, epsilon, weights)
        return total

    @torch.enable_grad()
    def jacobian(self, point: Tensor, elements: slice = slice(None), order: int = 1) -> Tensor:
        """The derivatives (members, elements, p + n), by the cheaper of the two directions."""
        source = point.detach().requires_grad_()
        values = self._stack.apply(self.function, source, self.laplace.members, order)[:, elements]
        (count, outputs), inputs = values.shape, source.shape[1]
        rows = identity(min(outputs, inputs), source)[:, None].expand(-1, count, -1)
        if outputs <= inputs:
            return pull_back_rows(values, source, rows, most=self._most).transpose(0, 1)
        return push_forward_rows(values, source, rows, most=self._most).permute(1, 2, 0)

    def whitened(self, tangents: Tensor, elements: slice = slice(None)) -> tuple[Tensor, Tensor]:
        """Derivatives in the whitened random effects, and total ones in the fixed effects."""
        jacobian = self.jacobian(self._point, elements)
        white = self.laplace.factor.colour_transposed(jacobian[..., self._stack.random].mT)
        return white.mT, jacobian @ tangents.mT

    def delta(self, tangents: Tensor) -> tuple[Tensor, Tensor]:
        """Return ∇φ′Σ∇φ (members, m), and the total derivatives in the fixed effects."""
        if self.plugin.shape[1] > _MOST_SOLVES and (found := self._delta_by_trace(tangents)):
            return found
        pieces = (self.whitened(tangents, block) for block in self.blocks(self._point.numel()))
        variances, slopes = zip(*((w.square().sum(2), fixed) for w, fixed in pieces), strict=True)
        return torch.cat(variances, dim=1), torch.cat(slopes, dim=1)

    def blocks(self, each: int) -> Iterator[slice]:
        """Split the elements, for each of which this many numbers are held."""
        most = max(1, BLOCK_ENTRIES // max(each, 1))
        starts = range(0, max(self.plugin.shape[1], 1), most)
        return counted("Errors of derived values", [slice(at, at + most) for at in starts])

    @torch.enable_grad()
    def _delta_by_trace(self, tangents: Tensor) -> tuple[Tensor, Tensor] | None:
        """∇φ′Σ∇φ is the epsilon estimate of (φ − φ̂)², whose Hessian is often sparse."""
        if self.problem.structure.is_dense:
            return None

        def square(module: Any) -> Tensor:
            values = self.function(module)
            return (values - self.plugin[0]).square()

        squares = Derived(self.problem, self.laplace, square)
        if len(self.plugin) > 1 or not squares.structures or squares.structures[0].is_dense:
            return None
        source = self._point.clone().requires_grad_()
        values = self._stack.apply(self.function, source, self.laplace.members, 1)
        slopes = push_forward_rows(values, source, tangents.transpose(0, 1), most=self._most)
        return squares.mean(Moments.of(self.laplace)).clamp(min=0.0), slopes.permute(1, 2, 0)

    @torch.enable_grad()
    def _linearised(self, point: Tensor, epsilon: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Return u, φ, the gradient of ε′φ in u, and ε, in which that gradient is linear."""
        theta, source = point.detach().tensor_split([self._stack.fixed.stop], dim=1)
        source, epsilon = source.requires_grad_(), epsilon.nan_to_num().requires_grad_()
        values = self._stack.apply(self.function, (theta, source), self.laplace.members, 2)
        return source, values.detach(), pull_back(values, source, epsilon, graph=True), epsilon

    def _trace_terms(self, moments: Moments) -> Iterator[tuple[Tensor, Tensor]]:
        """Rows s and w, a pass at a time, such that the sum of w′ ∇²φ s is ½ tr(Σ ∇²φ)."""
        if self.structures is not None:
            own, union = self.structures
            covariance = moments.on(union).covariance[:, union.places(own.pattern)]
            weights = own.spread(own.halved(covariance))
            yield from zip(
                *(chunks(e, self._most_kept) for e in (own.seeds(), weights)), strict=True
            )
            return
        factor, size = moments.plan.factorise(moments.hessian), self.problem.size
        columns = torch.arange(size, device=self._point.device).split(self._most_kept)
        for some in counted("Correcting for bias", columns):
            units = one_hot(some, size).T.to(self._point).expand(len(self._point), -1, -1)
            axes = factor.colour(units).permute(2, 0, 1)
            yield axes, axes / 2
