"""Maximum marginal likelihood for latent models."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray

from torchassess.inference._optimize import Minimum, quasi_newton
from torchassess.inference.latent._effect import Effect
from torchassess.inference.latent._estimate import Estimate
from torchassess.inference.latent._marginal import Array, Marginal
from torchassess.inference.latent._model import LatentModel
from torchassess.inference.latent._parameters import Parameter

SMALLEST_LOG_SD = math.log(0.005)
"""The lower bound of a log standard deviation during the search."""
COLLAPSED_LOG_SD = -12.0
"""Where a collapsed one is held: its effects then move the objective by less than rounding."""

_SUSPECT_LOG_SD = math.log(0.05)
_TOLERANCE = 3e-4
_MAX_STEP = 1.0
_SCORING_ROUNDS = 12
_SCORING_GAIN = 0.5


@dataclass(frozen=True)
class Progress:
    """How far a fit has come. `stage` is ``"fitting"`` or ``"standard errors"``."""

    stage: str
    evaluations: int
    value: float = math.nan
    max_gradient: float = math.nan


@torch.enable_grad()
def fit_models(
    models: Sequence[LatentModel],
    parameters: Sequence[Parameter],
    progress: Callable[[Progress], None] = lambda _: None,
) -> Estimate:
    """Estimate the parameters. Models that share none are fitted apart, which is quicker."""
    search = _Search(parameters, progress)
    places = [place for model in models for place in model.parameters]
    groups = [[model] for model in models] if len(set(places)) == len(places) else [list(models)]
    states = [state for group in groups for state in search.fit(group).settled()]
    theta = torch.as_tensor(search.theta, device=models[0].device)
    for state in states:
        # Each was last evaluated before the other models' parameters, which it ignores, moved.
        state.theta = theta
    free = (search.lower < search.theta) & (search.theta < search.upper)
    return Estimate(states, theta, free, on_evaluation=lambda: search.report("standard errors"))


class _Search:
    """The parameters and their bounds, as one group of models after another is fitted."""

    def __init__(self, parameters: Sequence[Parameter], progress: Callable[[Progress], None]):
        self.theta, self.lower, self.upper = (
            np.array([getattr(each, name) for each in parameters], dtype=float)
            for name in ("start", "lower", "upper")
        )
        self._progress, self._evaluations = progress, 0

    def fit(self, models: list[LatentModel]) -> Marginal:
        marginal = Marginal(models, torch.as_tensor(self.theta, device=models[0].device).clone())
        effects = [effect for model in models for effect in model.effects]
        own = np.isin(np.arange(len(self.theta)), [p for m in models for p in m.parameters])
        while True:
            minimum = self._minimise(marginal, own & (self.lower < self.upper))
            if not self._collapse_one(marginal, effects, minimum.value):
                marginal(self.theta)
                return marginal

    def report(self, stage: str, *figures: float) -> None:
        self._evaluations += 1
        self._progress(Progress(stage, self._evaluations, *figures))

    def _minimise(self, marginal: Marginal, moving: NDArray[np.bool_]) -> Minimum:
        """Take Newton steps on the information while they gain much, then let BFGS refine it."""

        def objective(values: Array) -> tuple[float, Array]:
            theta = self.theta.copy()
            theta[moving] = values
            before = marginal.states
            value, gradient = marginal(theta)
            if marginal.states is not before:
                self.report("fitting", value, float(np.abs(gradient[moving]).max()))
            return value, gradient[moving]

        def advance(evaluations: int) -> Minimum:
            minimum = quasi_newton(
                objective,
                self.theta[moving],
                hessian=lambda _: marginal.information()[np.ix_(moving, moving)],
                lower=self.lower[moving],
                upper=self.upper[moving],
                tolerance=_TOLERANCE,
                max_step=_MAX_STEP,
                max_evaluations=evaluations,
            )
            self.theta[moving] = minimum.x
            return minimum

        value = objective(self.theta[moving])[0]
        for _ in range(_SCORING_ROUNDS):
            previous, value = value, advance(2).value
            if previous - value < _SCORING_GAIN:
                break
        minimum = advance(60)
        return minimum if minimum.converged else advance(140)

    def _collapse_one(self, marginal: Marginal, effects: list[Effect], value: float) -> bool:
        """Remove an effect if the model fits as well without it; say whether one went."""
        alive = [effect for effect in effects if self.theta[effect.log_sd] > COLLAPSED_LOG_SD]
        for effect in alive:
            if self.theta[effect.log_sd] > _SUSPECT_LOG_SD:
                continue
            trial = self.theta.copy()
            trial[effect.log_sd] = COLLAPSED_LOG_SD
            if marginal(trial)[0] <= value + 1e-6:
                needed = {
                    place for other in alive if other is not effect for place in other.parameters
                }
                held = sorted(set(effect.parameters) - needed)
                self.theta = trial
                self.lower[held] = self.upper[held] = trial[held]
                return True
        return False
