"""Maximum marginal likelihood for latent models."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray

from torchassess.inference._optimize import Minimum, quasi_newton
from torchassess.inference.latent._estimate import Estimate
from torchassess.inference.latent._marginal import Array, Marginal, Modes
from torchassess.inference.parameters._fixed_effect import FixedEffect
from torchassess.inference.problems.latent._effect import Effect
from torchassess.inference.problems.latent._model import LatentModel

SMALLEST_LOG_SD = math.log(0.005)
"""The lower bound of a log standard deviation during the search."""
COLLAPSED_LOG_SD = -12.0
"""Where a collapsed one is held: its effects then move the objective by less than rounding."""

_SUSPECT_LOG_SD = math.log(0.05)
_FLAT_CURVATURE = 5e-3
_NEGLIGIBLE_LOSS = 5e-4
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
    parameters: Sequence[FixedEffect],
    progress: Callable[[Progress], None] = lambda _: None,
    modes: Modes | None = None,
) -> Estimate:
    """Estimate the parameters. Models that share none are fitted apart, which is quicker."""
    search = _Search(models, parameters, progress)
    estimate = search.run(modes or {})
    while (simpler := _simplified(search, estimate)) is not None:
        estimate = simpler
    return estimate


def _simplified(search: "_Search", estimate: Estimate) -> Estimate | None:
    """Where the objective is flat in an effect's parameters, refit without that freedom.

    A range far below the mesh's spacing trades off exactly against the standard deviation, and a
    yearly field with ρ = 1 against the spatial field. The effect goes if the fit is as good
    without it. Failing that, and if there would be no errors otherwise, one parameter is held.
    """
    flat = _flat_parameters(estimate)
    modes = {state.model: state.mode for state in estimate.states}
    for effect in search.alive():
        if not set(flat).isdisjoint(effect.parameters):
            saved = search.theta.copy(), search.lower.copy(), search.upper.copy()
            search.remove(effect)
            if (without := search.run({})).value <= estimate.value + _NEGLIGIBLE_LOSS:
                return without
            search.theta, search.lower, search.upper = saved
    shapes = [place for place in flat if all(place != e.log_sd for e in search.alive())]
    if shapes and estimate.covariance.isnan().any():
        search.hold(shapes[:1])
        return search.run(modes)
    return None


def _flat_parameters(estimate: Estimate) -> list[int]:
    """List the effects' parameters that the data leave undetermined, the worst first."""
    free = np.flatnonzero(estimate.free)
    hessian = estimate.hessian.numpy(force=True)[np.ix_(free, free)]
    if not np.isfinite(hessian).all():
        return []
    curvatures, directions = np.linalg.eigh(hessian)
    share = np.square(directions[:, curvatures < _FLAT_CURVATURE]).sum(axis=1)
    own = {place for state in estimate.states for place in state.model.hyperparameters}
    return [int(free[i]) for i in np.argsort(-share) if share[i] > 0.1 and free[i] in own]


def fitted_together(models: Sequence[LatentModel]) -> list[list[LatentModel]]:
    """Return each model alone, or all together if they share a parameter."""
    places = [place for model in models for place in model.parameters]
    return [[model] for model in models] if len(set(places)) == len(places) else [list(models)]


class _Search:
    """The parameters and their bounds, as one group of models after another is fitted."""

    def __init__(
        self,
        models: Sequence[LatentModel],
        parameters: Sequence[FixedEffect],
        progress: Callable[[Progress], None],
    ) -> None:
        self.theta, self.lower, self.upper = (
            np.array([getattr(each, name) for each in parameters], dtype=float)
            for name in ("start", "lower", "upper")
        )
        self._models, self._progress, self._evaluations = models, progress, 0

    def run(self, modes: Modes) -> Estimate:
        groups = fitted_together(self._models)
        states = [state for group in groups for state in self._fit(group, modes).settled()]
        theta = torch.tensor(self.theta, device=self._models[0].device)
        for state in states:
            # Each was last evaluated before the other models' parameters, which it ignores, moved.
            state.theta = theta
        free = (self.lower < self.theta) & (self.theta < self.upper)
        return Estimate(states, theta, free, on_evaluation=lambda: self.report("standard errors"))

    def alive(self) -> list[Effect]:
        effects = [effect for model in self._models for effect in model.effects]
        return [effect for effect in effects if self.theta[effect.log_sd] > COLLAPSED_LOG_SD]

    def hold(self, places: list[int]) -> None:
        self.lower[places] = self.upper[places] = self.theta[places]

    def remove(self, effect: Effect) -> None:
        """Collapse an effect, and hold the parameters that no other effect uses."""
        self.theta[effect.log_sd] = COLLAPSED_LOG_SD
        needed = {place for other in self.alive() for place in other.parameters}
        self.hold(sorted(set(effect.parameters) - needed))

    def _fit(self, models: list[LatentModel], modes: Modes) -> Marginal:
        marginal = Marginal(models, torch.tensor(self.theta, device=models[0].device), modes)
        own = np.isin(np.arange(len(self.theta)), [p for m in models for p in m.parameters])
        while True:
            minimum = self._minimise(marginal, own & (self.lower < self.upper))
            effects = [effect for effect in self.alive() if own[effect.log_sd]]
            if not any(self._remove_if_idle(marginal, each, minimum.value) for each in effects):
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

    def _remove_if_idle(self, marginal: Marginal, effect: Effect, value: float) -> bool:
        """Remove a small effect if the objective is as low without it; say whether it went."""
        trial = self.theta.copy()
        trial[effect.log_sd] = COLLAPSED_LOG_SD
        is_idle = self.theta[effect.log_sd] < _SUSPECT_LOG_SD and marginal(trial)[0] <= value + 1e-6
        if is_idle:
            self.remove(effect)
        return bool(is_idle)
