"""Warm-up: the step size, the metric and the length of trajectories, shared by all chains."""

import math
from dataclasses import dataclass, replace

import numpy as np

from torchassess.inference.hmc._kernel import Chains, Transition
from torchassess.inference.hmc._metric import Metric, WindowSums, refine

# Shares of warm-up. The chains settle until the first, and the metric is refined at each other.
_WINDOWS = (0.1, 0.2, 0.4, 0.75)
_MOST_STEPS = 256
_MOST_STEPS_WHILE_SETTLING = 32
_WIDEST = 4.0


@dataclass(frozen=True, eq=False)
class Tuning:
    """The sampler's settings, and what warm-up has gathered toward the next ones.

    Attributes
    ----------
    width
        The standard deviation of the widest coordinate under the metric.
    mean_log_step
        The running mean of `log_step` over the last stretch, which is what sampling uses.
    """

    metric: Metric
    moments: WindowSums
    log_step: float
    mean_log_step: float = 0.0
    width: float = 1.0

    @classmethod
    def initial(cls, chains: Chains, dense: int) -> "Tuning":
        position = chains.position
        log_step = math.log(0.5 * position.shape[1] ** -0.25)
        return cls(Metric.unit(position, dense), WindowSums.empty(position, dense), log_step)


def trajectory(
    tuning: Tuning, iteration: int, warmup: int, random: np.random.Generator
) -> tuple[float, int]:
    """The size and number of steps: about a quarter orbit, varied so that nothing resonates."""
    duration = math.pi / 2 * tuning.width * random.uniform(0.6, 1.5)
    most = _MOST_STEPS_WHILE_SETTLING if iteration < _WINDOWS[1] * warmup else _MOST_STEPS
    largest = math.exp(tuning.log_step)
    steps = math.ceil(duration / largest)
    return (duration / steps, steps) if steps <= most else (largest, most)


def adapt(
    tuning: Tuning, chains: Chains, outcome: Transition, iteration: int, warmup: int, target: float
) -> Tuning:
    """The tuning after warm-up iteration number `iteration`, counted from zero.

    The step size follows the harmonic mean of the chains' acceptance, so one chain that is stuck
    shortens the steps of all until it is free.
    """
    ends = [round(share * warmup) for share in _WINDOWS]
    age = iteration - max(end for end in [0, *ends] if end <= iteration)
    acceptance = float(1 / outcome.accuracy.reciprocal().mean())
    log_step = min(tuning.log_step + (acceptance - target) / math.sqrt(age + 3), 0.5)
    tuning = replace(tuning, log_step=log_step)
    if iteration >= ends[-1]:
        # Later steps weigh more: the first after a change of metric are still on their way.
        mean = tuning.mean_log_step + (log_step - tuning.mean_log_step) * 2 / (age + 2)
        final = iteration + 1 == warmup
        return replace(tuning, mean_log_step=mean, log_step=mean if final else log_step)
    if iteration < ends[0]:
        return tuning
    moments = tuning.moments.including(chains.position, chains.gradient)
    if iteration + 1 not in ends:
        return replace(tuning, moments=moments)
    metric, width = refine(tuning.metric, moments)
    moments = WindowSums.empty(chains.position, len(metric.block))
    # The widths from the short windows are mostly noise, which would only lengthen warm-up.
    width = min(width, _WIDEST) if iteration + 1 == ends[-1] else 1.0
    return replace(tuning, metric=metric, moments=moments, width=width)
