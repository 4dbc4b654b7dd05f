"""Smooth stand-ins for steps, corners and sorting into bins."""

import torch
from torch import Tensor
from torch.nn.functional import pad


def magnitude(value: Tensor) -> Tensor:
    """Return |value|. The second derivative of torch's own imports its compiler, which is slow."""
    return value * value.detach().sign()


def step(value: Tensor, steepness: float) -> Tensor:
    """Return Stock Synthesis's smooth step from zero to one around a value of zero."""
    return torch.sigmoid(steepness * value / (1 + magnitude(value)))


def bin_shares(scores: Tensor) -> Tensor:
    """Turn the normal scores of inner bin edges (…, bins − 1) into shares (…, bins)."""
    half = 0.5 * torch.erf(scores * 0.5**0.5)
    return pad(half, (0, 1), value=0.5) - pad(half, (1, 0), value=-0.5)
