"""Fits of separate data, with separate random effects, in which some fixed effects are one.

The objective is the sum of the members' own, so its Hessian is theirs, added where they are tied.
Given the tied parameters the members are independent. Each member's covariance is therefore
its covariance given them plus KK′, and that between two members is K₁K₂′, where K holds the
covariances with the tied parameters after those are whitened.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchassess.inference._checks import GRADIENT_TOLERANCE
from torchassess.inference.factors._pattern import Indices
from torchassess.inference.laplace._objective import Objective
from torchassess.inference.laplace.latent._estimate import LatentEstimate
from torchassess.inference.laplace.latent._fitting import COLLAPSED_LOG_SD, fit_models
from torchassess.inference.laplace.latent._state import ONLY, LatentState, NoMode
from torchassess.inference.optimize._search import OnStep, minimise
from torchassess.inference.optimize._steps import Array
from torchassess.inference.parameters._fixed_effect import FixedEffect
from torchassess.inference.problems.latent._model import LatentModel
from torchassess.inference.problems.latent._problem import LatentProblem

_Key = tuple[bool, Hashable]  # Whether a parameter is tied, and which it is.


@dataclass(frozen=True)
class Member:
    """One fit among several. Parameters to which `ties` gives the same key, by place, are one."""

    models: Sequence[LatentModel]
    parameters: Sequence[FixedEffect]
    ties: Mapping[int, Hashable]


@torch.enable_grad()
def fit_tied(members: Sequence[Member], progress: OnStep) -> list[tuple[LatentEstimate, Tensor]]:
    """Return each member's estimate, and its K of shape (len(theta), tied parameters).

    An estimate's gradient is that of the whole objective, and its Hessian has the other members'
    parameters profiled out. A member whose effect collapses leaves that effect's ties.
    """
    first = _Joint(members, [{} for _ in members])
    first.search(progress)
    # With the ties held, each member drops the effects that its data do not support.
    settled, modes = [], []
    for member, theta, own in zip(members, first.thetas(), first.modes(), strict=True):
        held = [
            _at(parameter, value, held=place in member.ties)
            for place, (parameter, value) in enumerate(zip(member.parameters, theta, strict=True))
        ]
        estimate = fit_models(member.models, held, modes=own)
        settled.append(_released(member, estimate))
        modes.append({state.model: state.mode for state in estimate.states})
    del first, estimate
    joint = _Joint(settled, modes)
    joint.search(progress)
    return joint.estimates()


def _at(parameter: FixedEffect, value: float, *, held: bool) -> FixedEffect:
    moved = replace(parameter, start=value)
    return replace(moved, lower=value, upper=value) if held else moved


def _released(member: Member, estimate: LatentEstimate) -> Member:
    """The member at this estimate, with what it held still held, but for the ties in use."""
    theta = estimate.theta.tolist()
    effects = [effect for model in member.models for effect in model.effects]
    needed = {p for e in effects if theta[e.log_sd] > COLLAPSED_LOG_SD for p in e.parameters}
    idle = {place for effect in effects for place in effect.parameters} - needed
    ties = {place: key for place, key in member.ties.items() if place not in idle}
    parameters = [
        _at(parameter, theta[place], held=not (estimate.free[place] or place in ties))
        for place, parameter in enumerate(member.parameters)
    ]
    return Member(member.models, parameters, ties)


class _Joint:
    """The members' objectives, summed, as a function of one vector in which ties stand once."""

    def __init__(self, members: Sequence[Member], modes: Sequence[Mapping[LatentModel, Tensor]]):
        self._members, numbers = members, dict[_Key, int]()
        self._places = [
            np.array([numbers.setdefault(key, len(numbers)) for key in _keys(number, member)])
            for number, member in enumerate(members)
        ]
        self._tied = np.array([n for (is_tied, _), n in numbers.items() if is_tied], np.int64)
        uses = np.bincount(np.concatenate(self._places))
        self._x, self._lower, self._upper = (
            self._summed([[getattr(p, name) for p in each.parameters] for each in members]) / uses
            for name in ("start", "lower", "upper")
        )
        self._objectives = []
        for member, places, own in zip(members, self._places, modes, strict=True):
            like = torch.zeros(0, dtype=torch.float64, device=member.models[0].device)
            starts = [own.get(model, like.new_zeros(model.size))[None] for model in member.models]
            problems = [LatentProblem(model) for model in member.models]
            self._objectives.append(Objective(problems, self._x[None, places], starts))

    def __call__(self, x: Array, members: Indices) -> tuple[Array, Array]:
        pairs = zip(self._objectives, self._places, strict=True)
        values, slopes = zip(*(each(x[:, own], members) for each, own in pairs), strict=True)
        return np.sum(values, axis=0), self._summed([slope[0] for slope in slopes])[None]

    def accept(self, members: Indices) -> None:
        for objective in self._objectives:
            objective.accept(members)

    def hessian(self, x: Array, members: Indices) -> Array:
        pairs = zip(self._objectives, self._places, strict=True)
        return self._added([each.hessian(x[:, own], members)[0] for each, own in pairs])[None]

    def search(self, progress: OnStep) -> None:
        found = minimise(
            self,
            self._x[None],
            self._lower[None],
            self._upper[None],
            tolerance=GRADIENT_TOLERANCE / 3,
            progress=progress,
        )
        if not np.isfinite(found.value[0]):
            raise NoMode
        self._x = found.x[0]

    def thetas(self) -> list[list[float]]:
        return [self._x[places].tolist() for places in self._places]

    def modes(self) -> list[dict[LatentModel, Tensor]]:
        return [
            {model: mode[0] for model, mode in zip(member.models, each.modes(), strict=True)}
            for member, each in zip(self._members, self._objectives, strict=True)
        ]

    def estimates(self) -> list[tuple[LatentEstimate, Tensor]]:
        free, estimates = (self._lower < self._x) & (self._x < self._upper), []
        for member, each, places in zip(self._members, self._objectives, self._places, strict=True):
            states = list(map(LatentState, member.models, each.settled(ONLY)))
            theta = torch.tensor(self._x[places], device=member.models[0].device)
            estimates.append(LatentEstimate(states, theta, free[places]))
        gradient = self._summed([each.gradient.numpy(force=True) for each in estimates])
        hessian = self._added([each.hessian.numpy(force=True) for each in estimates])
        covariance, tied = np.zeros_like(hessian), self._tied[free[self._tied]]
        try:
            root = np.linalg.inv(np.linalg.cholesky(hessian[np.ix_(free, free)]))
            covariance[np.ix_(free, free)] = root.T @ root
            among = np.linalg.cholesky(covariance[np.ix_(tied, tied)])
            loadings = np.linalg.solve(among, covariance[tied]).T
        except np.linalg.LinAlgError:
            covariance[np.ix_(free, free)] = np.nan
            loadings = np.full((len(free), len(tied)), np.nan)
        for estimate, places in zip(estimates, self._places, strict=True):
            others = np.setdiff1d(np.flatnonzero(free), places)
            new = estimate.theta.new_tensor
            estimate.gradient = new(gradient[places])
            estimate.hessian = new(_profiled(hessian, places, others))
            estimate.covariance = new(covariance[np.ix_(places, places)])
        pairs = zip(estimates, self._places, strict=True)
        return [(each, each.theta.new_tensor(loadings[places])) for each, places in pairs]

    def _summed(self, values: Sequence[Sequence[float] | Array]) -> Array:
        """For each parameter, the sum of the members' values."""
        return np.bincount(np.concatenate(self._places), np.concatenate(values)).astype(float)

    def _added(self, blocks: Sequence[Array]) -> Array:
        total = np.zeros((len(self._x), len(self._x)))
        for block, places in zip(blocks, self._places, strict=True):
            total[np.ix_(places, places)] += block
        return total


def _keys(number: int, member: Member) -> list[_Key]:
    places = range(len(member.parameters))
    return [(True, member.ties[p]) if p in member.ties else (False, (number, p)) for p in places]


def _profiled(hessian: Array, own: Indices, others: Indices) -> Array:
    """The Schur complement of the `others`' block; NaN if that is singular."""
    crossed = hessian[np.ix_(others, own)]
    try:
        lost = crossed.T @ np.linalg.solve(hessian[np.ix_(others, others)], crossed)
    except np.linalg.LinAlgError:
        lost = np.full((len(own), len(own)), np.nan)
    return hessian[np.ix_(own, own)] - lost
