"""One latent model's Laplace approximation, without the axis of members."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchassess._errors import FitError
from torchassess.inference.factors._factor import Factor
from torchassess.inference.laplace._approximation import Approximation, approximate_at_mode
from torchassess.inference.problems.latent._model import LatentModel
from torchassess.inference.problems.latent._problem import LatentProblem

#: The members of a single fit.
ONLY = np.zeros(1, dtype=np.int64)
_LARGE_ENTRIES = 2**26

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


class LatentState:
    """A model, with the fields of an `Approximation` that has it as its one member.

    The approximation may be on the wider pattern of a batch, which then gives the errors too.

    Attributes
    ----------
    drifts, hessian
        From a batch: the drift in each of the model's variances, and the objective's Hessian.
    """

    def __init__(self, model: LatentModel, laplace: Approximation) -> None:
        self.model, self.laplace, self.value = model, laplace, float(laplace.value)
        if not np.isfinite(self.value):
            raise NoMode
        pattern, own = laplace.plan.pattern, model.pattern
        self._own = slice(None) if pattern.size == own.size else pattern.positions(*own.pairs())
        self.theta, self.gradient = laplace.theta[0], laplace.gradient[0]
        self.mode, self.shift = laplace.mode[0], laplace.shift[0]
        self.covariance, self.sensitivity = laplace.covariance[0, self._own], laplace.sensitivity[0]
        self.drifts: dict[int, Drift] | None = None
        self.hessian: Tensor | None = None

    @cached_property
    def factor(self) -> Factor:
        return self.laplace.factor.member(0)

    @contextmanager
    def making_room(self) -> Iterator[Approximation]:
        """Give the approximation. A very large factor is let go meanwhile, and then made again."""
        plan = self.laplace.plan
        if plan.stored_entries < _LARGE_ENTRIES:
            yield self.laplace
            return
        self.laplace = replace(self.laplace, factor=self.laplace.factor.select(ONLY[:0]))
        try:
            yield self.laplace
        finally:
            self.laplace = replace(self.laplace, factor=plan.factorise(self.laplace.hessian))

    def own_drifts(self, drifts: Mapping[int, Drift], row: int) -> dict[int, Drift]:
        """Return one row of some members' drifts, on this model's pattern."""
        return {
            place: Drift(gradient[row], shift[row], covariance[row, self._own])
            for place, (gradient, shift, covariance) in drifts.items()
        }


def evaluate(model: LatentModel, theta: Tensor, start: Tensor | None = None) -> LatentState:
    """Approximate at `theta`, searching for the mode from `start` or from zero."""
    start = theta.new_zeros(model.size) if start is None else start
    laplace = approximate_at_mode(LatentProblem(model), theta[None], ONLY, start[None])
    return LatentState(model, laplace)


def problem_of(laplace: Approximation) -> LatentProblem:
    """Return the problem of a latent model's approximation."""
    assert isinstance(laplace.problem, LatentProblem)
    return laplace.problem
