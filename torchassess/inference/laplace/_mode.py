"""The random effects' modes, by Newton's method.

A factor from nearby parameters preconditions conjugate gradients, so most searches factorise
nothing. Members step together, until most have ended and the rest go on as a smaller batch.
"""

import math

import numpy as np
import torch
from torch import Tensor
from torch.linalg import vecdot

from torchassess.inference.factors._factor import Factor
from torchassess.inference.factors._pattern import Indices
from torchassess.inference.problems._problem import Density, Problem, Quadratic

_MAX_NEWTON_STEPS, _MAX_HALVINGS = 100, 30
_LONGEST_STEP = 6.0
"""The first limit on a step. It grows while steps of that length succeed."""
_SAFE_STEP = 1e-3
"""A Newton step this short needs no line search, whose test rounding could swamp."""
_FAR_STEP = 1.0
"""After a longer step the Hessian may well be indefinite."""


class ModeSearch:
    """Some members' searches, at `theta` (members, k), from `start` (members, n).

    Parameters
    ----------
    factor
        Of the Hessians near the modes, if there is one.
    otherwise
        Another start, for members whose density is lower there.

    Attributes
    ----------
    random : (members, n)
    found : (members,) bool
        After `run`, the modes, and which of them are true ones.
    """

    def __init__(
        self,
        problem: Problem,
        theta: Tensor,
        members: Indices,
        start: Tensor,
        factor: Factor | None = None,
        otherwise: Tensor | None = None,
    ) -> None:
        self._problem, self._theta, self._members = problem, theta, members
        self.density: Density = problem.given(theta, members)
        self.random, self._factor, self._otherwise = start, factor, otherwise
        self.found = start.new_full((len(start),), problem.size == 0, dtype=torch.bool)
        self._limit = start.new_full((len(start),), _LONGEST_STEP)

    def run(self, tolerance: Tensor, steps: int = _MAX_NEWTON_STEPS) -> None:
        """Find each mode, with an error of about its `tolerance` in its worst element."""
        if self._problem.size:
            self._iterate(tolerance, steps)
        self._factor = None

    def _iterate(self, tolerance: Tensor, steps: int) -> None:
        far = torch.full_like(self.found, self._factor is None)
        local = self._begin(far)
        active, length = local.value.isfinite(), torch.full_like(tolerance, torch.inf)
        for taken in range(1, steps + 1):
            previous = length
            step, length, error, solved = self._newton_step(local, tolerance, active)
            remaining = error.maximum(torch.where(far, length, length**2))
            # With a very long range, rounding can stop the steps shrinking above the tolerance.
            stalled = (previous / 2 < length) & (length < _SAFE_STEP**2)
            done = active & (stalled | (solved & (remaining <= tolerance)))
            self.random = torch.where(done[:, None], self.random + step, self.random)
            self.found, active = self.found | done, active & ~done & length.isfinite()
            going, is_solved = torch.stack([active, solved]).numpy(force=True)
            if not going.any():
                return
            if not is_solved[going].all():
                self._factor = None
            far = length > _FAR_STEP
            local, active = self._line_search(local, step, length, active, far)
            if 3 * going.sum() <= len(going):
                self._finish_apart(np.flatnonzero(going), tolerance, steps - taken)
                return

    def _begin(self, far: Tensor) -> Quadratic:
        local = self.density.near(self.random, far)
        if self._otherwise is None:
            return local
        worse = ~(local.value <= self.density.near(self._otherwise, far).value.nan_to_num(math.inf))
        if not worse.any():
            return local
        self.random = torch.where(worse[:, None], self._otherwise, self.random)
        return self.density.near(self.random, far)

    def _finish_apart(self, rows: Indices, tolerance: Tensor, steps: int) -> None:
        factor = None if self._factor is None else self._factor.select(rows)
        theta, members = self._theta[rows], self._members[rows]
        rest = ModeSearch(self._problem, theta, members, self.random[rows], factor)
        rest.run(tolerance[rows], steps)
        self.random[rows], self.found[rows] = rest.random, rest.found

    def _newton_step(
        self, local: Quadratic, tolerance: Tensor, active: Tensor
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Solve for Newton steps, no more closely than each is worth.

        Returns the steps, their lengths, estimates of their errors, and whether those will do.
        """
        exact = torch.zeros_like(active)
        if self._factor is None:
            self._factor, exact = local.factor()
        residual, unit = -local.slope, unit_of(self.random)

        def size(vector: Tensor, energy: Tensor) -> Tensor:
            """The worst element or, if more, the mean size in standard deviations."""
            return (vector.abs().amax(1) / unit).maximum((energy.abs() / vector.shape[1]).sqrt())

        solution = direction = self._factor.solve(residual)
        inner = vecdot(residual, direction)
        length = size(direction, inner)
        error = length.masked_fill(exact, 0.0)
        solved = error < tolerance / 10
        running = active & ~solved
        for iteration in range(self.density.patience):
            if not running.any():
                break
            image = local.times(direction)
            share = (inner / vecdot(direction, image))[:, None]
            running = running & (share[:, 0] > 0)
            moved = solution.addcmul(share, direction) if iteration else share * direction
            solution = torch.where(running[:, None], moved, solution)
            residual = residual.addcmul(share, image, value=-1)
            correction = self._factor.solve(residual)
            previous, inner = inner, vecdot(residual, correction)
            length = size(solution, vecdot(local.slope, solution))
            error = torch.where(running, size(correction, inner), error)
            # A Newton step of length s leaves an error near s² however well it is solved.
            enough = running & (error <= tolerance.maximum(length * (length / 2).clamp(max=0.1)))
            solved, running = solved | enough, running & ~enough
            direction = correction.addcmul((inner / previous)[:, None], direction)
        return solution, length, error, solved

    def _line_search(
        self, local: Quadratic, step: Tensor, length: Tensor, active: Tensor, far: Tensor
    ) -> tuple[Quadratic, Tensor]:
        """Move to lower points. Returns the density near them, and which members found one."""
        slope, value, pending = vecdot(local.slope, step), local.value, active
        share = first = (self._limit * unit_of(self.random) / step.abs().amax(1)).clamp(max=1.0)
        for _ in range(_MAX_HALVINGS):
            trial = torch.where(pending[:, None], self.random + share[:, None] * step, self.random)
            local = self.density.near(trial, far)
            lower = local.value <= value + 0.1 * share * slope + 1e-11 * value.abs()
            good = pending & local.value.isfinite() & (lower | (length < _SAFE_STEP))
            self.random, pending = torch.where(good[:, None], trial, self.random), pending & ~good
            if not pending.any():
                break
            share = torch.where(pending, share / 2, share)
        self._limit = torch.where((first < 1) & (share == first), 2 * self._limit, self._limit)
        return local, active & ~pending


def unit_of(random: Tensor) -> Tensor:
    """The scale on which each member's steps are measured: 1, unless its effects are huge."""
    return (random.abs().amax(1) / 100).clamp(min=1.0)
