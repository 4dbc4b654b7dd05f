"""One chain of Hamiltonian Monte Carlo for each of many data sets, all in one batch.

Each chain is whitened by the Hessian at its own mode, tunes its own step size and has its own
random numbers. The chains are short: their error averages out over a study's replicates, and is
part of its Monte Carlo errors.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import torch
from torch import Tensor

from torchassess.assessment import Population
from torchassess.inference import (
    Chains,
    Log,
    Metric,
    Model,
    ReplayedTarget,
    Section,
    Stack,
    Target,
    joint_of,
    minimise_joint,
    transition,
)

# The first guess at the posterior SD of the logarithm of a standard deviation.
_LOG_SD_WIDTH = 0.25
_STEPS, _LONGEST_STEP, _TARGET_ACCEPTANCE, _LEAST_ACCEPTANCE = 5, 0.4, 0.8, 0.4


@dataclass(frozen=True)
class ChainPlan:
    """What to sample, and for how long.

    Attributes
    ----------
    record
        Gives the vector to keep of each draw.
    spreads
        The torch parameters that are standard deviations. Their priors are uniform in the log.
    """

    record: Callable[[Population], Tensor]
    warmup: int
    draws: int
    spreads: tuple[str, ...] = ()


class _Streams:
    """Stands for one generator, but gives each chain's row from that chain's own."""

    def __init__(self, streams: Sequence[np.random.Generator]) -> None:
        self._streams = streams

    def standard_normal(self, shape: Sequence[int]) -> np.ndarray:
        return np.array([each.standard_normal(shape[1]) for each in self._streams])

    def random(self, count: int) -> np.ndarray:
        return np.array([each.random() for each in self._streams])


class _Posteriors(Target):
    """The chains' posteriors, each in its own whitened coordinates."""

    def __init__(self, modules: Sequence[Population], plan: ChainPlan) -> None:
        stack = Stack([joint_of(_on_log_scales(module, plan.spreads)) for module in modules])
        self._stack = stack
        self._box = stack.start.new_tensor(np.array([stack.lower, stack.upper]))
        names = [element.parameter for element in stack.layout.elements]
        # The joint density has no peak in a standard deviation, so those stay at their starts.
        free = [at for at, name in enumerate(names) if name not in plan.spreads]
        self._centre, _ = minimise_joint(stack, stack.start, free, 0.1, 20)
        section, centre = Section(stack, self._centre, free), self._centre.numpy(force=True)
        hessian = np.nan_to_num(section.hessian(centre[:, free], stack.members))
        matrices = np.tile(np.eye(len(names)) / _LOG_SD_WIDTH**2, (len(modules), 1, 1))
        matrices[np.ix_(stack.members, np.array(free), np.array(free))] = hessian
        precision = self._centre.new_tensor(matrices)
        values, vectors = torch.linalg.eigh(precision)
        self._root = (vectors * values.abs().clamp(min=1e-2).rsqrt()[:, None]) @ vectors.mT
        self._plan, self.origin = plan, torch.zeros_like(self._centre)
        self.dimension = self.dense = len(names)
        self.device, self.labels = self.origin.device, {"kept": ()}

    def _points(self, position: Tensor) -> Tensor:
        return self._centre + (self._root @ position[..., None])[..., 0]

    def potential(self, position: Tensor) -> tuple[Tensor, Tensor]:
        stack, points = self._stack, self._points(position)
        value, slope = stack.slope(points, stack.members)
        inside = ((points >= self._box[0]) & (points <= self._box[1])).all(1)
        return value.where(inside, torch.inf), (slope[:, None] @ self._root)[:, 0]

    def record(self, position: Tensor) -> Mapping[str, Tensor]:
        stack, points = self._stack, self._points(position)
        return {"kept": stack.apply(self._plan.record, points, stack.members, 0)}


def _on_log_scales(module: Population, spreads: Sequence[str]) -> Model:
    declared = module.inference_parameters()
    logs = {name: replace(declared[name], transform=Log()) for name in spreads}
    return Model(module, parameters=declared | logs)


def sample_each(
    modules: Sequence[Population], plan: ChainPlan, streams: Sequence[np.random.Generator]
) -> list[np.ndarray | None]:
    """For modules that differ only in data and values, the (draws, recorded) of each.

    A parameter with no prior is uniform. A chain that seldom moves has failed, and is None.
    """
    posteriors, random = _Posteriors(modules, plan), _Streams(streams)
    target = ReplayedTarget(posteriors, posteriors.origin + 0.1)
    chains, metric = Chains.at(target, posteriors.origin), Metric.unit(posteriors.origin, 0)
    step = torch.full_like(chains.potential, _LONGEST_STEP / 2)
    draws, acceptances = [], []
    for iteration in range(plan.warmup + plan.draws):
        varied = step * step.new_tensor(0.7 + 0.4 * random.random(len(step)))
        chains, outcome = transition(
            target,
            chains,
            metric,
            cast(float, varied[:, None]),
            _STEPS,
            cast(np.random.Generator, random),
        )
        if iteration < plan.warmup:
            change = (outcome.acceptance - _TARGET_ACCEPTANCE) / np.sqrt(iteration + 3)
            step = (step * change.exp()).clamp(max=_LONGEST_STEP)
        else:
            draws.append(target.record(chains.position)["kept"])
            acceptances.append(outcome.acceptance)
    moving = torch.stack(acceptances).mean(0) >= _LEAST_ACCEPTANCE
    kept = torch.stack(draws, 1).numpy(force=True)
    return [each if ok else None for each, ok in zip(kept, moving.tolist(), strict=True)]
