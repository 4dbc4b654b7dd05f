"""One transition of Hamiltonian Monte Carlo, for all chains at once.

Every chain takes the same number of leapfrog steps. NUTS would let each stop at its own U-turn,
but in a batch all wait for the longest, and about half of its steps only serve to find that turn.
After whitening, the right length is known beforehand: a quarter of an orbit takes a normal
variable to an independent one.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchassess.inference.hmc._metric import Metric
from torchassess.inference.hmc._target import Target

# A trajectory whose energy grows by this much has left the posterior: Stan's threshold.
_DIVERGENCE = 1000.0


@dataclass(frozen=True, eq=False)
class Chains:
    """Positions (chains, dimension), with the potential and its gradient there."""

    position: Tensor
    potential: Tensor
    gradient: Tensor

    @classmethod
    def at(cls, target: Target, position: Tensor) -> "Chains":
        return cls(position, *target.potential(position))

    def replaced(self, which: Tensor, other: "Chains") -> "Chains":
        """These chains, but with `other` in the rows marked."""
        return Chains(
            torch.where(which[:, None], other.position, self.position),
            torch.where(which, other.potential, self.potential),
            torch.where(which[:, None], other.gradient, self.gradient),
        )


@dataclass(frozen=True, eq=False)
class Transition:
    """For each chain: the chance that its proposal had, whether it diverged, and its energy."""

    acceptance: Tensor
    diverging: Tensor
    energy: Tensor


def transition(
    target: Target,
    start: Chains,
    metric: Metric,
    step_size: float,
    steps: int,
    random: np.random.Generator,
) -> tuple[Chains, Transition]:
    """Draw momenta, follow the leapfrog path, and accept or reject each chain's end point."""
    momentum = start.position.new_tensor(random.standard_normal(start.position.shape))
    threshold = start.position.new_tensor(random.random(len(momentum)))
    initial = energy = start.potential + momentum.square().sum(1) / 2
    diverging = torch.zeros_like(initial, dtype=torch.bool)
    chains, force = start, metric.times(start.gradient)
    for _ in range(steps):
        momentum = momentum - step_size / 2 * force
        moved = chains.position + step_size * metric.times(momentum)
        # A lost chain waits at its start, so that the model never sees wild values from it.
        chains = Chains.at(target, torch.where(diverging[:, None], start.position, moved))
        force = metric.times(chains.gradient)
        momentum = momentum - step_size / 2 * force
        energy = chains.potential + momentum.square().sum(1) / 2
        diverging = diverging | ~((energy - initial).abs() < _DIVERGENCE)
    acceptance = torch.where(diverging, 0.0, (initial - energy).clamp(max=0.0).exp())
    accepted = threshold < acceptance
    outcome = Transition(acceptance, diverging, torch.where(accepted, energy, initial))
    return start.replaced(accepted, chains), outcome
