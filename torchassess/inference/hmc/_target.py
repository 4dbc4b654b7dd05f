"""What the sampler needs of a model."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor


class Target(ABC):
    """A posterior, in coordinates that a Laplace fit has made roughly standard normal.

    Attributes
    ----------
    dimension
        The length of a position.
    dense
        Warm-up refines the covariance of this many leading coordinates, and only the scales of
        the rest.
    labels
        For each recorded quantity, the full name of each of its elements.
    runs_user_code
        Whether it calls code that may branch in ways that a recording cannot see.
    """

    dimension: int
    dense: int
    device: torch.device
    labels: Mapping[str, Sequence[str]]
    runs_user_code = False

    @abstractmethod
    def potential(self, position: Tensor) -> tuple[Tensor, Tensor]:
        """Minus the log density (chains,) and its gradient, at positions (chains, dimension).

        Where the density is zero or cannot be computed, the value is infinite or NaN.
        """

    def height(self, position: Tensor) -> Tensor:
        """The value that `potential` gives, for a target that is quicker without the gradient."""
        return self.potential(position)[0]

    def excess(self, position: Tensor) -> Tensor:
        """The part (chains,) of minus the log density that `potential` leaves out; usually zero.

        It counts when a proposal is accepted or rejected, but does not steer the trajectory. That
        suits a steep wall that chains seldom meet, which would otherwise shorten every step.
        """
        return position.new_zeros(len(position))

    @abstractmethod
    def record(self, position: Tensor) -> Mapping[str, Tensor]:
        """The quantities to keep of a draw, each (chains, elements)."""
