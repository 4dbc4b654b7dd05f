"""Maps from standard normal coordinates to a module's parameters, built from a Laplace fit."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchassess.inference.laplace.module._solution import Solution


class Rescaling:
    """Makes a group of random effects follow their standard deviation σ, so there is no funnel.

    Let the effects be N(0, σ²) before the data, with covariance Σ given them at the estimate σ̂.
    Along an eigenvector of Σ / σ̂² with eigenvalue c, a share c of the precision comes from the
    prior. With v = σ² / σ̂², the conditional variance and mean there are both multiplied by

        ρ² = 1 / (1 − c + c / v).

    Directions that the data fix (c = 0) stay centred, those that they leave free (c = 1) become
    non-centred, and for a normal model the map is exact. What else the mode does as σ changes,
    as through a lognormal bias adjustment, is taken to be linear in v.

    Parameters
    ----------
    index, members
        Where σ's coordinate and the effects lie in a point.
    sd, log_sd_slope
        σ̂ in the effects' coordinates, one for each, and d log σ in σ's coordinate.
    """

    def __init__(
        self, centre: Solution, index: int, members: Tensor, sd: Tensor, log_sd_slope: Tensor
    ) -> None:
        self.index, self.members, self._sd = index, members, sd
        axes = centre.axes[:, members] / sd
        shares, self._basis = torch.linalg.eigh(axes.T @ axes)
        self._shares = shares.clamp(0.0, 1.0)
        self._tangent = centre.marginal.tangents[0, index, members]
        mode = centre.point[members] / sd
        # Effects far from zero have some other mean, toward which they cannot be shrunk here.
        self._about_zero = bool(mode.square().mean() < 4)
        per_log_sd = (self._tangent / sd / log_sd_slope) @ self._basis
        self._drift = per_log_sd / 2 - self._shares * (mode @ self._basis)

    def __call__(
        self, mean: Tensor, noise: Tensor, move: Tensor, log_ratio: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The effects and the log Jacobian, for a batch.

        `mean` and `noise` are the two terms of the linear map; `move` is the change in σ's
        coordinate and `log_ratio` is log(σ / σ̂), both (chains, 1).
        """
        ratio = (2 * log_ratio).exp()
        factor = shrinkage(ratio, self._shares)
        rotated = (noise / self._sd) @ self._basis * factor.sqrt()
        if self._about_zero:
            at_estimate = ((mean - move * self._tangent) / self._sd) @ self._basis
            rotated = rotated + factor * (at_estimate + (ratio - 1) * self._drift)
            mean = torch.zeros_like(mean)
        return mean + rotated @ self._basis.T * self._sd, factor.log().sum(1) / 2


def shrinkage(ratio: Tensor, shares: Tensor) -> Tensor:
    """ρ² of `Rescaling`, from v and c."""
    return ratio / (ratio * (1 - shares) + shares)


def covariance_root(hessian: Tensor, *, widest: Tensor | float = torch.inf) -> Tensor:
    """A matrix R with R′R = H⁻¹; where H is not positive definite, a usable stand-in.

    `widest` limits each coordinate's standard deviation, for directions that are nearly flat.
    """
    hessian = hessian + (torch.ones_like(hessian.diagonal()) / widest**2).diag()
    scale = hessian.diagonal().abs().clamp(min=1e-12).rsqrt()
    values, vectors = torch.linalg.eigh(hessian * scale * scale[:, None])
    return (vectors * values.abs().clamp(min=1e-10).rsqrt()) @ vectors.T * scale


def indices(values: Sequence[int], like: Tensor) -> Tensor:
    """An index tensor on the device of `like`."""
    return torch.tensor(values, dtype=torch.long, device=like.device)
