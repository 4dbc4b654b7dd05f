"""Smooth stand-ins for steps and corners."""

import torch
from torch import Tensor


def magnitude(value: Tensor) -> Tensor:
    """Return |value|. The second derivative of torch's own imports its compiler, which is slow."""
    return value * value.detach().sign()


def step(value: Tensor, steepness: float) -> Tensor:
    """Return Stock Synthesis's smooth step from zero to one around a value of zero."""
    return torch.sigmoid(steepness * value / (1 + magnitude(value)))
