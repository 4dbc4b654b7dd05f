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
DIVERGENCE = 1000.0


@dataclass(frozen=True, eq=False)
class Chains:
    """Positions (chains, dimension), with the target's values there."""

    position: Tensor
    potential: Tensor
    gradient: Tensor
    excess: Tensor

    @classmethod
    def at(cls, target: Target, position: Tensor) -> "Chains":
        return cls(position, *target.potential(position), target.excess(position))

    def replaced(self, which: Tensor, other: "Chains") -> "Chains":
        """These chains, but with `other` in the rows marked."""
        return Chains(
            torch.where(which[:, None], other.position, self.position),
            torch.where(which, other.potential, self.potential),
            torch.where(which[:, None], other.gradient, self.gradient),
            torch.where(which, other.excess, self.excess),
        )


@dataclass(frozen=True, eq=False)
class Transition:
    """What happened to each chain.

    `acceptance` is the chance that its proposal had, and `accuracy` what that would have been
    with no excess: the part that depends on the step size.
    """

    proposal: Chains
    acceptance: Tensor
    accuracy: Tensor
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
    position, potential, gradient = start.position, start.potential, start.gradient
    force = metric.times(gradient)
    for _ in range(steps):
        momentum = momentum - step_size / 2 * force
        moved = position + step_size * metric.times(momentum)
        # A lost chain waits at its start, so that the model never sees wild values from it.
        position = torch.where(diverging[:, None], start.position, moved)
        potential, gradient = target.potential(position)
        force = metric.times(gradient)
        momentum = momentum - step_size / 2 * force
        energy = potential + momentum.square().sum(1) / 2
        diverging = diverging | ~((energy - initial).abs() < DIVERGENCE)
    end = Chains(position, potential, gradient, target.excess(position))
    gain = torch.where(diverging, -torch.inf, initial - energy)
    acceptance = (gain + start.excess - end.excess).clamp(max=0.0).exp().nan_to_num(0.0)
    accepted = threshold < acceptance
    energy = torch.where(accepted, energy + end.excess, initial + start.excess)
    outcome = Transition(end, acceptance, gain.clamp(max=0.0).exp(), diverging, energy)
    return start.replaced(accepted, end), outcome
