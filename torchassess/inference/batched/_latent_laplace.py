"""Many latent models' Laplace objectives, and the search for their minima.

`latent._laplace` derives the formulas.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vecdot

from torchassess.inference.batched._latent_modes import InnerProblems, LatentStack
from torchassess.inference.batched._minimise import largest_size, minimise, rank_one_update, times
from torchassess.inference.factors._cholesky import Cholesky
from torchassess.inference.latent._fitting import _SCORING_GAIN, _TOLERANCE
from torchassess.inference.latent._laplace import _PRIOR_STEP
from torchassess.inference.latent._marginal import _LOOSE, _TIGHT
from torchassess.inference.problems.latent._pointwise import curvature_times, derivative, expand

# A member that needs more, as one whose variance is collapsing may, is left to its single search.
_MOST_STEPS = 30


class States(NamedTuple):
    """One latent model's results for each member, whose value is infinite if it has none.

    Derivatives are over all k fixed effects, but for `sensitivity`, which is dû/dθ over the model's
    own. `information` approximates the objective's Hessian.
    """

    value: Tensor
    gradient: Tensor
    information: Tensor
    mode: Tensor
    sensitivity: Tensor


class _Laplace:
    """Everything that follows from the modes of some inner problems."""

    def __init__(self, problems: InnerProblems, mode: Tensor) -> None:
        self._problems, self._mode, model = problems, mode, problems.model
        theta = self._theta = problems.theta.clone().requires_grad_()
        predictors = self._predictors = problems.fixed_predictors(theta) + problems.load(mode)
        rows = expand(problems.kernel(predictors, theta), predictors, further=True)
        self._curvature = rows.curvature.detach()
        self.factor = problems.factor(self._curvature)
        covariance = self.factor.selected_inverse()
        spread = model.spread(covariance.T.contiguous()).flatten(1)
        skew = derivative(spread * rows.curvature, predictors) / 2
        shift = -self.factor.solve(problems.load_transposed(skew))

        constant = problems.stack.constant(theta, problems.members)
        self._likelihood = problems.by_member(rows.value, 0).sum(0) + constant
        determinant = sum(effect.log_determinant(theta) for effect in model.effects) / 2
        prior = model.prior_values(theta) * self._moments(covariance, shift)
        surrogate = rows.corrected(problems.load(shift), spread).sum() + prior.sum()
        self.gradient = derivative(surrogate + (constant - determinant).sum(), theta)

        pulled = problems.prior_times(mode)
        residual = pulled + problems.load_transposed(rows.slope.detach())
        joint = (self._likelihood - determinant).detach() + vecdot(mode, pulled) / 2
        self.value = joint + self.factor.log_determinant / 2 + vecdot(shift, residual)

    def _moments(self, covariance: Tensor, shift: Tensor) -> Tensor:
        model, mode = self._problems.model, self._mode
        first, second = model.prior_entries
        moments = covariance.index_select(1, model.prior_positions)
        moments.addcmul_((mode + shift).index_select(1, first), mode.index_select(1, second))
        moments.addcmul_(mode.index_select(1, first), shift.index_select(1, second))
        return torch.where(first == second, moments / 2, moments)

    def second_order(self) -> tuple[Tensor, Tensor]:
        """The information and dû/dθ, over the model's parameters."""
        problems, model = self._problems, self._problems.model
        count, own = len(model.coefficients), model.likelihood.parameters
        design = model.design.repeat_interleave(len(problems.members), dim=1)
        weighted = curvature_times(self._curvature, design)
        mixed = self._mixed(weighted)
        sensitivity = -self.factor.solve(mixed)
        result = mixed.mT @ sensitivity
        result[:, count:, count:] /= 2
        by_member = problems.by_member(weighted, 1).flatten(0, 1).transpose(0, 1)
        result[:, :count, :count] += model.design.flatten(0, 1).T @ by_member
        slopes = derivative(self._likelihood, self._theta, further=True) if own else self._theta
        for row, place in enumerate(own, start=count):
            second = derivative(slopes[:, place], self._theta)[:, model.parameters]
            result[:, row, : count + len(own)] += second[:, : count + len(own)]
            result[:, :count, row] += second[:, :count]
        for effect in model.effects:
            columns = [model.parameters.index(place) for place in effect.parameters]
            block = effect.covariance_between(problems.theta, mixed[..., columns][:, effect.index])
            result[:, [[column] for column in columns], columns] += block / 2
        return result, sensitivity

    def _mixed(self, weighted_design: Tensor) -> Tensor:
        """∂²f/∂u∂θ: (members, size, parameters)."""
        problems, model, by_rows = self._problems, self._problems.model, [weighted_design]
        if own := model.likelihood.parameters:
            predictors = self._predictors.detach().requires_grad_()
            slopes = derivative(problems.kernel(predictors, self._theta), self._theta, further=True)
            by_rows += [derivative(slopes[:, place], predictors)[..., None] for place in own]
        columns = [problems.load_transposed(torch.cat(by_rows, dim=2))]
        for place in model.hyperparameters:
            moved = problems.theta.clone()
            moved[:, place] += _PRIOR_STEP
            change = (model.prior_values(moved) - problems.prior_values) / _PRIOR_STEP
            pulled = model.assemble_prior.block_diagonal(change) @ self._mode.flatten()
            columns.append(pulled.view(*self._mode.shape, 1))
        return torch.cat(columns, dim=2)


class _Marginals:
    """One latent model's states, each evaluation warming the next."""

    def __init__(self, stack: LatentStack, theta: Tensor) -> None:
        self.stack, model, (count, k) = stack, stack.model, theta.shape
        shapes = [(), (k,), (k, k), (model.size,), (model.size, len(model.parameters))]
        self.best, self.latest = (
            States._make(theta.new_zeros(count, *shape) for shape in shapes) for _ in range(2)
        )
        self._factor: Cholesky | None = None
        #: Each member's place in that factor, or −1.
        self._rows = theta.new_full((count,), -1, dtype=torch.int64)

    def evaluate(self, theta: Tensor, move: Tensor, members: Tensor) -> None:
        """Fill `latest` at `theta`, which is `move` away from each member's best point."""
        problems, own = InnerProblems(self.stack, theta, members), self.stack.model.parameters
        mode = self.best.mode[members]
        predicted = mode + times(self.best.sensitivity[members], move[:, own])
        better = problems.value(predicted) < problems.value(mode)
        distance = largest_size(move)
        tolerance = (1e-5 * distance).clamp(_TIGHT, _LOOSE).where(distance > 0, _LOOSE)
        start = predicted.where(better[:, None], mode)
        mode, found = problems.modes(start, self._preconditioner(members), tolerance)
        laplace = _Laplace(problems, mode)
        block, sensitivity = laplace.second_order()
        information = theta.new_zeros(*theta.shape, theta.shape[1])
        information[:, [[place] for place in own], own] = block
        value = laplace.value.where(found, torch.inf)
        fields = States(value, laplace.gradient, information, mode, sensitivity)
        for field, new in zip(self.latest, fields, strict=True):
            field[members] = new
        self._factor, rows = laplace.factor, torch.arange(len(members), device=members.device)
        self._rows.fill_(-1)[members] = rows.where(value.isfinite(), -1)

    def _preconditioner(self, members: Tensor) -> Cholesky | None:
        factor, rows, self._factor = self._factor, self._rows[members], None
        if factor is None or (rows < 0).any():
            return None
        return factor if len(rows) == len(factor.log_determinant) else factor.select(rows)


class _Objectives:
    """The summed objective of some latent models, over the fixed effects at `places`."""

    def __init__(self, stacks: Sequence[LatentStack], theta: Tensor, places: list[int]) -> None:
        self.parts = [_Marginals(stack, theta) for stack in stacks]
        self.theta, self._latest, self._places = theta.clone(), theta.clone(), places
        self._correction = theta.new_zeros(len(theta), len(places), len(places))

    def __call__(self, x: Tensor, members: Tensor) -> tuple[Tensor, Tensor]:
        theta = self.theta[members]
        theta[:, self._places] = x
        self._latest[members] = theta
        for part in self.parts:
            part.evaluate(theta, theta - self.theta[members], members)
        return self._summed([part.latest for part in self.parts], members)[:2]

    def accept(self, members: Tensor) -> None:
        """Keep the last states. Near the minimum, learn what the information lacks."""
        value, gradient, information = self._summed([p.latest for p in self.parts], members)
        old_value, old_gradient, _ = self._summed([p.best for p in self.parts], members)
        step = (self._latest - self.theta)[members][:, self._places]
        change = gradient - old_gradient - times(information, step)
        learnt = rank_one_update(self._correction[members], step, change)
        near = old_value - value < _SCORING_GAIN
        self._correction[members] = learnt.where(near[:, None, None], 0.0)
        self.theta[members] = self._latest[members]
        for part in self.parts:
            for best, latest in zip(part.best, part.latest, strict=True):
                best[members] = latest[members]

    def hessian(self, x: Tensor, members: Tensor) -> Tensor:
        """The information, with the correction learnt so far."""
        return self._summed([p.best for p in self.parts], members)[2] + self._correction[members]

    def _summed(self, states: list[States], members: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        value, gradient, information = (
            torch.stack([each[field][members] for each in states]).sum(0) for field in range(3)
        )
        places = self._places
        return value, gradient[:, places], information[:, places][..., places]


@torch.enable_grad()
def search(
    stacks: Sequence[LatentStack], theta: Tensor, lower: Tensor, upper: Tensor
) -> tuple[Tensor, list[Tensor]]:
    """Minimise the models' summed objective over their parameters, from `theta` (members, k).

    Returns the best points and each model's modes there. A member that could not be evaluated is
    where it started, with modes of zero.
    """
    places = sorted({place for stack in stacks for place in stack.model.parameters})
    objectives = _Objectives(stacks, theta, places)
    minimise(
        objectives,
        torch.arange(len(theta), device=theta.device),
        theta[:, places],
        (lower[:, places], upper[:, places]),
        tolerance=_TOLERANCE / 2,
        max_hessians=_MOST_STEPS,
    )
    return objectives.theta, [part.best.mode for part in objectives.parts]
