"""A target whose random effects follow the parameters that set their spread, wherever those act.

`Rescaling` needs effects that are themselves normal about zero. States are not: an SD governs their
steps, or their distance from the data. Let a parameter move by δ from the centre, and so multiply
the variance of some terms by v = exp(±2δ). In the coordinates that whiten the effects, those terms'
share of the precision is C = ∓½ ∂H/∂δ. Along an eigenvector of C with eigenvalue c, for a normal
model, the effects' variance is multiplied by ρ² = 1 / (1 − c + c / v), and their mode moves by
±ρ² (1 − 1 / v) / 2 times its tangent, where a linear map has δ. Several parameters' maps are
applied in turn. Any such map leaves the posterior as it is, since its Jacobian is counted.
"""

from collections.abc import Collection
from typing import NamedTuple

import torch
from torch import Tensor

from torchassess.inference._derivatives import curvature_by_autograd, each_row
from torchassess.inference.hmc._module import FullTarget, Subscripts
from torchassess.inference.hmc._whitening import shrinkage
from torchassess.inference.problems.module._joint import Joint

_STEP = 1e-4
# A map costs two dense products a step. It pays where a parameter's variance is this many times
# what it would be if the effects were known.
_MOST_FUNNELS, _LEAST_DEPTH = 4, 5.0


class _Funnel(NamedTuple):
    """A parameter's place, the sign in v, C's eigenvectors and eigenvalues, and the tangent."""

    place: int
    sign: float
    basis: Tensor
    shares: Tensor
    tangent: Tensor


class FunnelTarget(FullTarget):
    """Every free parameter. The `scales` are fixed effects, by label, that may act as log SDs."""

    def __init__(
        self, joint: Joint, natural: Tensor, scales: Collection[str], *, subscripts: Subscripts
    ) -> None:
        super().__init__(joint, natural, subscripts=subscripts)
        self._outer = len(self._root)
        self._middle, log_slopes = self._module.natural(self._centre.point)
        self._slopes = log_slopes[: self._outer].exp()
        variances = (self._root * self._slopes).square().sum(0)
        hessian, found = self._whitened(joint, self._middle), []
        for place in (at for at in range(self._outer) if joint.layout.labels[at] in scales):
            moved = self._middle.clone()
            moved[place] += _STEP
            change = (self._whitened(joint, moved) - hessian) / _STEP
            found.append((float(variances[place] * change.square().sum() / 2), place, change))
            found = sorted(found, key=lambda each: -each[0])[:_MOST_FUNNELS]
        axes, self._funnels = self._axes[:, self._outer :], list[_Funnel]()
        for depth, place, change in found:
            if depth > _LEAST_DEPTH:
                sign = -1.0 if change.trace() > 0 else 1.0
                shares, basis = torch.linalg.eigh(-sign * change / 2)
                per_unit = self._tangents[place, self._outer :] / self._slopes[place]
                tangent = torch.linalg.solve(axes.T, per_unit) @ basis
                self._funnels.append(_Funnel(place, sign, basis, shares.clamp(0.0, 1.0), tangent))

    def natural(self, position: Tensor) -> tuple[Tensor, Tensor]:
        outer, inner = position[:, : self._outer], position[:, self._outer :]
        step = outer @ self._root
        point, linear = self._centre.point + step @ self._tangents, step * self._slopes
        moves, log_volume = self._module.natural(point)[0] - self._middle, 0.0 * outer[:, 0]
        for place, sign, basis, shares, tangent in self._funnels:
            ratio = (2 * sign * moves[:, place, None]).exp()
            factor = shrinkage(ratio, shares)
            bend = sign * factor * (1 - 1 / ratio) / 2 - linear[:, place, None]
            inner = (inner @ basis * factor.sqrt() + bend * tangent) @ basis.T
            log_volume = log_volume + factor.log().sum(1) / 2
        natural, log_jacobian = super().natural(torch.cat([outer, inner], dim=1))
        return natural, log_jacobian + log_volume

    @torch.no_grad()
    def _whitened(self, joint: Joint, natural: Tensor) -> Tensor:
        """The Hessian in the whitened effects."""
        times = curvature_by_autograd(joint.at_natural, natural).times
        return each_row(times, self._axes) @ self._axes.T
