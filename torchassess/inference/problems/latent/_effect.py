"""One random effect: a Gaussian array over time and space, with separable precision."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchassess.inference.factors._pattern import Indices
from torchassess.inference.problems.latent._space import SpacePrecision
from torchassess.inference.problems.latent._time import TimeProcess


class Effect:
    """An array of shape (steps, levels) with precision Q_time ⊗ Q_space / sd².

    Parameters
    ----------
    index : (steps, levels) int array
        The place of each element among the model's random effects.
    log_sd : int
        The place of the log standard deviation in `theta`.
    """

    def __init__(
        self, name: str, index: Indices, time: TimeProcess, space: SpacePrecision, log_sd: int
    ) -> None:
        self.name, self.index, self.time, self.space, self.log_sd = name, index, time, space, log_sd
        self.parameters = (log_sd, *time.parameters, *space.parameters)
        self._mirrored = np.flatnonzero(space.rows != space.columns)

    def entries(self) -> Indices:
        """Return the (2, count) pairs at which the precision is non-zero, each pair once."""
        rows, columns = self.space.rows, self.space.columns
        pairs = [(self.index[:, rows], self.index[:, columns])]
        if self.time.coupled:
            earlier, later = self.index[:-1], self.index[1:]
            pairs.append((earlier[:, rows], later[:, columns]))
            pairs.append((earlier[:, columns[self._mirrored]], later[:, rows[self._mirrored]]))
        return np.hstack([np.reshape(pair, (2, -1)) for pair in pairs])

    def values(self, theta: Tensor) -> Tensor:
        """Return the precision at `entries`."""
        carried, variance = self.step_laws(theta)
        space = self.space.values(theta)
        onward = carried[..., 1:] / variance[..., 1:]
        pairs = [(1 / variance + pad(carried[..., 1:] * onward, (0, 1)), space)]
        if self.time.coupled:
            pairs += [(-onward, space), (-onward, space[..., self._mirrored])]
        return torch.cat([(t[..., None] * s[..., None, :]).flatten(-2) for t, s in pairs], dim=-1)

    def log_determinant(self, theta: Tensor) -> Tensor:
        """Return the precision's log determinant; autograd gives its first derivative only."""
        steps, levels = self.index.shape
        _, variance = self.step_laws(theta)
        return steps * self.space.log_determinant(theta) - levels * variance.log().sum(dim=-1)

    def negative_log_density(self, theta: Tensor, random: Tensor) -> Tensor:
        """Return the density of `random` (..., size) in plain torch, for dense methods and HMC."""
        carried, variance = self.step_laws(theta)
        values = random[..., self.index]
        if self.time.coupled:
            values = values - carried[..., None] * values.roll(1, dims=-2)
        each = self.space.negative_log_density(theta, values * variance.rsqrt()[..., None])
        return (each + self.index.shape[1] / 2 * torch.log(2 * math.pi * variance)).sum(dim=-1)

    def colour(self, theta: Tensor, noise: Tensor) -> Tensor:
        """Map standard normal noise of shape (steps, levels, count) to draws of the effect."""
        carried, variance = self.step_laws(theta)
        draws = self.space.colour(theta, _by_level(noise)).unflatten(1, (len(noise), -1))
        draws = draws.transpose(0, 1) * variance.sqrt()[:, None, None]
        for step in range(1, len(draws) if self.time.coupled else 0):
            draws[step] += carried[step] * draws[step - 1]
        return draws

    def covariance_between(self, theta: Tensor, vectors: Tensor) -> Tensor:
        """Return V′Q⁻¹V for vectors V of shape (..., steps, levels, count)."""
        carried, variance = self.step_laws(theta)
        vectors = vectors.clone()
        for step in range(len(self.index) - 1 if self.time.coupled else 0, 0, -1):
            vectors[..., step - 1, :, :] += carried[..., step, None, None] * vectors.select(
                -3, step
            )
        scaled = _by_level(vectors * variance.sqrt()[..., None, None])
        white = self.space.colour_transposed(theta, scaled)
        white = white.reshape(*theta.shape[:-1], -1, vectors.shape[-1])
        return white.mT @ white

    def step_laws(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        carried, variance = self.time.steps(theta)
        return carried, variance * torch.exp(2 * theta[..., self.log_sd, None])


def _by_level(array: Tensor) -> Tensor:
    return array.transpose(-3, -2).flatten(-2)
