"""The Laplace objective as the optimiser sees it, each evaluation warming the next."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchassess.inference.factors._factor import Factor
from torchassess.inference.factors._pattern import Indices
from torchassess.inference.laplace._approximation import TIGHT, Approximation, approximate_at_mode
from torchassess.inference.laplace._mode import ModeSearch, unit_of
from torchassess.inference.optimize._search import NOISE
from torchassess.inference.optimize._steps import Array, secant_update, times
from torchassess.inference.problems._problem import Problem

# Beyond this step in a fixed effect, a mode's tangent may be a worse start than the mode.
_LONG_STEP = 0.3
_SETTLED, _SCORING_GAIN = 1e-7, 5.0
# A step that raises the objective by more says little of the curvature where it began.
_FAR_RISE = 50.0
# A mode may be this many times further off than was asked, before later ones are sought closer.
_MISS = 10.0


class _Points(NamedTuple):
    """What the search needs of an `Approximation`, on the host, over all k fixed effects."""

    theta: Array
    value: Array
    gradient: Array
    unexplained: Array
    information: Array

    @classmethod
    def zeros(cls, theta: Array) -> "_Points":
        count, k = theta.shape
        gradient, information = np.zeros((count, k)), np.zeros((count, k, k))
        return cls(theta.copy(), np.zeros(count), gradient, gradient.copy(), information)

    def select(self, rows: Indices) -> "_Points":
        return _Points._make(each[rows] for each in self)


class Objective:
    """The summed objectives of problems that share the fixed effects, but no random effect.

    Its Hessian is the problems' information, plus what that lacks as learnt from the gradients.

    Parameters
    ----------
    theta : (members, k)
    modes : one (members, n) for each problem
        Where the searches start.

    Attributes
    ----------
    theta, value
        Each member's best point so far, and the objective there; infinite until it has one.
    slack
        The error allowed in a mode after a unit step, and in proportion after a shorter one. A
        long step is judged by a large gradient, which a rough mode gives well enough.
    """

    slack = 1e-4

    def __init__(self, problems: Sequence[Problem], theta: Array, modes: Sequence[Tensor]) -> None:
        self._tracks = [_Track(*each) for each in zip(problems, modes, strict=True)]
        self._like, self._best = modes[0], _Points.zeros(theta)
        self.theta, self.value = self._best.theta, self._best.value
        self.value[:] = np.inf
        self._correction = np.zeros_like(self._best.information)
        self._is_partial = all(problem.leaves_out_determinant for problem in problems)
        self._trial: tuple[Indices, _Points] | None = None

    def __call__(self, x: Array, members: Indices) -> tuple[Array, Array]:
        move, self._trial = x - self.theta[members], None
        is_known = np.isfinite(self.value[members])
        if is_known.all() and not move.any():
            return self.value[members], self._best.gradient[members]
        distance = np.where(is_known, np.abs(move).max(1, initial=0.0), 1.0)
        tolerance = np.clip(self.slack * distance, TIGHT, self.slack)
        compare = bool((distance[is_known] > _LONG_STEP).any())
        theta, step, allowed = map(self._like.new_tensor, (x, move, tolerance))
        total, (count, k) = _Points.zeros(x), x.shape
        for track in self._tracks:
            found = track.evaluate(theta, members, step, allowed, compare=compare)
            own, rest = track.problem.parameters, np.nan_to_num(found[:, 1:])
            total.value[:] += found[:, 0]
            total.gradient[:] += rest[:, :k]
            total.unexplained[:] += rest[:, k : 2 * k]
            block = found[:, 1 + 2 * k :].reshape(count, len(own), len(own))
            total.information[np.ix_(range(count), own, own)] += block
        self._trial = members, total
        rise = total.value - np.where(is_known, self.value[members], -np.inf)
        rows = np.flatnonzero((rise > NOISE) & (rise < _FAR_RISE))
        if self._is_partial and len(rows):  # A step that fails shows the log determinant too.
            self._learn(members[rows], total.select(rows), self._best.information[members[rows]])
        return total.value, total.gradient

    def accept(self, members: Indices, *, learn: bool = True) -> None:
        """Keep the last evaluation, and learn from it what the information lacks."""
        if self._trial is None or not len(members):
            return
        rows = np.searchsorted(self._trial[0], members)
        new = self._trial[1].select(rows)
        if learn:
            self._learn(members, new, new.information)
        for best, own in zip(self._best, new, strict=True):
            best[members] = own
        for track in self._tracks:
            track.accept(rows, members)

    def _learn(self, members: Indices, new: _Points, information: Array) -> None:
        """Make the correction to this `information` meet the secant from the best points."""
        old, information = self._best.select(members), np.nan_to_num(information)
        step, change = new.theta - old.theta, new.unexplained - old.unexplained
        if self._is_partial:
            change += times(information, step)
        else:  # Information that is an approximation of the whole has changed on the way.
            change += times(information - np.nan_to_num(old.information), step) / 2
        learnt = secant_update(information + self._correction[members], step, change) - information
        if not self._is_partial:
            learnt[old.value - new.value > _SCORING_GAIN] = 0.0  # Far off, it does best alone.
        self._correction[members] = learnt

    def hessian(self, x: Array, members: Indices) -> Array:
        """The information, with the correction learnt so far."""
        return self._best.information[members] + self._correction[members]

    def forget(self) -> None:
        """Drop the correction, after a jump to where it does not hold."""
        self._correction[:] = 0.0

    def modes(self) -> list[Tensor]:
        """Each problem's modes at the best points."""
        return [track.mode for track in self._tracks]

    def settled(self, members: Indices) -> list[Approximation]:
        """Each problem's approximation at these members' best points, with exact modes."""
        theta = self._like.new_tensor(self.theta[members])
        return [track.settled(theta, members) for track in self._tracks]


class _Track:
    """One problem's modes at the members' best points, and its latest evaluation."""

    def __init__(self, problem: Problem, mode: Tensor) -> None:
        self.problem, self.mode = problem, mode.clone()
        self._sensitivity = mode.new_zeros(*mode.shape, len(problem.parameters))
        self._care = mode.new_ones(len(mode))  # Multiplies the tolerances of the modes.
        self._latest: Approximation | None = None
        self._usable = np.zeros(0, dtype=np.int64)  # The members for which it is finite.

    def evaluate(
        self, theta: Tensor, members: Indices, move: Tensor, tolerance: Tensor, *, compare: bool
    ) -> Array:
        """Return each member's figures of `_Points` in one row, by one transfer."""
        mode, move = self.mode[members], move[:, self.problem.parameters, None]
        start = mode + (self._sensitivity[members] @ move)[:, :, 0]
        search = ModeSearch(
            self.problem, theta, members, start, self._factor(members), mode if compare else None
        )
        careful = (tolerance * self._care[members]).clamp(min=TIGHT)
        found = self._latest = approximate_at_mode(
            self.problem, theta, members, start, tolerance=careful, search=search
        )
        # In a narrow, bent valley a search ends further off than it reckons, and log|H| is noisy.
        miss = _left(found) / tolerance
        self._care[members] /= torch.where((miss > _MISS) & found.value.isfinite(), _MISS * miss, 1)
        pieces = [
            found.value[:, None],
            found.gradient,
            found.unexplained,
            found.information.flatten(1),
        ]
        rows = torch.cat(pieces, dim=1).numpy(force=True)
        self._usable = members[np.isfinite(rows[:, 0])]
        return rows

    def accept(self, rows: Indices, members: Indices) -> None:
        assert self._latest is not None
        self.mode[members] = (self._latest.mode + self._latest.newton)[rows]
        self._sensitivity[members] = self._latest.sensitivity[rows].nan_to_num()

    def settled(self, theta: Tensor, members: Indices) -> Approximation:
        latest = self._latest
        if (
            latest is not None
            and np.array_equal(latest.members, members)
            and torch.equal(latest.theta, theta)
            and (_left(latest) < _SETTLED).all()
        ):
            return latest
        del latest
        still, tolerance = torch.zeros_like(theta), theta.new_full((len(theta),), TIGHT)
        self.evaluate(theta, members, still, tolerance, compare=False)
        assert self._latest is not None
        return self._latest

    def _factor(self, members: Indices) -> Factor | None:
        """Hand over the latest factor as a preconditioner, so that two are never held for long."""
        latest, self._latest = self._latest, None
        if latest is None or not np.isin(members, self._usable).all():
            return None
        if len(members) == len(latest.members):
            return latest.factor
        return latest.factor.select(np.searchsorted(latest.members, members))


def _left(found: Approximation) -> Tensor:
    """The worst element of the Newton step that each member's mode still lacks."""
    if not found.problem.size:
        return torch.zeros_like(found.value)
    return found.newton.abs().amax(1) / unit_of(found.mode)
