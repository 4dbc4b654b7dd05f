"""One latent model's Laplace approximation, without the axis of members."""

from collections.abc import Mapping

import numpy as np
from torch import Tensor

from torchassess._errors import FitError
from torchassess.inference.laplace._approximation import Laplace, approximate_at_mode
from torchassess.inference.problems.latent._model import LatentModel
from torchassess.inference.problems.latent._problem import LatentProblem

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


class LatentState:
    """A model, and the fields of the same names of a `Laplace` that has it as its one member."""

    def __init__(self, model: LatentModel, laplace: Laplace) -> None:
        self.model, self.laplace, self.value = model, laplace, float(laplace.value)
        if not np.isfinite(self.value):
            raise NoMode
        self.theta, self.gradient = laplace.theta[0], laplace.gradient[0]
        self.mode, self.shift = laplace.mode[0], laplace.shift[0]
        self.covariance, self.sensitivity = laplace.covariance[0], laplace.sensitivity[0]
        self.factor = laplace.factor.member(0)


def evaluate(model: LatentModel, theta: Tensor, start: Tensor | None = None) -> LatentState:
    """Approximate at `theta`, searching for the mode from `start` or from zero."""
    start = theta.new_zeros(model.size) if start is None else start
    only = np.zeros(1, dtype=np.int64)
    return LatentState(
        model, approximate_at_mode(LatentProblem(model), theta[None], only, start[None])
    )
