"""Successes out of some trials, such as fish on hooks."""

import numpy as np
import torch
from torch import Tensor

from torchassess.families._distributions import Array, softplus
from torchassess.families._families import Family, Term, normal_mean
from torchassess.families._observations import Observations
from torchassess.inference import FixedEffect


class Binomial(Family):
    """One part, the logit of one trial's chance. That chance is the density."""

    parts = ("probability",)
    counts = True
    reads = "trials"

    def parameters(self, catch: Array) -> list[FixedEffect]:
        return []

    def terms(self, seen: Observations) -> list[Term]:
        return [Term((0,), seen.every, _kernel)]

    def rough_predictors(self, encounter_rate: Array, log_mean: Array) -> list[Array]:
        return [log_mean]

    def mean(self, predictors: Tensor) -> Tensor:
        return predictors[..., 0, :].sigmoid()

    def expected_mean(self, centre: Tensor, spread: Tensor, power: int = 1) -> Tensor:
        return normal_mean(lambda x: x.sigmoid_().pow_(power), centre[0], spread[0])

    def response(self, seen: Observations, predictors: Tensor) -> Tensor:
        return _trials(seen) * self.mean(predictors)

    def expected_response(self, seen: Observations, centre: Tensor, spread: Tensor) -> Tensor:
        return _trials(seen) * self.expected_mean(centre, spread)

    def cdf(
        self, seen: Observations, predictors: Tensor, dispersion: list[float]
    ) -> tuple[Array, Array]:
        from scipy.special import bdtr

        catch, trials = (x.long().numpy(force=True) for x in (seen.catch, _trials(seen)))
        chance = self.mean(predictors).numpy(force=True)
        below = bdtr(np.maximum(catch - 1, 0), trials, chance)
        return np.where(catch > 0, below, 0.0), bdtr(catch, trials, chance)

    def sample(
        self,
        rng: np.random.Generator,
        seen: Observations,
        predictors: Tensor,
        dispersion: list[float],
    ) -> Array:
        trials, chance = _trials(seen).long(), self.mean(predictors)
        return rng.binomial(trials.numpy(force=True), chance.numpy(force=True)).astype(float)


def _trials(seen: Observations) -> Tensor:
    return torch.ones_like(seen.catch) if seen.trials is None else seen.trials


def _kernel(seen: Observations, predictors: Tensor, dispersion: list[Tensor]) -> Tensor:
    logit, successes, failures = predictors[..., 0, :], seen.catch, _trials(seen) - seen.catch
    orders = (successes + failures + 1).lgamma() - (successes + 1).lgamma()
    orders = orders - (failures + 1).lgamma()
    return successes * softplus(-logit) + failures * softplus(logit) - orders
