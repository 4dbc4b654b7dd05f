"""One latent model's Laplace approximation, without the axis of members."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchassess._errors import FitError
from torchassess.inference.factors._pattern import Indices
from torchassess.inference.laplace._approximation import (
    Approximation,
    approximate_at_mode,
    neighbours,
)
from torchassess.inference.problems.latent._model import LatentModel
from torchassess.inference.problems.latent._problem import LatentProblem

_STEP = 1e-4

Modes = Mapping[LatentModel, Tensor]
"""Where to start the search for some models' modes."""


class NoMode(FitError):
    """The search for the mode failed at these parameters."""

    def __str__(self) -> str:
        return (
            "The random effects' mode could not be found, or their Hessian is not positive "
            "definite. Look for extreme catches, efforts or covariates, or try another family or "
            "a simpler model."
        )


class Drift(NamedTuple):
    """The derivatives of a state's members of these names in one parameter."""

    gradient: Tensor
    shift: Tensor
    covariance: Tensor


def drifts_of(
    centre: Approximation, places: Sequence[int], on_evaluation: Callable[[], None] = lambda: None
) -> dict[int, Drift]:
    """Return the drifts of all members, along a first axis, in each of these parameters."""
    steps, drifts = centre.theta.new_full((len(centre.theta), len(places)), _STEP), {}
    moved = neighbours(centre, places, steps)
    for place in places:
        near = next(moved)
        drifts[place] = Drift._make(
            (getattr(near, name) - getattr(centre, name)) / _STEP for name in Drift._fields
        )
        del near  # Its factor must go before the next is made.
        on_evaluation()
    return drifts


class LatentState:
    """A model, with the fields of an `Approximation` that has it as its one member.

    The approximation may be on the wider pattern of a batch, which may have found its `drifts`.
    """

    def __init__(
        self, model: LatentModel, laplace: Approximation, drifts: Mapping[int, Drift] | None = None
    ) -> None:
        self.model, self.laplace, self.value = model, laplace, float(laplace.value)
        if not np.isfinite(self.value):
            raise NoMode
        self._drifts, pattern = dict(drifts or {}), laplace.plan.pattern
        self._own: Indices | slice = slice(None)
        if pattern is not model.pattern:
            self._own = pattern.positions(*model.pattern.pairs())
        self.theta, self.gradient = laplace.theta[0], laplace.gradient[0]
        self.mode, self.shift = laplace.mode[0], laplace.shift[0]
        self.covariance, self.sensitivity = laplace.covariance[0, self._own], laplace.sensitivity[0]
        self.factor = laplace.factor.member(0)

    def drifts(self, places: Sequence[int], on_evaluation: Callable[[], None]) -> dict[int, Drift]:
        """Return the drift in each of these parameters."""
        missing = [place for place in places if place not in self._drifts]
        self._drifts |= drifts_of(self.laplace, missing, on_evaluation)
        pairs = ((place, self._drifts[place]) for place in places)
        return {at: Drift(d.gradient[0], d.shift[0], d.covariance[0, self._own]) for at, d in pairs}


def evaluate(model: LatentModel, theta: Tensor, start: Tensor | None = None) -> LatentState:
    """Approximate at `theta`, searching for the mode from `start` or from zero."""
    start = theta.new_zeros(model.size) if start is None else start
    only = np.zeros(1, dtype=np.int64)
    return LatentState(
        model, approximate_at_mode(LatentProblem(model), theta[None], only, start[None])
    )
