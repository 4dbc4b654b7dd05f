"""The Laplace objective as a function of the fixed effects, each evaluation warming the next."""

from collections.abc import Mapping, Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchassess.inference.factors._cholesky import NotPositiveDefinite
from torchassess.inference.latent._laplace import Laplace
from torchassess.inference.latent._mode import InnerProblem, NoMode
from torchassess.inference.problems.latent._model import LatentModel

Array = NDArray[np.float64]
Modes = Mapping[LatentModel, Tensor]
"""Where to start the search for some models' modes."""

_TIGHT, _LOOSE = 1e-9, 1e-4


@torch.enable_grad()
def evaluate(
    model: LatentModel, theta: Tensor, start: Tensor | None = None, tolerance: float = _TIGHT
) -> Laplace:
    """Evaluate with no earlier factor, searching for the mode from `start` or from zero."""
    problem = InnerProblem(model, theta)
    start = theta.new_zeros(model.size) if start is None else start
    return Laplace(problem, problem.mode(start, None, tolerance))


@torch.enable_grad()
def evaluate_near(state: Laplace, theta: Tensor, tolerance: float = _TIGHT) -> Laplace:
    """Evaluate at `theta`, starting from what is known at `state`."""
    problem = InnerProblem(state.model, theta)
    predicted = state.mode + state.sensitivity @ (theta - state.theta)[state.model.parameters]
    start = min(predicted, state.mode, key=problem.value)
    return Laplace(problem, problem.mode(start, state.factor, tolerance))


class Marginal:
    """The summed objective of some models, for an optimiser that works on NumPy arrays."""

    def __init__(self, models: Sequence[LatentModel], theta: Tensor, modes: Modes) -> None:
        self.states = [evaluate(model, theta, modes.get(model), _LOOSE) for model in models]
        self._tolerance = _LOOSE

    def __call__(self, values: Array) -> tuple[float, Array]:
        """Return the value and the gradient; the value is infinite where it cannot be computed."""
        theta = self.states[0].theta.new_tensor(values)
        distance = float((theta - self.states[0].theta).abs().max())
        if distance > 0:
            # A long step is judged by a large gradient, which a rough mode gives well enough.
            tolerance = float(np.clip(1e-5 * distance, _TIGHT, _LOOSE))
            try:
                states = [evaluate_near(state, theta, tolerance) for state in self.states]
            except (NoMode, NotPositiveDefinite):
                return np.inf, np.full_like(values, np.nan)
            if not all(state.gradient.isfinite().all() for state in states):
                return np.inf, np.full_like(values, np.nan)
            self.states, self._tolerance = states, tolerance
        gradient = torch.stack([state.gradient for state in self.states]).sum(dim=0)
        return sum(state.value for state in self.states), gradient.numpy(force=True)

    def information(self) -> Array:
        """Approximate the Hessian at the last point evaluated."""
        size = len(self.states[0].theta)
        total = np.zeros((size, size))
        for state in self.states:
            places = state.model.parameters
            total[np.ix_(places, places)] += state.information().numpy(force=True)
        return total

    def settled(self) -> list[Laplace]:
        """Return the last states, with modes exact enough for finite differences."""
        if self._tolerance > 2 * _TIGHT:
            self.states = [evaluate_near(state, state.theta) for state in self.states]
            self._tolerance = _TIGHT
        return self.states
