"""Latent models at their estimates: the curvature of the objective there."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchassess.inference.laplace._approximation import Approximation, neighbours
from torchassess.inference.laplace.latent._second_order import (
    Probes,
    coefficient_hessian,
    draw_probes,
)
from torchassess.inference.laplace.latent._state import Drift, LatentState, problem_of

_STEP = 1e-4


class LatentEstimate:
    """Models with independent random effects, evaluated at one vector of fixed effects.

    Parameters
    ----------
    free : (len(theta),) bool
        The parameters that were estimated, and did not end on a bound.
    covariance
        The covariance of `theta`, if it is known already.
    """

    def __init__(
        self,
        states: Sequence[LatentState],
        theta: Tensor,
        free: NDArray[np.bool_],
        covariance: Tensor | None = None,
    ) -> None:
        self.states, self.theta, self.free = list(states), theta, free
        self.value = sum(state.value for state in states)
        self.gradient = torch.stack([state.gradient for state in states]).sum(dim=0)
        if covariance is not None:
            self.covariance = covariance

    @cached_property
    def probes(self) -> list[Probes]:
        return draw_probes([s.factor for s in self.states], [s.model.size for s in self.states])

    @cached_property
    def drifts(self) -> list[dict[int, Drift]]:
        """For each model, the effect of each free parameter other than a coefficient."""
        found = []
        for state in self.states:
            places = [place for place in state.model.variances if self.free[place]]
            if (own := state.drifts) is None:
                with state.making_room() as centre:
                    own = state.own_drifts(drifts_of(centre, places), 0)
            found.append({place: own[place] for place in places})
        return found

    @cached_property
    def hessian(self) -> Tensor:
        """The objective's Hessian; only the rows and columns of free parameters are meaningful."""
        total = self.theta.new_zeros(len(self.theta), len(self.theta))
        for number, (state, drifts) in enumerate(zip(self.states, self.drifts, strict=True)):
            known = state.hessian
            total += (
                hessian_of(state.laplace, drifts, self.probes[number])[0]
                if known is None
                else known
            )
        return total

    @cached_property
    def covariance(self) -> Tensor:
        """The covariance of `theta`: zero for held parameters, NaN if the Hessian is indefinite."""
        free = np.flatnonzero(self.free)
        block = np.ix_(free, free)
        factor, failed = torch.linalg.cholesky_ex(self.hessian[block])
        covariance = torch.zeros_like(self.hessian)
        covariance[block] = torch.nan if failed else torch.cholesky_inverse(factor)
        return covariance


def drifts_of(centre: Approximation, places: Sequence[int]) -> dict[int, Drift]:
    """Return the drifts of all members, along a first axis, in each of these parameters."""
    units, drifts = torch.ones_like(centre.theta).diag_embed().transpose(0, 1), {}
    moved = neighbours(centre, _STEP * units[list(places)])
    for place in places:
        near = next(moved)
        drifts[place] = Drift._make(
            (getattr(near, name) - getattr(centre, name)) / _STEP for name in Drift._fields
        )
        del near  # Its factor must go before the next is made.
    return drifts


def hessian_of(centre: Approximation, drifts: Mapping[int, Drift], probes: Probes) -> Tensor:
    """Return Hessians (members, k, k), in the coefficients and the parameters that have drifts."""
    own = problem_of(centre).model.coefficients
    half = centre.theta.new_zeros(*centre.theta.shape, centre.theta.shape[1])
    for place, drift in drifts.items():
        half[:, place] = drift.gradient
    half[:, :, list(drifts)] /= 2
    hessian = half + half.mT
    if own:
        hessian[:, [[place] for place in own], own] = coefficient_hessian(centre, probes)
    return hessian
