"""Posterior means from a short run of many chains, with a control variate for long tails.

Draws alone give the mean of a lognormal slowly. Let a value be nearly exp(s x), with x a coordinate
that is nearly standard normal, and U′ the potential's slope along x. By Stein's identity
G′(x) − G(x) U′ has a mean of zero under any smooth posterior. `lognormal_control` takes
G = (Φ(x) − Φ(x − s)) / ϕ(x), with which the term cancels all the noise where "nearly" is "exactly".

The identity needs the whole slope. So the chains leave out any excess, which weights their draws.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchassess.inference.hmc._kernel import Chains, transition
from torchassess.inference.hmc._target import Target
from torchassess.inference.hmc._warmup import Tuning, adapt, trajectory

Potential = Callable[[Tensor], tuple[Tensor, Tensor]]
Measure = Callable[[Tensor], tuple[Tensor, Tensor, Tensor]]
"""From positions to a target's height and excess (chains,), and some values (chains, count)."""

_CHAINS, _WARMUP, _FEWEST_DRAWS, _MOST_DRAWS, _ACCEPTANCE = 64, 12, 8, 96, 0.65
# The relative error that is sought in a mean: this share of its log's SD, within these limits.
_OF_SD, _OF_MEAN, _TRUSTED_MULTIPLE = 0.03, (0.01, 0.03), 2.5


class Means(NamedTuple):
    """The means (count,), and whether they can be `trusted`."""

    values: Tensor
    trusted: bool


@dataclass
class Whitened(Target):
    """A potential, with no excess, in the coordinates z of the positions `centre` + z `axes`."""

    inner: Potential
    measure: Measure
    centre: Tensor
    axes: Tensor

    def potential(self, position: Tensor) -> tuple[Tensor, Tensor]:
        value, slope = self.inner(self.centre + position @ self.axes)
        return value, slope @ self.axes.T

    def record(self, position: Tensor) -> dict[str, Tensor]:
        _, excess, values = self.measure(self.centre + position @ self.axes)
        return {"weights": (-excess).exp()[:, None], "values": values}


def lognormal_control(x: Tensor, slope: Tensor, sd: Tensor) -> Tensor:
    """A term of mean zero that, for a normal posterior, is 1 − exp(s x − s² / 2)."""
    nearer = sd / 2 - (x - sd / 2).abs()  # The same mass, on the side where Φ keeps its digits.
    mass = torch.special.ndtr(nearer) - torch.special.ndtr(nearer - sd)
    g = mass * math.sqrt(2 * math.pi) * (x.square() / 2).exp()
    return 1 - (sd * x - sd.square() / 2).exp() - g * (slope - x)


def sampled_means(target: Whitened, starts: Tensor, chances: Tensor, log_slopes: Tensor) -> Means:
    """Start from some of `starts`, and draw until the means are precise.

    `log_slopes` (dimension, count) are those of the values' logs; zero where there is no log.
    """
    random, sd = np.random.default_rng(0), log_slopes.norm(dim=0)
    directions = (log_slopes / sd).nan_to_num()
    chosen = random.choice(len(starts), _CHAINS, p=chances.numpy(force=True))
    chains, kept = Chains.at(target, starts[chosen]), []
    tuning = Tuning.initial(chains, dense=0)
    for iteration in range(_WARMUP + _MOST_DRAWS):
        path = trajectory(tuning, iteration, _WARMUP, random)
        chains, outcome = transition(target, chains, tuning.metric, *path, random)
        if iteration < _WARMUP:
            tuning = adapt(tuning, chains, outcome, iteration, _WARMUP, _ACCEPTANCE)
            continue
        control = lognormal_control(chains.position @ directions, chains.gradient @ directions, sd)
        kept.append((*target.record(chains.position).values(), control))
        # Chains that need long were slow to leave their starts, so the first draws are dropped.
        weights, values, controls = map(torch.stack, zip(*kept[len(kept) // 6 :], strict=True))
        means, errors = _estimate(weights, values, controls)
        aims = (_OF_SD * values.log().std((0, 1))).nan_to_num().clamp(*_OF_MEAN)
        ratios = (errors / means / aims)[sd > 0]
        if len(kept) >= _FEWEST_DRAWS and (ratios <= 1).all():
            break
    return Means(means, bool((ratios.abs() <= _TRUSTED_MULTIPLE).all()))


def _estimate(weights: Tensor, values: Tensor, control: Tensor) -> tuple[Tensor, Tensor]:
    """The means of (draws, chains, count) values, and their errors from the chains' scatter."""
    weights = weights / weights.mean()
    plain = (weights * values).mean((0, 1))
    terms, centred = weights * (values - plain), control - control.mean((0, 1))
    slope = (terms * centred).sum((0, 1)) / centred.square().sum((0, 1))
    by_chain = (terms - slope.nan_to_num() * control).mean(0)
    return plain + by_chain.mean(0), by_chain.std(0) / len(by_chain) ** 0.5
