"""Gaussian Markov processes in time: xₜ = φₜ xₜ₋₁ + noise of variance vₜ, with φ₀ = 0.

Here and in the sibling modules, `theta` is the vector of all fixed effects on their working
scale, and may have leading batch dimensions.
"""

import torch
from torch import Tensor


class TimeProcess:
    """The correlation between the time steps of a random effect. In this base there is none."""

    parameters: tuple[int, ...] = ()
    coupled = False
    """Whether any φₜ can differ from zero."""

    def __init__(self, count: int) -> None:
        self._count = count

    def steps(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """Return φ and v, each of shape (..., steps)."""
        return theta.new_zeros(self._count), theta.new_ones(self._count)


class WalkInTime(TimeProcess):
    """A walk from zero with unit variance a time unit, seen at whole `times`."""

    coupled = True

    def __init__(self, times: Tensor) -> None:
        self._gaps = torch.diff(times, prepend=times[:1] - 1).to(torch.float64)

    def steps(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        return (torch.arange(len(self._gaps), device=theta.device) > 0).to(theta.dtype), self._gaps


class Autoregressive(TimeProcess):
    """A stationary AR1 process of unit variance, seen at whole `times`.

    Across a gap of g time units the correlation is ρᵍ, so unseen steps cost nothing.
    The working parameter is 2 atanh ρ.
    """

    coupled = True

    def __init__(self, times: Tensor, correlation: int) -> None:
        self.parameters = (correlation,)
        gaps = torch.diff(times, prepend=times[:1]).tolist()
        self._distinct = sorted(set(gaps))
        self._which = torch.tensor([self._distinct.index(g) for g in gaps], device=times.device)

    def steps(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        rho = torch.tanh(theta[..., self.parameters[0]] / 2)
        # Python integers as exponents keep every derivative finite at ρ = 0.
        powers = [rho**gap if gap else torch.zeros_like(rho) for gap in self._distinct]
        carried = torch.stack(powers, dim=-1)[..., self._which]
        return carried, 1 - carried**2
