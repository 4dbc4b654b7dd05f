"""Maximum marginal likelihood for latent models."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from torchassess.inference.laplace._objective import Objective
from torchassess.inference.laplace.latent._descent import TOLERANCE, descend
from torchassess.inference.laplace.latent._estimate import LatentEstimate, drifts_of, hessian_of
from torchassess.inference.laplace.latent._second_order import draw_probes
from torchassess.inference.laplace.latent._state import ONLY, LatentState, Modes, NoMode, problem_of
from torchassess.inference.optimize._search import OnStep
from torchassess.inference.optimize._steps import Array, blocked
from torchassess.inference.parameters._fixed_effect import FixedEffect
from torchassess.inference.problems.latent._effect import Effect
from torchassess.inference.problems.latent._model import LatentModel
from torchassess.inference.problems.latent._problem import LatentProblem

SMALLEST_LOG_SD = math.log(0.005)
"""The lower bound of a log standard deviation during the search."""
COLLAPSED_LOG_SD = -12.0
"""Where a collapsed one is held: its effects then move the objective by less than rounding."""

_SUSPECT_LOG_SD = math.log(0.05)
_FLAT_CURVATURE = 5e-3
_NEGLIGIBLE_LOSS = 5e-4
# A member of a batch that needs more, as when a variance collapses, is left to its single search.
_MOST_STEPS, _BATCH_STEPS = 200, 30

_Part = TypeVar("_Part", LatentModel, LatentProblem)


@torch.enable_grad()
def fit_models(
    models: Sequence[LatentModel],
    parameters: Sequence[FixedEffect],
    progress: OnStep = None,
    modes: Modes | None = None,
    found: Sequence[LatentState] = (),
) -> LatentEstimate:
    """Estimate the parameters. Models that share none are fitted apart, which is quicker.

    States that a batch has `found` at the starting values are kept, if they are the estimates.
    """
    search = _Search(models, parameters, progress)
    estimate = search.run(modes or {state.model: state.mode for state in found}, found)
    while (simpler := _simplified(search, estimate)) is not None:
        estimate = simpler
    return estimate


def search_batch(
    problems: Sequence[LatentProblem],
    models: Sequence[Sequence[LatentModel]],
    theta: Tensor,
    box: tuple[Array, Array],
) -> tuple[Tensor, list[list[LatentState]]]:
    """Minimise each member's summed objective over the problems' parameters, from (members, k).

    Returns the best points, and the states there of each member's `models`, one for each problem,
    with their errors. A member that could not be evaluated has no states.
    """
    points, objectives = theta.numpy(force=True), []
    for group in _fitted_together(problems):
        objective = Objective(group, points, [theta.new_zeros(len(theta), p.size) for p in group])
        descend(objective, group, *box, _BATCH_STEPS, None)
        points = objective.theta
        objectives.append(objective)
    alive = np.flatnonzero(np.isfinite(sum(each.value for each in objectives)))
    states: list[list[LatentState]] = [[] for _ in models]
    if not len(alive):
        return theta.new_tensor(points), states
    centres = [centre for each in objectives for centre in each.settled(alive)]
    # Draws depend on the order of elimination, so they are made in that of a single fit.
    centres = [replace(c, factor=problem_of(c).model.plan.factorise(c.hessian)) for c in centres]
    probes = draw_probes([each.factor for each in centres], [each.size for each in problems])
    for number, (centre, own) in enumerate(zip(centres, probes, strict=True)):
        drifts = drifts_of(centre, problems[number].model.variances)
        hessians = hessian_of(centre, drifts, own)
        for row in np.flatnonzero(centre.value.isfinite().numpy(force=True)).tolist():
            state = LatentState(models[alive[row]][number], centre.select(slice(row, row + 1)))
            state.drifts, state.hessian = state.own_drifts(drifts, row), hessians[row]
            states[alive[row]].append(state)
    return theta.new_tensor(points), states


def _simplified(search: "_Search", estimate: LatentEstimate) -> LatentEstimate | None:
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


def _flat_parameters(estimate: LatentEstimate) -> list[int]:
    """List the effects' parameters that the data leave undetermined, the worst first."""
    free = np.flatnonzero(estimate.free)
    hessian = estimate.hessian.numpy(force=True)[np.ix_(free, free)]
    if not np.isfinite(hessian).all():
        return []
    curvatures, directions = np.linalg.eigh(hessian)
    share = np.square(directions[:, curvatures < _FLAT_CURVATURE]).sum(axis=1)
    own = {place for state in estimate.states for place in state.model.hyperparameters}
    return [int(free[i]) for i in np.argsort(-share) if share[i] > 0.1 and free[i] in own]


def _fitted_together(models: Sequence[_Part]) -> list[list[_Part]]:
    """Return each model alone, or all together if they share a parameter."""
    places = [place for model in models for place in model.parameters]
    return [[model] for model in models] if len(set(places)) == len(places) else [list(models)]


class _Search:
    """The parameters and their bounds, as one group of models after another is fitted."""

    def __init__(
        self, models: Sequence[LatentModel], parameters: Sequence[FixedEffect], progress: OnStep
    ) -> None:
        self.theta, self.lower, self.upper = (
            np.array([getattr(each, name) for each in parameters], dtype=float)
            for name in ("start", "lower", "upper")
        )
        self._models, self._progress = models, progress

    def run(self, modes: Modes, found: Sequence[LatentState] = ()) -> LatentEstimate:
        states = []
        for group in _fitted_together(self._models):
            own = [state for state in found if state.model in group]
            states += (
                own if len(own) == len(group) and self._ended(own) else self._fit(group, modes)
            )
        theta = torch.tensor(self.theta, device=self._models[0].device)
        for state in states:
            # Each was last evaluated before the other models' parameters, which it ignores, moved.
            state.theta = theta
        free = (self.lower < self.theta) & (self.theta < self.upper)
        return LatentEstimate(states, theta, free)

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

    def _ended(self, states: Sequence[LatentState]) -> bool:
        """Whether these states are at a minimum, at which no variance is close to collapse."""
        gradient = torch.stack([state.gradient for state in states]).sum(dim=0).numpy(force=True)
        steep = ~blocked(self.theta, gradient, self.lower, self.upper) & (
            abs(gradient) >= TOLERANCE
        )
        log_sds = [effect.log_sd for state in states for effect in state.model.effects]
        return not steep.any() and bool((self.theta[log_sds] >= _SUSPECT_LOG_SD).all())

    def _fit(self, models: list[LatentModel], modes: Modes) -> list[LatentState]:
        problems = [LatentProblem(model) for model in models]
        like = torch.tensor(self.theta, device=models[0].device)
        starts = [modes.get(model, like.new_zeros(model.size))[None] for model in models]
        objective = Objective(problems, self.theta[None], starts)
        while True:
            descend(objective, problems, self.lower, self.upper, _MOST_STEPS, self._progress)
            if not np.isfinite(objective.value[0]):
                raise NoMode
            self.theta[:] = objective.theta[0]
            effects = [e for e in self.alive() if any(e in model.effects for model in models)]
            if not any(self._remove_if_idle(objective, effect) for effect in effects):
                return list(map(LatentState, models, objective.settled(ONLY)))
            objective.accept(ONLY)
            objective.forget()

    def _remove_if_idle(self, objective: Objective, effect: Effect) -> bool:
        """Remove a small effect if the objective is as low without it; say whether it went."""
        if self.theta[effect.log_sd] >= _SUSPECT_LOG_SD:
            return False
        trial = self.theta.copy()
        trial[effect.log_sd] = COLLAPSED_LOG_SD
        without = objective(trial[None], ONLY)[0]
        is_idle = without[0] <= objective.value[0] + 1e-6
        if is_idle:
            self.remove(effect)
        return bool(is_idle)
