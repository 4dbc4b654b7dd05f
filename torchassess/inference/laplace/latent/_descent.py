"""The outer search for latent models. Where factors are dear, most of it is in single precision."""

from collections.abc import Sequence
from contextlib import ExitStack

import numpy as np

from torchassess.inference.factors._pattern import Indices
from torchassess.inference.laplace._objective import Objective
from torchassess.inference.optimize._search import Objectives, OnStep, Step, minimise
from torchassess.inference.optimize._steps import Array, dot
from torchassess.inference.problems.latent._problem import LatentProblem

#: The largest gradient at which a search ends.
TOLERANCE = 3e-4

_RADIUS = 1.5
_ROUGH_ENTRIES, _ROUGH_STEPS, _ROUGH_SLACK = 2**19, 15, 2e-2
_ROUGH_GAIN = 1e-4
"""A step that promises less is left to double precision."""
_ROUGH_NOISE = 0.05
"""How far rounding may move a rough value."""


def descend(
    objective: Objective,
    problems: Sequence[LatentProblem],
    lower: Array,
    upper: Array,
    steps: int,
    progress: OnStep,
) -> None:
    """Search from the objective's best points, holding the parameters that no problem uses."""
    start = objective.theta.copy()
    own = np.isin(np.arange(start.shape[1]), [p for each in problems for p in each.parameters])
    box = np.where(own, lower, start), np.where(own, upper, start)

    def report(step: Step) -> None:
        if progress is not None and step.max_gradient:  # A rough search's last step is not taken.
            progress(step)

    def search(function: Objectives, x: Array, most: int) -> None:
        minimise(
            function,
            x,
            *box,
            tolerance=TOLERANCE,
            max_hessians=most,
            radius=_RADIUS,
            progress=report,
        )

    entries = len(start) * sum(each.model.plan.stored_entries for each in problems)
    if entries >= _ROUGH_ENTRIES and not any(mode.any() for mode in objective.modes()):
        rough, objective.slack = _Rough(objective), _ROUGH_SLACK
        with ExitStack() as stack:
            for problem in problems:
                stack.enter_context(problem.rough())
            search(rough, start, _ROUGH_STEPS)
        objective.slack = Objective.slack
        start = np.where(rough.ended[:, None], rough.proposal, objective.theta)
        objective.value[~rough.ended] = np.inf  # So that no rough value is taken for an exact one.
        # This step's change in the gradient holds the rounding's bias, and must teach nothing.
        is_finite = np.isfinite(objective(start, np.arange(len(start)))[0])
        objective.accept(np.flatnonzero(is_finite), learn=False)
        objective.value[~is_finite] = np.inf
    search(objective, objective.theta.copy(), steps)


class _Rough:
    """An objective with rounding noise, whose members end where they propose a small step.

    Attributes
    ----------
    ended : (members,) bool
    proposal : (members, k)
        Which have done so, and where that step leads. It is not evaluated.
    """

    def __init__(self, objective: Objective) -> None:
        self._objective, self.proposal = objective, objective.theta.copy()
        self.ended = np.zeros(len(self.proposal), dtype=bool)
        # Gradients at the best points and the last ones, and the values as they were reported.
        self._best, self._last = np.zeros((2, *self.proposal.shape))
        self._reported, self._trial = np.zeros((2, len(self.proposal)))

    def __call__(self, x: Array, members: Indices) -> tuple[Array, Array]:
        objective, slope = self._objective, self._best[members]
        step, before = x - objective.theta[members], objective.value[members]
        ends = np.isfinite(before) & (-dot(slope, step) / 2 < _ROUGH_GAIN)
        self.proposal[members], self.ended[members] = x, ends
        value, gradient = before.copy(), np.zeros_like(x)  # A zero gradient ends a search.
        if not ends.all():
            value[~ends], gradient[~ends] = objective(x[~ends], members[~ends])
        # Where they agree within the noise, the gradients tell the change better than the values.
        change, by_slopes = value - np.nan_to_num(before, posinf=0), dot(slope + gradient, step) / 2
        change = np.where(np.abs(change - by_slopes) < _ROUGH_NOISE, by_slopes, change)
        self._trial[members], self._last[members] = self._reported[members] + change, gradient
        return self._trial[members], gradient

    def accept(self, members: Indices) -> None:
        self._reported[members], self._best[members] = self._trial[members], self._last[members]
        self._objective.accept(members[~self.ended[members]])

    def hessian(self, x: Array, members: Indices) -> Array:
        return self._objective.hessian(x, members)
