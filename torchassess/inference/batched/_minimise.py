"""Trust-region Newton steps under box constraints, for many objectives at once.

The rules are those of `trust_region_newton`. Each member has its own region, its own model of the
curvature and its own end, and one that has ended is not evaluated again.
"""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor
from torch.linalg import vecdot
from torch.nn.functional import pad

from torchassess.inference._derivatives import identity

_MOST_REJECTIONS = 40
# A step that cuts the gradient to this share shows that the model is still good.
_QUICK = 0.3


class Objectives(Protocol):
    """Functions of x (members, d), each member's its own."""

    def __call__(self, x: Tensor, members: Tensor) -> tuple[Tensor, Tensor]:
        """Values and gradients. A value that is not finite means "step back"."""

    def accept(self, members: Tensor) -> None:
        """Take note that these members have moved to the points last evaluated."""

    def hessian(self, x: Tensor, members: Tensor) -> Tensor:
        """Hessians at the points last accepted."""


class Minima(NamedTuple):
    """Where each search ended. The value is infinite for one that could not start."""

    x: Tensor
    value: Tensor
    gradient: Tensor
    iterations: Tensor


def times(matrix: Tensor, vector: Tensor) -> Tensor:
    """Each member's matrix times its vector."""
    return (matrix @ vector[..., None])[..., 0]


def largest_size(vectors: Tensor) -> Tensor:
    """The largest size in each member's vector; zero if it is empty."""
    return pad(vectors.abs(), (0, 1)).amax(-1)


def rank_one_update(model: Tensor, step: Tensor, change: Tensor) -> Tensor:
    """The symmetric rank-one updates that make ``model @ step`` equal `change`, where stable."""
    residual = change - times(model, step)
    overlap = vecdot(residual, step)
    stable = overlap.abs() > 1e-4 * residual.norm(dim=1) * step.norm(dim=1)
    update = residual[:, :, None] * residual[:, None] / overlap[:, None, None]
    return torch.where(stable[:, None, None], model + update, model)


def minimise(
    objectives: Objectives,
    members: Tensor,
    start: Tensor,
    box: tuple[Tensor, Tensor],
    *,
    tolerance: float | Tensor,
    max_hessians: int = 200,
    steps_per_hessian: int = 1,
    hessian: Tensor | None = None,
) -> Minima:
    """Minimise until each member's projected gradient is under its tolerance, or it stalls.

    Parameters
    ----------
    start, box : (members, d)
        The first points, and the lower and upper bounds.
    steps_per_hessian
        Where a Hessian costs many gradients, it serves this many steps, with rank-one updates,
        and more while they converge quickly.
    hessian : (members, d, d)
        Those of nearby points, which serve for the first steps.
    """
    search = _Search(objectives, members, start, box, steps_per_hessian)
    if hessian is not None:
        search.model, search.age = hessian.clone(), search.age.fill_(0.25)
    while True:
        due = search.age >= steps_per_hessian
        search.active &= search.max_gradient() >= tolerance
        search.active &= ~due | (search.hessians < max_hessians)
        if not search.active.any():
            return Minima(search.x, search.value, search.gradient, search.iterations)
        search.renew(where(search.active & due))
        search.advance(where(search.active))


def where(mask: Tensor) -> Tensor:
    """The indices at which a vector is true."""
    return mask.nonzero()[:, 0]


class _Search:
    """The state of every member's search. `at` is always a vector of its rows."""

    def __init__(
        self,
        objectives: Objectives,
        members: Tensor,
        start: Tensor,
        box: tuple[Tensor, Tensor],
        lifetime: int,
    ) -> None:
        self._objectives, self._members, self._lifetime = objectives, members, lifetime
        self.lower, self.upper = box
        self.x = start.clamp(*box)
        self.value, self.gradient = self._evaluate(self.x, members)
        self.active = self.value.isfinite()
        objectives.accept(members[self.active])
        self.model = identity(start.shape[1], start).repeat(len(start), 1, 1)
        self.radius = torch.ones_like(self.value)
        #: The steps that the model has served; zero if it is the Hessian at x.
        self.age = torch.full_like(self.value, lifetime)
        self.iterations, self.hessians, self.rejections = members.new_zeros(3, len(members))

    def _evaluate(self, x: Tensor, members: Tensor) -> tuple[Tensor, Tensor]:
        value, gradient = self._objectives(x, members)
        finite = value.isfinite() & gradient.isfinite().all(1)
        return value.where(finite, torch.inf), gradient.where(finite[:, None], 0.0)

    def _free(self) -> Tensor:
        low = (self.x <= self.lower) & (self.gradient > 0)
        return ~(low | ((self.x >= self.upper) & (self.gradient < 0)))

    def max_gradient(self) -> Tensor:
        return largest_size(self.gradient * self._free())

    def renew(self, at: Tensor) -> None:
        """Replace the models by Hessians, where those are finite."""
        if len(at):
            exact = self._objectives.hessian(self.x[at], self._members[at])
            finite = exact.isfinite().flatten(1).all(1)
            self.model[at[finite]] = (exact + exact.mT)[finite] / 2
            self.age[at] = 0.0
            self.hessians[at] += 1

    def advance(self, at: Tensor) -> None:
        """Try one step each."""
        x, gradient, model = self.x[at], self.gradient[at], self.model[at]
        free, scale = self._free()[at], (0.1 * x.abs()).clamp(min=1.0)
        damping = _damping(model, gradient, free, scale, self.radius[at])
        damped = model + torch.diag_embed(damping[:, None] / scale**2)
        step = _boxed_step(damped, gradient, free, self.lower[at] - x, self.upper[at] - x)
        predicted = vecdot(gradient + times(model, step) / 2, step)
        useful = (predicted < 0) & (step.abs() > 1e-15 * x.abs()).any(1)
        useful &= self.rejections[at] < _MOST_REJECTIONS
        # With no step to offer, a true Hessian ends the search, and an old model is replaced.
        self.active[at[~useful & (self.age[at] == 0)]] = False
        self.age[at[~useful]] = self._lifetime
        if useful.any():
            length = (step / scale).norm(dim=1)
            self._attempt(at[useful], step[useful], predicted[useful], length[useful])

    def _attempt(self, at: Tensor, step: Tensor, predicted: Tensor, length: Tensor) -> None:
        before, lower, upper = self.x[at], self.lower[at], self.upper[at]
        x = torch.where(step <= lower - before, lower, before + step)
        x = torch.where(step >= upper - before, upper, x)
        value, gradient = self._evaluate(x, self._members[at])
        change = value - self.value[at]
        drowned = change.abs() < 1e-8 + 1e-11 * self.value[at].abs()
        change = torch.where(drowned, vecdot(gradient + self.gradient[at], step) / 2, change)
        agreement = change / predicted
        radius = torch.where(agreement > 0.7, self.radius[at].maximum(2 * length), self.radius[at])
        shrunk = torch.where(agreement > 0, length / 2, length / 4)
        self.radius[at] = torch.where(agreement < 0.25, shrunk, radius)
        good = agreement > 1e-4
        rejected = at[~good]
        self.rejections[rejected] += 1
        self.age[rejected] += (self.age[rejected] > 0) * (self._lifetime / 2)
        self._accept(at[good], x[good], value[good], gradient[good])

    def _accept(self, at: Tensor, x: Tensor, value: Tensor, gradient: Tensor) -> None:
        before = self.max_gradient()[at]
        self.model[at] = rank_one_update(
            self.model[at], x - self.x[at], gradient - self.gradient[at]
        )
        self.x[at], self.value[at], self.gradient[at] = x, value, gradient
        quick = (self.max_gradient()[at] < _QUICK * before) & (self._lifetime > 1)
        self.age[at] += 1 - 0.75 * quick
        self.iterations[at] += 1
        self.rejections[at] = 0
        self._objectives.accept(self._members[at])


def _within(model: Tensor, free: Tensor) -> Tensor:
    """The models with identity rows and columns for the elements that are not free."""
    return model.where(free[:, :, None] & free[:, None], identity(model.shape[1], model))


def _damping(
    model: Tensor, gradient: Tensor, free: Tensor, scale: Tensor, radius: Tensor
) -> Tensor:
    """The least λ that makes each scaled H + λI positive definite and its step fit the radius."""
    scaled = _within(model * scale[:, :, None] * scale[:, None], free)
    slope = gradient * scale * free
    # Most steps are plain Newton steps, which need no eigenvectors.
    factor, failed = torch.linalg.cholesky_ex(scaled)
    newton = torch.cholesky_solve(slope[..., None], factor)[..., 0]
    at = where((failed != 0) | ~(newton.norm(dim=1) <= 1.05 * radius))
    values, vectors = torch.linalg.eigh(scaled[at].nan_to_num(0.0, 0.0, 0.0))
    slopes, limit = times(vectors.mT, slope[at]), radius[at]
    damping = (1e-14 * largest_size(values) + 1e-12 - values[:, 0] * (1 + 1e-8)).clamp(min=0.0)
    for _ in range(50):
        shifted = values + damping[:, None]
        squares = (slopes / shifted).square()
        length = squares.sum(1).sqrt()
        if not (long := length > 1.05 * limit).any():
            break
        rise = (length / limit - 1) * length**2 / (squares / shifted).sum(1)
        damping = torch.where(long, damping + rise, damping)
    return torch.zeros_like(radius).index_copy(0, at, damping)


def _boxed_step(model: Tensor, gradient: Tensor, free: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """Lower convex quadratic models, holding each element from where it meets its limit."""
    step, free = torch.zeros_like(gradient), free.clone()
    at = torch.arange(len(step), device=step.device)
    while len(at):
        slope = (gradient[at] + times(model[at], step[at])) * free[at]
        move = -torch.linalg.solve_ex(_within(model[at], free[at]), slope).result
        limit = torch.where(move > 0, high[at], low[at])
        share, first = torch.where(move != 0, (limit - step[at]) / move, torch.inf).min(1)
        step[at] += share.clamp(max=1.0)[:, None] * move
        hit = share < 1
        at, first = at[hit], first[hit]
        step[at, first], free[at, first] = limit[where(hit), first], False
    return step
